package ruledir

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/entry"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/internal/textfile"
)

// maxOutput limits what one run of a script may print.
const maxOutput = 1 << 20

// runScript runs a script once for each family that the match has.
func (d *Dir) runScript(ctx context.Context, path string, c Call) (rules []firewall.Rule, _ error) {
	text, err := readScript(path)
	if err != nil {
		return nil, unreadable(path, err)
	}
	whole := c.Match
	whole.Origin.Script = path
	for _, f := range []firewall.Family{firewall.IPv4, firewall.IPv6} {
		var ok bool
		if c.Match, ok = narrow(whole, f); !ok {
			continue
		}
		output, err := d.runShell(ctx, text, environment(c))
		if err != nil {
			return nil, Problem{
				File: path, Cause: fmt.Sprintf("run for %s with PROTO=%v, the script %v", whole.Origin.File, f, err),
				Remedy: "make it print only nft commands, and exit with 0",
			}
		}
		for line := range strings.Lines(output) {
			if line = strings.TrimRight(line, "\r\n"); strings.TrimSpace(line) != "" {
				rules = append(rules, recognise(line, c))
			}
		}
	}
	return rules, nil
}

// readScript returns a script's text as the shell needs it, without a byte
// order mark or carriage returns.
func readScript(path string) (string, error) {
	f, err := regular.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	var text strings.Builder
	lines := textfile.NewScanner(path, f)
	for lines.Scan() {
		text.WriteString(lines.Raw() + "\n")
	}
	return text.String(), lines.Err()
}

// environment returns the documented variables, for a match of one family.
func environment(c Call) []string {
	m := c.Match
	direction := firewall.Incoming
	if c.Section == firewall.Outgoing {
		direction = firewall.Outgoing
	}
	var addresses, ports []string
	for _, p := range slices.Concat(m.From, m.To) {
		addresses = append(addresses, entry.Format(p))
	}
	if m.FromSet != "" {
		addresses = []string{"@" + m.FromSet}
	}
	if !m.Ports.IsAll() {
		ports = strings.Split(m.Ports.String(), ",")
	}
	var counter, logger string
	if m.Counter {
		counter = "counter"
	}
	if m.Log != "" {
		logger = `log prefix "` + m.Log + ` "`
	}
	return []string{
		"DIRECTION=" + direction.String(), "PROTO=" + m.Family.String(), "TABLE=" + c.Table, "CHAIN=" + c.Section.String(),
		"PORTS=" + braced(ports), "IPS=" + braced(addresses), "COUNTER=" + counter, "LOGGER=" + logger,
	}
}

func braced(items []string) string {
	if len(items) > 1 {
		return "{" + strings.Join(items, ",") + "}"
	}
	return strings.Join(items, "")
}

// runShell returns what a script prints. Its errors complete "the script ...".
func (d *Dir) runShell(ctx context.Context, text string, env []string) (string, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, d.opts.ScriptTimeout, fmt.Errorf("did not finish in %v", d.opts.ScriptTimeout))
	defer cancel()
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)

	stdout, stderr := &cappedBuffer{abort: abort}, &cappedBuffer{abort: abort}
	cmd := exec.CommandContext(ctx, "/bin/sh")
	cmd.Env, cmd.Dir = env, "/"
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(text), stdout, stderr
	cmd.WaitDelay = time.Second // for a child that left the group with our pipes
	err := runConfined(cmd, d.path)

	switch {
	case ctx.Err() != nil:
		return "", context.Cause(ctx)
	case len(stderr.data) > 0:
		first, _, _ := bytes.Cut(bytes.TrimSpace(stderr.data), []byte("\n"))
		return "", errors.New("wrote to standard error: " + diag.Escape(string(first[:min(len(first), 200)])))
	case errors.Is(err, syscall.E2BIG):
		return "", errors.New("cannot be given so many addresses in IPS")
	case err != nil:
		return "", fmt.Errorf("failed: %w", err)
	}
	return string(stdout.data), nil
}

// A cappedBuffer ends the script that prints too much.
type cappedBuffer struct {
	data  []byte
	abort context.CancelCauseFunc
}

func (b *cappedBuffer) Write(p []byte) (int, error) {
	if len(b.data)+len(p) > maxOutput {
		err := fmt.Errorf("printed more than %d MiB", maxOutput>>20)
		b.abort(err)
		return 0, err
	}
	b.data = append(b.data, p...)
	return len(p), nil
}
