package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/nftward/nftward/examples/internal/adminapi"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/examples/internal/share"
	"github.com/nftward/nftward/internal/diag"
)

// check loads what the daemon would, short of the kernel and the database, and
// prints the settings without their secrets.
func check(ctx context.Context, w io.Writer, c *config) error {
	_, listErr := service.NeverBan(c.banPrivate, nil)
	if err := errors.Join(listErr, adminapi.CheckNotify(c.notify)); err != nil {
		return err
	}
	var out strings.Builder
	say := func(format string, args ...any) { fmt.Fprintln(&out, diag.Escape(fmt.Sprintf(format, args...))) }
	if l := c.local; l != nil {
		logs, err := l.logs(commandLogger())
		if err != nil {
			return err
		}
		say("local: reads %s", cmp.Or(strings.Join(l.files, ", "), logs.String()))
		say("local: bans after %d failures, for %v, in %s", l.limit, l.timeout, l.place)
	}
	if n := c.net; n != nil {
		if _, err := c.loadNet(ctx, commandLogger()); err != nil {
			return err
		}
		evidence := "its own database"
		if !c.ranksFromStore() {
			evidence = "the index " + n.index
		}
		say("net: ranks the top %d of the last %v in %s, every %v, or %v after a failure", n.buckets, n.distance, evidence, n.interval, n.retry)
		say("net: bans above %d offenders, with prefixes from %s, in %s", n.limit, n.prefixes, n.place)
		say("net: bans at most a /%d and a /%d, and never %v", n.capIPv4, n.capIPv6, n.neverBan)
		if n.shipIndex != "" {
			say("net: ships offences to %s-*", n.shipIndex)
		}
	}
	if c.notify != "" {
		say("notify: %s", adminapi.RedactNotify(c.notify))
	}
	if c.fleet != "" {
		say("fleet: %s", share.Redact(c.fleet))
	}
	say("state: %s", c.stateDir)
	_, err := io.WriteString(w, out.String())
	return err
}

func (s place) String() string {
	switch {
	case !s.named():
		return "table inet " + s.table
	case s.ipv4Only():
		return fmt.Sprintf("set %v (IPv4 only)", s.ipv4)
	}
	return fmt.Sprintf("sets %v and %v", s.ipv4, s.ipv6)
}
