package control

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/nftward/nftward/internal/child"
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
	stdout, err = child.Run(ctx, e.opts.Timeout, nil, e.path, args...)
	e.opts.Logger.DebugContext(ctx, "ran the control program", "args", args, "output", stdout)
	if err != nil {
		err = fmt.Errorf("%s %s: %w", e.path, args[0], err)
	}
	return stdout, err
}
