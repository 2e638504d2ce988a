package main

import (
	"context"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/health"
	"github.com/nftward/nftward/ipdb/netban"
	"github.com/nftward/nftward/scheduler"
)

// asnFiles is an AS database that follows updates of its files.
type asnFiles struct {
	paths  []string
	log    *slog.Logger
	db     atomic.Pointer[asn.DB]
	health health.Parts[string]
}

func (f *asnFiles) load(ctx context.Context) error {
	db, err := asn.Load(f.paths...)
	if db == nil {
		return err
	} else if err != nil {
		f.log.Warn("the AS database has bad lines, and the rest of it is used", "error", err)
	}
	// With a file of countries, nobody would have an AS, and every ban would end.
	if _, err := db.Prefixes(ctx, 1); err != nil {
		return err
	}
	f.db.Store(db)
	return nil
}

func (f *asnFiles) Lookup(addr netip.Addr) (asn.Info, error) { return f.db.Load().Lookup(addr) }

func (f *asnFiles) Prefixes(ctx context.Context, numbers ...asn.Number) (map[asn.Number]*blacknets.Set, error) {
	return f.db.Load().Prefixes(ctx, numbers...)
}

// Run loads the files again when they have changed. If that fails, the last ones stay.
func (f *asnFiles) Run(ctx context.Context) error {
	const watching, loading = "watching the AS database", "loading the AS database"
	job := scheduler.Job{
		Name: loading, Paths: f.paths,
		// Half a TSV file reads like a whole one, so wait for a download to end.
		Settle: 3 * time.Second, MaxDelay: time.Hour,
		Do: func(ctx context.Context, _ scheduler.Trigger) error {
			f.health.Set(ctx, watching, nil)
			err := f.load(ctx)
			f.health.Set(ctx, loading, err)
			if err == nil {
				f.log.Info("loaded the AS database again")
			}
			return nil
		},
	}
	for delay := new(backoff.Delay); ctx.Err() == nil; delay.Wait(ctx) {
		f.health.Set(ctx, watching, scheduler.Run(ctx, []scheduler.Job{job}, scheduler.Options{Logger: f.log}))
		job.AtStart = true // a change may have been missed
	}
	return nil
}

// naming adds the systems' names, which a search cluster does not give, to a ranking.
type naming struct {
	netban.Ranker
	files *asnFiles
}

func (n naming) Rank(ctx context.Context) ([]netban.Rank, error) {
	ranks, err := n.Ranker.Rank(ctx)
	if err != nil {
		return nil, err
	}
	numbers := make([]asn.Number, len(ranks))
	for i, r := range ranks {
		numbers[i] = r.AS
	}
	addrs, _ := n.files.Prefixes(ctx, numbers...) // a ranking is as good without names
	for i, r := range ranks {
		for span := range addrs[r.AS].Ranges() {
			if info, _ := n.files.Lookup(span.From()); info.AS == r.AS {
				ranks[i].Name = info.Name
				break
			}
		}
	}
	return ranks, nil
}
