package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"time"

	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/blocklist/control"
	"github.com/nftward/nftward/ipdb/enforce"
	"github.com/nftward/nftward/ipdb/sqlite"
)

// unsavedSuffix names the table of the bans that the database lacks.
const unsavedSuffix = "_unsaved"

// A backend is where the bans go: two tables, or else a control program.
type backend struct {
	opts           *options
	log            *slog.Logger
	table, unsaved *enforce.Table
}

func (b *backend) open(ctx context.Context) (err error) {
	if b.opts.program != "" || b.opts.table != defaultTable {
		service.WarnOfLeftover(ctx, b.log, defaultTable)
	}
	if b.opts.program != "" {
		if b.opts.table != defaultTable {
			service.WarnOfLeftover(ctx, b.log, b.opts.table)
		}
		return nil
	}
	if b.table, err = b.claim(ctx, b.opts.table); err == nil {
		b.unsaved, err = b.claim(ctx, b.opts.table+unsavedSuffix)
	}
	return err
}

func (b *backend) claim(ctx context.Context, name string) (*enforce.Table, error) {
	table, err := enforce.Open(enforce.Options{Table: name, MaxBans: b.opts.maxBans, Logger: b.log})
	if err != nil {
		return nil, err
	}
	if err = table.Claim(ctx); errors.Is(err, enforce.ErrClaimed) {
		err = fmt.Errorf("%w, with --table", err)
	}
	return table, err
}

func (b *backend) close() {
	for _, table := range []*enforce.Table{b.table, b.unsaved} {
		if table != nil {
			_ = table.Close() // the bans stay
		}
	}
}

func (b *backend) enforcer(ctx context.Context, store ipdb.Store) (ipdb.Enforcer, error) {
	if b.table != nil {
		return b.table, nil
	}
	return control.New(ctx, b.opts.program, store, control.Options{
		DefaultName: b.opts.rules.name,
		Interval:    time.Duration(b.opts.expirySeconds) * time.Second,
		Logger:      b.log,
	})
}

// flush carries out -f and -r. A table needs nothing, since every start rewrites it.
func (b *backend) flush(ctx context.Context, engine *ipdb.Engine, enforcer ipdb.Enforcer, names []string) error {
	if b.opts.flush && !b.opts.restore {
		for _, all := range []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
			if _, err := engine.Unban(ctx, netip.PrefixFrom(all, 0)); err != nil {
				return err
			}
		}
	}
	if program, ok := enforcer.(*control.Enforcer); ok && (b.opts.flush || b.opts.restore) {
		if err := program.Flush(ctx, names...); err != nil {
			b.log.Error("cannot flush the rules", "error", err)
		}
	}
	b.opts.flush, b.opts.restore = false, false // not again if the database is renewed
	return nil
}

func (b *backend) bansInForce(ctx context.Context) ([]ipdb.Ban, error) {
	if b.table == nil {
		return nil, nil
	}
	bans, err := b.table.Bans(ctx)
	for i := range bans {
		bans[i].Key.Rule = b.opts.rules.name // the kernel does not know it
	}
	return bans, err
}

func (b *backend) onRecover(r sqlite.Recovery) {
	if b.table == nil && errors.Is(r.Cause, ipdb.ErrDamaged) {
		b.log.Warn("the control program's present rules are no longer known, and stay; to remove them, restart with -r")
	}
}
