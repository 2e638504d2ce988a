package ipdb

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/clockjump"
)

const (
	pruneInterval = 10 * time.Minute
	// maxRetryTicks spaces out attempts on an enforcer that keeps failing,
	// since each reads the whole store.
	maxRetryTicks = 8
)

// A follower is how far the enforcer has been brought along the change feed.
type follower struct {
	sync.Mutex
	started       bool // a Replace has succeeded at some time
	trusted       bool // the enforcer holds all up to cursor
	cursor        uint64
	exemptVersion uint64
	exemptErr     error
	shortfall     error            // the enforcer's standing ErrPartial
	clock         *clockjump.Watch // nil until Run
	jump          clockjump.Jump
}

// Run keeps the enforcer in step with the store, and prunes the store, until
// ctx ends. It leaves the bans in force.
//
// It fails only if enforcement never worked, as when a capability is missing.
// Later errors are logged, shown in [Stats] and retried.
//
// If the clock jumps ahead by a minute or more, it may be wrong. For an hour, bans
// then keep the time that they had left, and no record is pruned for the jump.
func (e *Engine) Run(ctx context.Context) error {
	e.follower.Lock()
	e.follower.clock = new(clockjump.Watch)
	e.follower.Unlock()
	ticker := time.NewTicker(e.opts.Interval)
	defer ticker.Stop()
	changed := e.Changed()
	if err := e.Sync(ctx); err != nil && ctx.Err() == nil && !e.started() {
		return err
	}
	var pruned time.Time
	for failures, skip := 0, 0; ; {
		select {
		case <-ctx.Done():
			return nil
		case <-changed:
			changed = e.Changed()
			if failures == 0 {
				_, _ = e.sync(ctx, false) // the next tick retries
			}
		case <-ticker.C:
			if skip--; skip > 0 {
				continue
			}
			if trusted, _ := e.sync(ctx, true); trusted {
				failures = 0
			} else {
				failures++
				skip = min(failures, maxRetryTicks)
			}
			if time.Since(pruned) >= pruneInterval {
				pruned = time.Now()
				if err := e.prune(ctx); err != nil && ctx.Err() == nil {
					e.opts.Logger.ErrorContext(ctx, "cannot prune the store", "error", err)
				}
			}
		}
	}
}

func (e *Engine) prune(ctx context.Context) error {
	e.follower.Lock()
	surely := e.watchClock(ctx)
	e.follower.Unlock()
	return e.store.Prune(ctx, surely)
}

// watchClock returns the time without a jump that is in doubt. The caller holds the follower.
func (e *Engine) watchClock(ctx context.Context) time.Time {
	f := &e.follower
	if f.clock != nil {
		jump, changed := f.clock.Check(e.opts.Now)
		f.jump, f.trusted = jump, f.trusted && !changed
		if changed && jump.Size > 0 {
			e.opts.Logger.WarnContext(ctx, "the clock has jumped ahead, which ends no ban for an hour; check the date", "by", jump.Size.Round(time.Second))
		}
	}
	return f.jump.Undo(e.opts.Now())
}

func (e *Engine) started() bool {
	e.follower.Lock()
	defer e.follower.Unlock()
	return e.follower.started
}

// Sync brings the enforcer up to date, rebuilding it if need be. When it
// returns nil, every ban committed before the call is in force, except those
// that overlap an exempt address. It may be called beside [Engine.Run].
func (e *Engine) Sync(ctx context.Context) error {
	_, err := e.sync(ctx, true)
	return err
}

// sync passes new changes on. If thorough, it first looks for outside changes.
func (e *Engine) sync(ctx context.Context, thorough bool) (trusted bool, err error) {
	f := &e.follower
	f.Lock()
	defer f.Unlock()
	e.watchClock(ctx)
	if thorough {
		var version uint64
		if version, f.exemptErr = e.exempt.Refresh(); version != f.exemptVersion {
			f.exemptVersion, f.trusted = version, false
		}
	}
	if e.opts.Enforcer == nil {
		f.started, f.trusted = true, true
	} else {
		err = e.enforce(ctx, thorough)
	}
	err = errors.Join(err, f.shortfall, f.exemptErr)
	e.health.set(ctx, partEnforcement, err)
	return f.trusted, err
}

func (e *Engine) enforce(ctx context.Context, thorough bool) error {
	f := &e.follower
	if f.trusted && thorough {
		f.shortfall = nil
		if err := f.outcome(e.opts.Enforcer.Maintain(ctx)); err != nil && ctx.Err() == nil {
			e.opts.Logger.WarnContext(ctx, "restoring the bans", "cause", err)
		}
	}
	if f.trusted {
		// If it was the store that failed, the enforcer keeps what it has.
		if err := e.passChanges(ctx); f.trusted {
			return err
		} else if ctx.Err() == nil {
			e.opts.Logger.WarnContext(ctx, "restoring the bans", "cause", err)
		}
	}
	return e.rebuild(ctx)
}

// outcome notes the result of a call to the enforcer, and returns it if it is a failure.
func (f *follower) outcome(err error) error {
	if errors.Is(err, ErrPartial) {
		f.shortfall, err = err, nil
	}
	f.trusted = err == nil
	return err
}

func (e *Engine) rebuild(ctx context.Context) error {
	f := &e.follower
	e.watchClock(ctx) // the enforcer may have seen a jump first
	bans, _, cursor, err := e.read(ctx, 0)
	if err != nil {
		return err
	}
	f.shortfall = nil
	if err := f.outcome(e.opts.Enforcer.Replace(ctx, bans)); err != nil {
		return err
	}
	f.started, f.cursor = true, cursor
	e.update(func(s *Stats) { s.Rebuilds++ })
	return nil
}

func (e *Engine) passChanges(ctx context.Context) error {
	f := &e.follower
	bans, lifted, cursor, err := e.read(ctx, f.cursor)
	if err == nil && len(bans)+len(lifted) > 0 {
		err = f.outcome(e.opts.Enforcer.Update(ctx, bans, lifted))
	}
	if err == nil {
		f.cursor = cursor
	}
	return err
}
