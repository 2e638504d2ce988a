//go:build linux

package nftfw

import (
	"context"
	"iter"
	"time"

	"github.com/nftward/nftward/firewall/nftfw/internal/evidence"
	"github.com/nftward/nftward/internal/backoff"
)

// A turn calls use with the database while the lock is held. Long work takes many
// turns. In a service each takes the lock afresh, so new bans get in between.
type turn func(ctx context.Context, use func(*evidence.DB) error) error

// heldTurn is the turn of a caller that holds the lock.
func (f *Firewall) heldTurn(report *Report) turn {
	return func(ctx context.Context, use func(*evidence.DB) error) error {
		kept, err := f.evidence.Use(ctx, use)
		for _, path := range kept {
			report.problem(keptAside(path))
		}
		return err
	}
}

// freshTurn is the turn of a caller that does not. It never waits long for the
// database with the lock held, so use must be safe to repeat.
func (f *Firewall) freshTurn(report *Report) turn {
	return func(ctx context.Context, use func(*evidence.DB) error) error {
		return f.patiently(ctx, func() error {
			return f.locked(ctx, func(ctx context.Context) error { return f.heldTurn(report)(ctx, use) })
		})
	}
}

// patiently repeats work while another process holds the database.
func (f *Firewall) patiently(ctx context.Context, attempt func() error) error {
	const limit, pause = 5 * time.Second, 50 * time.Millisecond // in which others get the lock
	for deadline := time.Now().Add(limit); ; {
		err := attempt()
		switch {
		case !evidence.Busy(err):
			return err
		case time.Now().After(deadline):
			return Problem{File: f.state(evidence.File), Cause: "another process has held it for " + limit.String(), Remedy: "end that process's transaction"}
		}
		if !backoff.Sleep(ctx, pause) {
			return context.Cause(ctx)
		}
	}
}

func keptAside(path string) Problem {
	return Problem{
		File: path, Cause: "this damaged database was replaced, so the counts started afresh; the bans were kept",
		Remedy: "delete it once you have no use for it",
	}
}

// pages yields the rows that a filter chooses, from one turn for each page of the table.
func (t turn) pages(ctx context.Context, filter evidence.Filter) iter.Seq2[[]evidence.Row, error] {
	return func(yield func([]evidence.Row, error) bool) {
		for cursor := int64(0); ; {
			var rows []evidence.Row
			var next int64
			err := t(ctx, func(db *evidence.DB) (err error) {
				rows, next, err = db.Page(ctx, filter, cursor)
				return err
			})
			if (len(rows) > 0 || err != nil) && !yield(rows, err) || err != nil || next == 0 {
				return
			}
			cursor = next
		}
	}
}
