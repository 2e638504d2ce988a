package control

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/rulename"
	"github.com/nftward/nftward/ipdb"
)

func (e *Enforcer) nameOf(key ipdb.Key) string {
	if rulename.Valid(key.Rule) {
		return key.Rule
	}
	return e.opts.DefaultName
}

func (e *Enforcer) args(verb string, key ipdb.Key) []string {
	var protocol, port string
	if key.Protocol != 0 {
		protocol = key.Protocol.String()
	}
	if key.Port != 0 {
		port = strconv.Itoa(int(key.Port))
	}
	return []string{verb, e.nameOf(key), protocol, key.Prefix.Addr().String(), strconv.Itoa(key.Prefix.Bits()), port}
}

var plainID = regexp.MustCompile(`^[ -~]{0,128}$`)

// add returns the ID that the program printed. OK outweighs the exit status, since
// scripts for the original daemon leave that to their last command.
func (e *Enforcer) add(ctx context.Context, key ipdb.Key) (id string, err error) {
	out, err := e.run(ctx, e.args("add", key)...)
	id, _, _ = strings.Cut(out, "\n")
	id = strings.TrimSpace(id)
	if word, rest, _ := strings.Cut(id, " "); word == "OK" {
		id, err = strings.TrimSpace(rest), nil
	}
	if err != nil {
		return "", err
	}
	if !plainID.MatchString(id) {
		e.opts.Logger.WarnContext(ctx, "rem will get no ID; the control program must print at most 128 ASCII characters", "key", key.String())
		return "", nil
	}
	return id, nil
}

func (e *Enforcer) remove(ctx context.Context, key ipdb.Key, id string) error {
	_, err := e.run(ctx, append(e.args("rem", key), id)...)
	return err
}

func (e *Enforcer) run(ctx context.Context, args ...string) (stdout string, err error) {
	ctx, cancel := context.WithTimeout(ctx, e.opts.Timeout)
	defer cancel()
	var out, stderr head
	cmd := exec.CommandContext(ctx, e.path, args...)
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &out, &stderr, time.Second
	cancelWithChildren(cmd)
	err = cmd.Run()
	e.opts.Logger.DebugContext(ctx, "ran the control program", "args", args, "output", string(out))
	switch {
	case err == nil, errors.Is(err, exec.ErrWaitDelay):
		return string(out), nil
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		err = fmt.Errorf("it did not end within %v", e.opts.Timeout)
	case len(stderr) > 0:
		err = fmt.Errorf("%w: %s", err, diag.Quote(strings.TrimSpace(string(stderr))))
	}
	return string(out), fmt.Errorf("%s %s: %w", e.path, args[0], err)
}

// A head keeps the start of what is written to it.
type head []byte

func (h *head) Write(p []byte) (int, error) {
	const limit = 1024
	*h = append(*h, p[:min(len(p), limit-len(*h))]...)
	return len(p), nil
}
