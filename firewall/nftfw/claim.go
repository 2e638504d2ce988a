//go:build linux

package nftfw

import (
	"context"
	"errors"
	"log/slog"

	"github.com/nftward/nftward/internal/nfnl"
)

// ErrClaimed means that another process, with another state directory, runs a
// service on the same tables. The two would undo each other's bans.
var ErrClaimed = nfnl.ErrClaimed

// A tableClaim is a service's claim on the template's two tables. It needs the lock.
type tableClaim struct {
	netNS int
	log   *slog.Logger
	table string
	held  *nfnl.Claim
}

// take claims the tables with a name, in place of any others.
func (c *tableClaim) take(ctx context.Context, table string) error {
	if c.held != nil && table == c.table {
		return c.held.Take(ctx, nil)
	}
	next := nfnl.NewClaim(c.netNS, "table ip "+table, c.log) // the IPv6 table always goes with it
	if err := next.Take(ctx, nil); err != nil {
		return errors.Join(err, next.Close())
	}
	c.close()
	c.table, c.held = table, next
	return nil
}

func (c *tableClaim) close() {
	if c.held != nil {
		_ = c.held.Close() // the kernel ends a claim with its socket
	}
}
