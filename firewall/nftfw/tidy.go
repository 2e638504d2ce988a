//go:build linux

package nftfw

import (
	"context"
	"path/filepath"
	"slices"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftfw/internal/evidence"
	"github.com/nftward/nftward/internal/atomicfile"
)

// A TidyResult says what [Firewall.Tidy] did.
type TidyResult struct {
	Report
	// Deleted is the number of records.
	Deleted int `json:"deleted"`
}

// Tidy deletes the old records, by [Config.CleanBefore] and [Config.CleanByCount].
// It deletes any but the latest million too, and spares those that have a file in
// blacklist.d.
func (f *Firewall) Tidy(ctx context.Context) (result TidyResult, err error) {
	queued, err := f.submit(ctx, actionTidy, true, func(ctx context.Context) error {
		f.removeLeftovers()
		deleted, err := f.tidy(ctx, f.heldTurn(&result.Report), f.now())
		result.Deleted += deleted
		return err
	})
	result.Queued = queued
	return result, err
}

func (f *Firewall) tidy(ctx context.Context, t turn, now time.Time) (int, error) {
	c := &f.config
	var old []evidence.Filter
	if c.CleanBefore > 0 {
		old = append(old, evidence.Before(now.Add(-c.CleanBefore), 0, 0))
	}
	if c.CleanByCount > 0 && c.CleanIncidents+c.CleanMatches > 0 {
		old = append(old, evidence.Before(now.Add(-c.CleanByCount), c.CleanIncidents, c.CleanMatches))
	}
	deleted, err := f.deleteUnlisted(ctx, t, old...)
	if err != nil {
		return deleted, err
	}
	surplus, err := f.trim(ctx, t, keptRows)
	if err == nil {
		err = f.prune(ctx, t, now)
	}
	return deleted + surplus, err
}

// keptRows bounds what a sender with endless addresses leaves in the table.
const keptRows = 1_000_000

// trim deletes the rows without a file that are older than the latest keep.
func (f *Firewall) trim(ctx context.Context, t turn, keep int) (int, error) {
	var size int
	err := t(ctx, func(db *evidence.DB) (err error) {
		size, err = db.Len(ctx)
		return err
	})
	if size <= keep {
		return 0, err
	}
	dates := make([]int64, 0, size)
	for rows, err := range t.pages(ctx, evidence.Since(time.Time{})) {
		if err != nil {
			return 0, err
		}
		for _, r := range rows {
			dates = append(dates, r.Last.Unix())
		}
	}
	if len(dates) <= keep {
		return 0, nil
	}
	slices.Sort(dates)
	deleted, err := f.deleteUnlisted(ctx, t, evidence.Before(time.Unix(dates[len(dates)-keep], 0), 0, 0))
	if deleted > 0 {
		f.log.WarnContext(ctx, "the database is full, so the oldest records without a ban were deleted", "records", deleted)
	}
	return deleted, err
}

func (f *Firewall) deleteUnlisted(ctx context.Context, t turn, filters ...evidence.Filter) (deleted int, err error) {
	for i := 0; i < len(filters) && err == nil; i++ {
		err = f.eachUnlisted(ctx, t, filters[i], func(db *evidence.DB, rows []evidence.Row) error {
			n, err := db.Delete(ctx, filters[i], rows)
			deleted += n
			return err
		})
	}
	return deleted, err
}

func (f *Firewall) prune(ctx context.Context, t turn, now time.Time) error {
	var prune func() error
	err := t(ctx, func(db *evidence.DB) error {
		prune = db.Pruner(ctx, now)
		return nil
	})
	if err != nil {
		return err
	}
	return f.patiently(ctx, prune)
}

// removeLeftovers removes the temporary files of writers that were killed. It needs no lock.
func (f *Firewall) removeLeftovers() {
	for _, dir := range []string{"", "install.d", "trial.d", feedCopiesDir, feedListsDir} {
		atomicfile.RemoveLeftovers(filepath.Join(f.state(dir), "*"))
	}
	for _, list := range []firewall.Section{firewall.Whitelist, firewall.Blacklist} {
		atomicfile.RemoveLeftovers(filepath.Join(f.sectionDir(list), "*.auto"))
	}
	if f.config.Conf != "" {
		atomicfile.RemoveLeftovers(f.config.Conf)
	}
}
