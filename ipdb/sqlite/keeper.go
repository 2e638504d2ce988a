package sqlite

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/ipdb"
)

const (
	watchInterval = 200 * time.Millisecond
	// renewInterval keeps a disk that damages every file from being filled with them.
	renewInterval = time.Minute
)

// KeeperOptions configure a [Keeper].
type KeeperOptions struct {
	// Store is passed to [Open]. It must not be ReadOnly.
	Store Options
	// InForce, if set, lists the bans that the enforcer has. They are added to a
	// database that takes the place of another, or is missing at the start.
	InForce func(context.Context) ([]ipdb.Ban, error)
	// NoSalvage carries no bans over from a damaged or replaced database. It is
	// for a program that keeps its bans elsewhere.
	NoSalvage bool
	// OnRecover is called after each recovery, on the goroutine of [Keeper.Use].
	OnRecover func(Recovery)

	Logger *slog.Logger // nil discards
}

// A Recovery says what a [Keeper] has done.
type Recovery struct {
	Cause error  // wraps [ipdb.ErrDamaged] if the counts and checkpoints are lost
	Kept  string // the damaged file's new name, or empty
}

// A Keeper keeps a database usable for a program that must not stop:
//
//   - A damaged one is kept aside. A new one, with the same mode and owner, gets
//     the bans that are readable or in force. Damage within a minute of that is an error.
//   - One that is deleted, alone or with its directory, is written back whole from the
//     open handle. Until that succeeds, work goes on in the deleted file,
//     except for commits with [Options.RollbackJournal].
//   - If another file is moved into its place, that one is used, and gets the bans too.
//
// Only [Keeper.Err] is safe for concurrent use. Processes that have a Keeper each
// for one file must take turns in [Keeper.Use].
type Keeper struct {
	path string
	opts KeeperOptions

	store     *pinned    // nil while closed
	carried   []ipdb.Ban // from an earlier file, and not yet in the present one
	renewed   time.Time
	writeBack backoff.Delay

	unsaved, commit lastError
}

// NewKeeper returns a keeper for the database at path. The first [Keeper.Use] opens it.
func NewKeeper(path string, opts KeeperOptions) *Keeper {
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	return &Keeper{path: path, opts: opts, writeBack: backoff.Delay{Min: time.Second, Max: time.Minute}}
}

// Use calls use with the open store, for one commit or for as long as a service runs.
// Each call gets the same store, until there has been a recovery.
//
// If any call on the store finds damage, or the file goes, the context of use ends
// with that cause. If use then returns an error, as it should if it was cut short,
// it is called again after the recovery.
func (k *Keeper) Use(ctx context.Context, use func(context.Context, *Store) error) error {
	for {
		err := k.prepare(ctx)
		interrupted := false
		if err == nil {
			interrupted, err = k.watched(ctx, use)
		}
		// Also when the program is about to end, since a deleted file ends with it.
		recovered, failure := k.recover(context.WithoutCancel(ctx), err)
		if failure != nil {
			return errors.Join(err, failure)
		}
		if err == nil || !recovered && !interrupted {
			return err
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
}

// Err returns why commits do not reach the disk now, or nil.
func (k *Keeper) Err() error { return cmp.Or(k.unsaved.get(), k.commit.get()) }

// Close closes the store, after a last attempt to write it back if it is deleted.
// A later [Keeper.Use] opens it again.
func (k *Keeper) Close() (err error) {
	if k.store != nil && errors.Is(k.store.fault(), errDeleted) && !k.restore(context.Background()) {
		err = k.unsaved.get()
	}
	return errors.Join(err, k.close())
}

func (k *Keeper) close() (err error) {
	if k.store != nil {
		err = k.store.close()
	}
	k.store = nil
	k.unsaved.set(nil)
	k.commit.set(nil)
	return err
}

// prepare deals with what has happened since the last use, and opens the store.
func (k *Keeper) prepare(ctx context.Context) error {
	if _, err := k.recover(ctx, nil); err != nil || k.store != nil {
		return err
	}
	_ = remove(k.path + freshSuffix) // left by a killed process, and only in the way
	if info, err := os.Stat(k.path); isGone(err) || err == nil && info.Mode().IsRegular() && info.Size() == 0 {
		if err := k.createWithBans(ctx); err != nil {
			return err
		}
	}
	store, err := openPinned(ctx, k.path, k.opts.Store)
	if err != nil {
		return err
	}
	if err := addBans(ctx, store, k.carried); err != nil {
		return errors.Join(err, store.close())
	}
	store.commit = &k.commit
	k.store, k.carried = store, nil
	return nil
}

func (k *Keeper) createWithBans(ctx context.Context) error {
	bans, err := k.withInForce(ctx, k.carried)
	if err != nil || len(bans) == 0 {
		return err
	}
	k.opts.Logger.WarnContext(ctx, "there is no database, so the new one begins with the bans that are in force", "path", k.path, "bans", len(bans))
	return replace(k.path, nil, func(fresh string) error { return create(ctx, fresh, bans) })
}

// watched calls use, and ends its context when there is something to recover from.
func (k *Keeper) watched(ctx context.Context, use func(context.Context, *Store) error) (interrupted bool, err error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	done := make(chan bool, 1)
	go func() {
		for backoff.Sleep(ctx, watchInterval) {
			if fault := k.recoverableFault(ctx); fault != nil {
				cancel(fault)
				done <- true
				return
			}
		}
		done <- false
	}()
	err = use(ctx, k.store.Store)
	cancel(nil)
	return <-done, err
}

// recoverableFault leaves out a deletion while there is no hope of writing the file back.
func (k *Keeper) recoverableFault(ctx context.Context) error {
	fault := k.store.fault()
	if !errors.Is(fault, errDeleted) {
		return fault
	}
	if err := k.store.makeDir(); err != nil {
		k.carryOnUnsaved(ctx, err)
		return nil
	}
	if k.writeBack.Left() > 0 {
		return nil
	}
	return fault
}

func (k *Keeper) carryOnUnsaved(ctx context.Context, err error) {
	err = fmt.Errorf("%s: %w, and cannot be written back: %w; make its directory writable, or restart", k.path, errDeleted, err)
	if k.unsaved.get() == nil {
		k.opts.Logger.ErrorContext(ctx, "nothing is saved any more", "error", err)
	}
	k.unsaved.set(err)
}

// recover answers a fault of the open store, or else damage that err reports.
func (k *Keeper) recover(ctx context.Context, err error) (recovered bool, _ error) {
	var fault error
	if k.store != nil {
		fault = k.store.fault()
	}
	if fault == nil && isDamage(err) {
		fault = err
	}
	switch {
	case fault == nil:
		return false, nil
	case errors.Is(fault, errReplaced):
		return true, k.adopt(ctx)
	case errors.Is(fault, errDeleted) && k.writeBack.Left() > 0:
		return false, nil
	case errors.Is(fault, errDeleted):
		return k.restore(ctx), nil
	}
	return true, k.renew(ctx, fault)
}

// restore writes a deleted database back, and reports whether it is done with it.
func (k *Keeper) restore(ctx context.Context) bool {
	switch err := k.store.writeBack(ctx); {
	case isDamage(err): // the next open makes a new one
		k.carried = k.readable(ctx)
		k.opts.Logger.ErrorContext(ctx, "the database was deleted and is damaged; the bans stay, but the counts start afresh", "error", err)
		k.finish(Recovery{Cause: err})
	case err != nil:
		k.writeBack.Fail()
		k.carryOnUnsaved(ctx, err)
		return false
	default:
		k.opts.Logger.ErrorContext(ctx, "the database was deleted, and has been written back with all that it held", "path", k.path)
		k.finish(Recovery{Cause: errDeleted})
	}
	return true
}

// adopt turns to the file that has taken the open one's place.
func (k *Keeper) adopt(ctx context.Context) (err error) {
	if k.carried, err = k.withInForce(ctx, k.readable(ctx)); err != nil {
		return err
	}
	if err := k.store.removeLogs(); err != nil {
		return err
	}
	k.opts.Logger.WarnContext(ctx, "the database was replaced; using the new file, and keeping the bans", "path", k.path)
	k.finish(Recovery{Cause: errReplaced})
	return nil
}

// renew replaces a damaged database.
func (k *Keeper) renew(ctx context.Context, cause error) error {
	_ = k.close()
	if !errors.Is(cause, ipdb.ErrDamaged) {
		cause = fmt.Errorf("%w: %w", cause, ipdb.ErrDamaged)
	}
	if time.Since(k.renewed) < renewInterval {
		return fmt.Errorf("%s: %w again within a minute; check its disk", k.path, ipdb.ErrDamaged)
	}
	read := k.carried
	if !k.opts.NoSalvage {
		read = append(read, Salvage(ctx, k.path)...)
	}
	bans, err := k.withInForce(ctx, read)
	if err != nil {
		return err
	}
	kept, err := Renew(ctx, k.path, bans)
	if err != nil {
		return err
	}
	k.renewed, k.carried = time.Now(), nil
	k.opts.Logger.ErrorContext(ctx, "the database was damaged; the bans that could be found stay, but the counts start afresh",
		"error", cause, "kept", kept, "bans_read", len(read), "bans_from_kernel", len(bans)-len(read))
	k.finish(Recovery{Cause: cause, Kept: kept})
	return nil
}

func (k *Keeper) finish(r Recovery) {
	_ = k.close() // all that it held is elsewhere by now
	k.writeBack.Reset()
	if k.opts.OnRecover != nil {
		k.opts.OnRecover(r)
	}
}

func (k *Keeper) readable(ctx context.Context) []ipdb.Ban {
	if k.opts.NoSalvage {
		return nil
	}
	return readableBans(ctx, k.store)
}

// withInForce adds the enforcer's bans that are not among the known ones, or outlast
// them. Rules are not compared, since the kernel does not know them.
func (k *Keeper) withInForce(ctx context.Context, known []ipdb.Ban) ([]ipdb.Ban, error) {
	if k.opts.InForce == nil {
		return known, nil
	}
	inForce, err := k.opts.InForce(ctx)
	if err != nil {
		return nil, fmt.Errorf("list the bans in force: %w", err)
	}
	ends := make(map[ipdb.Key]time.Time, len(known))
	for _, ban := range known {
		ban.Key.Rule = ""
		ends[ban.Key] = ban.Until
	}
	return slices.Concat(known, slices.DeleteFunc(inForce, func(ban ipdb.Ban) bool {
		ban.Key.Rule = ""
		end, found := ends[ban.Key]
		return found && (end.IsZero() || !ban.Until.IsZero() && ban.Until.Sub(end) <= time.Minute)
	})), nil
}
