//go:build linux

package nftfw

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/nftward/nftward/firewall/nftfw/internal/banfiles"
	"github.com/nftward/nftward/firewall/nftfw/internal/evidence"
	"github.com/nftward/nftward/firewall/ruledir"
	"github.com/nftward/nftward/ipdb/neverban"
)

// enforce takes the changes to the records into blacklist.d, and calls load to take them
// on into the kernel. After an error or a crash the next call repeats the work. The
// caller holds the lock.
func (f *Firewall) enforce(ctx context.Context, db *evidence.DB, limits banfiles.Limits, load func(banfiles.Changes) error) error {
	return db.Enforce(ctx, func(bans []banfiles.Ban, lifts []banfiles.Lift) (onDisk bool, _ error) {
		removed, removeErr := f.bans.RemoveLifted(ctx, lifts)
		done, writeErr := f.writeBans(ctx, bans, limits)
		done.Names = append(done.Names, removed...)
		loadErr := load(done)
		return f.bans.Backlog() == 0, errors.Join(removeErr, writeErr, loadErr)
	})
}

// writeBans leaves out the bans that are exempt by now, or were made by another node.
func (f *Firewall) writeBans(ctx context.Context, bans []banfiles.Ban, limits banfiles.Limits) (banfiles.Changes, error) {
	if len(bans) > 0 {
		exempt, err := f.exempt.current()
		if err != nil {
			return banfiles.Changes{}, err
		}
		bans = slices.DeleteFunc(bans, func(b banfiles.Ban) bool { return exempt(b.Prefix) })
	}
	return f.bans.Write(ctx, bans, limits)
}

// needsLoad counts the files that were there too, since an earlier command may have failed to load them.
func needsLoad(done banfiles.Changes) bool { return len(done.Names)+done.Kept > 0 }

// dueBans returns the .auto files whose time was up at a moment, and those that
// the never-ban list, if any, has come to overlap. It needs no lock.
func (f *Firewall) dueBans(never *neverban.List, at time.Time) ([]ruledir.ListFile, error) {
	return f.bans.Due(at, func(p netip.Prefix) bool { return never != nil && never.Overlaps(p) })
}

// syncCheck counts a run. Every [Config.SyncCheck] runs it gives write the bans that
// the database calls for and whose files are missing, unless they were lifted.
func (f *Firewall) syncCheck(ctx context.Context, t turn, write func([]banfiles.Ban) error) error {
	if f.config.SyncCheck == 0 {
		return nil
	}
	var due bool
	err := t(ctx, func(db *evidence.DB) (err error) {
		due, err = db.SyncCheckDue(ctx, f.config.SyncCheck)
		return err
	})
	if !due {
		return err
	}
	err = f.eachUnlisted(ctx, t, evidence.Since(f.now().Add(-f.config.ExpireAfter)), func(db *evidence.DB, rows []evidence.Row) error {
		bans, err := db.Standing(ctx, rows)
		if err != nil {
			return err
		}
		return write(bans)
	})
	if err != nil {
		return err
	}
	return t(ctx, func(db *evidence.DB) error { return db.SyncChecked(ctx) })
}

// eachUnlisted calls do, a page at a turn, with the chosen rows that have no file in blacklist.d.
func (f *Firewall) eachUnlisted(ctx context.Context, t turn, filter evidence.Filter, do func(*evidence.DB, []evidence.Row) error) error {
	var listed map[netip.Prefix]bool
	for rows, err := range t.pages(ctx, filter) {
		if err == nil && listed == nil {
			listed, err = f.bans.Listed()
		}
		rows = slices.DeleteFunc(rows, func(r evidence.Row) bool { return listed[r.Prefix] })
		if err == nil && len(rows) > 0 {
			err = t(ctx, func(db *evidence.DB) error { return do(db, rows) })
		}
		if err != nil {
			return err
		}
	}
	return nil
}
