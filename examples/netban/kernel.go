package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"

	"github.com/nftward/nftward/internal/nfnl"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/netban"
)

// The default tables, in the inet family, of modules that name no sets.
const (
	localTable = "netban_local"
	netTable   = "netban_net"
)

// A target is a table or a pair of sets, opened.
type target interface {
	ipdb.Enforcer
	io.Closer
	Bans(context.Context) ([]ipdb.Ban, error)
	Claim(context.Context) error
	// These two are for package admin.
	Blocks(context.Context, netip.Addr, ipdb.Scope) (bool, error)
	Repairs() uint64
}

// A kernel is the targets of one configuration. That of a missing module is nil.
type kernel struct {
	local   localKernel
	net     target
	blocker netban.Blocker // writes net
}

// openKernel opens the targets, and claims them.
func openKernel(ctx context.Context, c *config, log *slog.Logger) (k kernel, err error) {
	if c.net != nil {
		if k.blocker, k.net, err = openNetKernel(c.net.place, c.forward, log); err != nil {
			return kernel{}, fmt.Errorf("[net]: %w", err)
		}
	}
	if c.local != nil {
		if k.local, err = openLocalKernel(c.local.place, c.forward, log); err != nil {
			k.local, err = localKernel{}, fmt.Errorf("[local]: %w", err)
		}
	}
	if err == nil {
		err = k.claim(ctx)
	}
	if err != nil {
		k.close()
		return kernel{}, err
	}
	return k, nil
}

func (k kernel) claim(ctx context.Context) error {
	return cmp.Or(claim(ctx, "local", k.local.target), claim(ctx, "net", k.net))
}

func claim(ctx context.Context, section string, t target) error {
	if t == nil {
		return nil
	}
	switch err := t.Claim(ctx); {
	case errors.Is(err, nfnl.ErrClaimed):
		return fmt.Errorf("[%s]: %w, with table or set-name in [%[1]s]", section, err)
	case err != nil:
		return fmt.Errorf("[%s]: %w", section, err)
	}
	return nil
}

func (k kernel) close() {
	for _, t := range []target{k.local.target, k.net} {
		if t != nil {
			_ = t.Close() // the bans stay
		}
	}
}

// A localKernel is where the local module's bans go, and what fits there.
type localKernel struct {
	target
	ipv6                       bool
	ipv4Prefixes, ipv6Prefixes bool
	scopes                     bool
}

// holds reports whether a ban from another node can be enforced here.
func (k localKernel) holds(key ipdb.Key) bool {
	if !k.scopes && (key.Protocol != 0 || key.Port != 0) {
		return false
	}
	if key.Prefix.Addr().Is4() {
		return k.ipv4Prefixes || key.Prefix.IsSingleIP()
	}
	return k.ipv6 && (k.ipv6Prefixes || key.Prefix.IsSingleIP())
}

// ipv6Bits is the length by which IPv6 sources count: a subscriber's /64 if the set can hold one.
func (k localKernel) ipv6Bits() int {
	if k.ipv6 && !k.ipv6Prefixes {
		return 128
	}
	return 64
}
