// Package child runs a user's program under a time limit.
package child

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/diag"
)

// Run runs a program with env added to the environment, and returns the start of its
// output. At the limit it ends the program, and what that has started.
func Run(ctx context.Context, limit time.Duration, env []string, path string, args ...string) (stdout string, err error) {
	return RunWithInput(ctx, limit, nil, env, path, args...)
}

// RunWithInput is [Run] with a standard input.
func RunWithInput(ctx context.Context, limit time.Duration, stdin io.Reader, env []string, path string, args ...string) (stdout string, err error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	var out, stderr head
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Env, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = append(cmd.Environ(), env...), &out, &stderr, time.Second
	cmd.Stdin = stdin
	cancelWithChildren(cmd)
	switch err = cmd.Run(); {
	case err == nil, errors.Is(err, exec.ErrWaitDelay):
		err = nil
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		err = fmt.Errorf("it did not end within %v", limit)
	case len(stderr) > 0:
		err = fmt.Errorf("%w: %s", err, diag.Quote(strings.TrimSpace(string(stderr))))
	}
	return string(out), err
}

// A head keeps the start of what is written to it.
type head []byte

func (h *head) Write(p []byte) (int, error) {
	const limit = 1024
	*h = append(*h, p[:min(len(p), limit-len(*h))]...)
	return len(p), nil
}
