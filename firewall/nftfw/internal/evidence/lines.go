package evidence

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/sqlite"
)

// KeepLines stores the log lines of a batch that has counted.
func (db *DB) KeepLines(ctx context.Context, counted Counted) {
	if len(counted.lines) > 0 {
		db.withLines(ctx, func(ctx context.Context, lines *sqlite.Store) error {
			_, err := lines.Apply(ctx, ipdb.Batch{Verdicts: counted.lines})
			return err
		})
	}
}

func (db *DB) forgetLines(ctx context.Context, prefixes []netip.Prefix) {
	var batch ipdb.Batch
	for _, p := range prefixes {
		batch.Verdicts = append(batch.Verdicts, ipdb.Verdict{Key: ipdb.Key{Prefix: p}, Action: ipdb.ActionForgive, Time: db.opts.Now()})
	}
	db.withLines(ctx, func(ctx context.Context, lines *sqlite.Store) error {
		_, err := lines.Apply(ctx, batch)
		return err
	})
}

// withLines only logs a failure, since the lines serve nothing but explanations.
func (db *DB) withLines(ctx context.Context, use func(context.Context, *sqlite.Store) error) {
	if err := db.lines.Use(ctx, use); err != nil && ctx.Err() == nil {
		db.opts.Logger.WarnContext(ctx, "cannot keep the offenders' log lines", "error", err)
	}
}

// Pruner returns the work of deleting the records and lines that no longer matter,
// which also bounds both stores. It is slow, and needs no lock.
func (db *DB) Pruner(ctx context.Context, now time.Time) func() error {
	stores := []*sqlite.Store{db.store}
	db.withLines(ctx, func(_ context.Context, lines *sqlite.Store) error {
		stores = append(stores, lines)
		return nil
	})
	return func() (err error) {
		for _, store := range stores {
			err = errors.Join(err, store.Prune(ctx, now))
		}
		return err
	}
}
