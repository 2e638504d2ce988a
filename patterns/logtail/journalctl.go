package logtail

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"time"

	"github.com/nftward/nftward/internal/diag"
)

// A journalctl is a run of that program, as a stream of entries.
type journalctl struct {
	cmd    *exec.Cmd
	kill   context.CancelFunc
	out    *bufio.Reader
	stderr firstBytes
	entry  entry
}

// A journalctlError is a failure that running the program again may cure.
type journalctlError struct {
	cause  error
	stderr []byte
}

func (e journalctlError) Error() string {
	if len(e.stderr) == 0 {
		return fmt.Sprintf("journalctl: %v", e.cause)
	}
	return fmt.Sprintf("journalctl: %v: %s", e.cause, diag.Escape(string(e.stderr)))
}

func (e journalctlError) Unwrap() error { return e.cause }

// startFor runs journalctl for all that some gatherers have yet to see.
func startFor(ctx context.Context, directory string, gatherers []*gatherer, flags ...string) (*journalctl, error) {
	start := slices.MinFunc(gatherers, func(a, b *gatherer) int { return a.seen.compare(b.seen) }).seen
	var all selection
	for _, g := range gatherers {
		g.resume(start)
		all = append(all, g.selection...)
	}
	// Not --after-cursor: that skips a good entry when the cursor's own entry is
	// gone, or is not among the matches.
	return startJournalctl(ctx, directory, all, append(flags, "--cursor="+string(start)))
}

func startJournalctl(ctx context.Context, directory string, s selection, flags []string) (*journalctl, error) {
	fields, wanted := outputFields, map[string]int{}
	for _, match := range slices.Concat(s...) {
		if _, known := wanted[match]; !known {
			fields, wanted[match] = fields+","+fieldOf(match), len(wanted)
		}
	}
	all := []string{"--quiet", "--no-pager", "--output=export", "--output-fields=" + fields}
	if directory != "" {
		all = append(all, "--directory="+directory)
	}
	ctx, kill := context.WithCancel(ctx)
	j := &journalctl{cmd: exec.CommandContext(ctx, "journalctl", slices.Concat(all, flags, s.args())...), kill: kill}
	j.entry.wanted, j.entry.found = wanted, make([]bool, len(wanted))
	j.cmd.Stderr, j.cmd.WaitDelay = &j.stderr, time.Second
	out, err := j.cmd.StdoutPipe()
	if err == nil {
		err = j.cmd.Start()
	}
	if err != nil {
		kill()
		return nil, journalctlError{cause: fmt.Errorf("%w; install it, or name a log file", err)}
	}
	j.out = bufio.NewReaderSize(out, 64<<10)
	return j, nil
}

// next reads j.entry. It returns io.EOF once the program has succeeded.
func (j *journalctl) next() error {
	err := j.entry.read(j.out)
	if err == nil {
		return nil
	}
	if errors.Is(err, errExport) {
		j.stop()
	} else if failure := j.cmd.Wait(); failure != nil {
		err = failure
	} else if errors.Is(err, io.EOF) {
		return io.EOF
	}
	return journalctlError{cause: err, stderr: bytes.TrimSpace(j.stderr)}
}

func (j *journalctl) stop() {
	j.kill()
	_ = j.cmd.Wait()
}

// firstEntry returns the cursor of the first entry that journalctl prints, or "".
func (s Journal) firstEntry(ctx context.Context, flags ...string) (cursor, error) {
	j, err := startJournalctl(ctx, s.Directory, nil, flags)
	if err != nil {
		return "", err
	}
	defer j.stop()
	if err := j.next(); err != nil && !errors.Is(err, io.EOF) {
		return "", err
	}
	return cursor(j.entry.cursor), nil
}

// firstBytes keeps the start of what is written to it.
type firstBytes []byte

func (b *firstBytes) Write(p []byte) (int, error) {
	const limit = 1024
	*b = append(*b, p[:min(len(p), limit-len(*b))]...)
	return len(p), nil
}
