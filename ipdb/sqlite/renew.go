package sqlite

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/ipdb"
)

// Renew answers [ipdb.ErrDamaged]. It puts a new database at path that holds just
// these bans, usually those from [Salvage] and those still in the kernel, and
// returns the name under which it kept the old one, whose time it sets to now.
// Mode and owner stay. Counts and checkpoints start afresh. A [Keeper] does all
// this by itself.
//
// Close the store first, in every process, and [Open] it afterwards. If Renew
// is interrupted, the old file is still at path.
func Renew(ctx context.Context, path string, bans []ipdb.Ban) (kept string, err error) {
	old, err := os.Stat(path)
	if err != nil {
		return "", err
	}
	err = replace(path, old, func(fresh string) error {
		if err := create(ctx, fresh, bans); err != nil {
			return err
		}
		kept, err = keep(path)
		return err
	})
	if err != nil {
		return "", err
	}
	return kept, nil
}

// Salvage returns the bans that can still be read from a damaged database, for
// [Renew]. After a reboot they are all there are. It does not change the file.
func Salvage(ctx context.Context, path string) []ipdb.Ban {
	store, err := Open(ctx, path, Options{ReadOnly: true})
	if err != nil {
		return nil
	}
	defer store.Close()
	return readableBans(ctx, store)
}

func readableBans(ctx context.Context, store ipdb.Store) (bans []ipdb.Ban) {
	const pageSize = 32
	now := time.Now()
	// Damage is stepped over in strides that double.
	for after, stride := uint64(0), uint64(pageSize); stride != 0; {
		page, err := store.Changes(ctx, after, pageSize)
		if err != nil {
			after, stride = after+stride, 2*stride
			continue
		}
		if len(page) == 0 {
			break
		}
		for _, r := range page {
			if ban, banned := r.Ban(now); banned {
				bans = append(bans, ban)
			}
		}
		after, stride = max(after+1, page[len(page)-1].Seq), pageSize
	}
	return bans
}

func create(ctx context.Context, path string, bans []ipdb.Ban) (err error) {
	store, err := Open(ctx, path, Options{RollbackJournal: true}) // so that it is one file
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	return addBans(ctx, store, bans)
}

// addBans shortens no ban that the store has.
func addBans(ctx context.Context, store ipdb.Store, bans []ipdb.Ban) error {
	now := time.Now()
	for some := range slices.Chunk(bans, 10_000) {
		var batch ipdb.Batch
		for _, ban := range some {
			left := ipdb.Forever
			if !ban.Until.IsZero() {
				left = ban.Until.Sub(now)
			}
			if left > 0 {
				batch.Verdicts = append(batch.Verdicts, ipdb.Verdict{
					Key: ban.Key, Action: ipdb.ActionBan, Time: now, Terms: ipdb.Terms{Ban: left}, Label: "recovered",
				})
			}
		}
		if _, err := store.Apply(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

// keep gives the database a second name, and moves its companions there.
func keep(path string) (string, error) {
	kept, err := persist.KeepDamaged(path)
	if err != nil {
		return "", err
	}
	_ = os.Chtimes(kept, time.Time{}, time.Now()) // when the counts were lost
	for _, suffix := range companions {
		if err := os.Rename(path+suffix, kept+suffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
	}
	return kept, nil
}
