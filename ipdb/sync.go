package ipdb

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/ctxvalue"
)

const (
	pruneInterval = 10 * time.Minute
	// urgentPruneInterval applies while commits fail, since the store may just be full.
	urgentPruneInterval = time.Minute
	// maxRetryTicks spaces out attempts at a rebuild that keeps failing,
	// since each reads the whole store.
	maxRetryTicks = 8
)

// syncState is how far the enforcer has been brought in step with the view.
type syncState struct {
	sync.Mutex
	started       bool // a Replace has succeeded at some time
	inStep        bool // the enforcer lacks only the view's pending changes
	exemptVersion uint64
	failure       error // why the enforcer is not in step
	shortfall     error // its standing ErrPartial
	retry         backoff.Delay
}

// Run follows the store, keeps the enforcer in step with it, and prunes it, until
// ctx ends. It leaves the bans in force.
//
// It fails only if enforcement never worked, as when a capability is missing.
// Later errors are logged, shown in [Stats] and retried.
//
// If the clock jumps ahead by a minute or more, it may be wrong. For an hour, bans
// then keep the time that they had left, and no record is pruned for the jump.
func (e *Engine) Run(ctx context.Context) error {
	e.view.watchClock()
	ticker := time.NewTicker(e.opts.Interval)
	defer ticker.Stop()
	changed := e.Changed()
	if err := e.Sync(ctx); err != nil && ctx.Err() == nil && !e.started() {
		return err
	}
	var pruning sync.WaitGroup
	defer pruning.Wait()
	pruning.Go(func() { e.keepPruning(ctx) })
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-changed:
			changed = e.Changed()
			_ = e.sync(ctx, afterCommit) // the engine's health has the error
		case <-ticker.C:
			_ = e.sync(ctx, atTick)
		}
	}
}

// keepPruning runs beside the enforcement, which must not wait for a store's write lock.
func (e *Engine) keepPruning(ctx context.Context) {
	var pruned time.Time
	for wait := e.opts.Interval; backoff.Sleep(ctx, wait); wait = urgentPruneInterval {
		if time.Since(pruned) >= pruneInterval || e.commitFailed.Load() {
			pruned = time.Now()
			e.prune(ctx)
		}
	}
}

func (e *Engine) prune(ctx context.Context) {
	e.view.shrink()
	now := e.opts.Now() // before the check, so that it holds no jump that the check has missed
	if err := e.store.Prune(ctx, e.view.currentJump().Undo(now)); err != nil && ctx.Err() == nil {
		e.opts.Logger.ErrorContext(ctx, "cannot prune the store", "error", err)
	}
	e.checkRoom(ctx)
}

func (e *Engine) started() bool {
	e.syncing.Lock()
	defer e.syncing.Unlock()
	return e.syncing.started || e.opts.Enforcer == nil
}

// Sync brings [Engine.Banned] and the enforcer up to date, rebuilding that if need be.
// When it returns nil, every ban committed before the call is in force, except those
// that overlap an exempt address. It may be called beside [Engine.Run].
func (e *Engine) Sync(ctx context.Context) error { return e.sync(ctx, onRequest) }

// An occasion says how much a sync does.
type occasion uint8

const (
	afterCommit occasion = iota // passes this engine's changes on
	atTick                      // first looks for outside changes
	onRequest                   // the same, and rebuilds even if that has only just failed
)

func (e *Engine) sync(ctx context.Context, when occasion) error {
	s := &e.syncing
	s.Lock()
	defer s.Unlock()
	var exemptErr, readErr error
	if when != afterCommit {
		exemptErr = e.refreshExempt(ctx)
	}
	stale := e.view.needsReload()
	if s.inStep && !stale && when != afterCommit {
		e.maintain(ctx)
	}
	// Half a tick of slack, or a retry that is due at a tick would wait for the next.
	mayRebuild := when == onRequest || s.retry.Left() < e.opts.Interval/2
	rebuilding := mayRebuild && (stale || !s.inStep)
	if !rebuilding {
		if when != afterCommit {
			readErr = e.view.follow(ctx)
		}
		e.passPending(ctx)
	}
	if rebuilding || mayRebuild && !s.inStep {
		readErr = e.rebuild(ctx)
	}
	e.view.announceExpiry()
	enforceErr := errors.Join(s.failure, s.shortfall)
	e.health.Set(ctx, partEnforcement, enforceErr)
	return errors.Join(readErr, enforceErr, exemptErr)
}

func (e *Engine) refreshExempt(ctx context.Context) error {
	version, err := e.exempt.Refresh()
	if version != e.syncing.exemptVersion {
		e.syncing.exemptVersion = version
		e.view.endExemptBans()
		e.view.markStale() // a ban that is no longer exempt is only in the store
	}
	e.health.Set(ctx, partExempt, err)
	return err
}

func (e *Engine) maintain(ctx context.Context) {
	if e.opts.Enforcer != nil {
		e.syncing.shortfall = nil
		e.noteOutcome(ctx, e.opts.Enforcer.Maintain(ctx))
	}
}

func (e *Engine) passPending(ctx context.Context) {
	// An enforcer that is not in step will get everything anyway.
	if bans, lifted := e.view.takePending(); e.syncing.inStep && len(bans)+len(lifted) > 0 {
		e.noteOutcome(ctx, e.opts.Enforcer.Update(ctx, bans, lifted))
	}
}

// rebuild fills the view, and then the enforcer, from the store. It returns the store's error.
func (e *Engine) rebuild(ctx context.Context) error {
	s := &e.syncing
	err := e.view.reload(ctx)
	switch {
	case err != nil:
		e.passPending(ctx) // the enforcer keeps what it has, but no exempt ban
	case e.opts.Enforcer == nil:
		s.inStep = true
	default:
		s.inStep, s.shortfall = false, nil
		// By the store, package enforce knows which processes may share its table.
		e.noteOutcome(ctx, e.opts.Enforcer.Replace(ctxvalue.With(ctx, e.store), e.view.takeAll()))
		if s.inStep {
			s.started = true
			e.update(func(s *Stats) { s.Rebuilds++ })
		}
	}
	if err == nil && s.inStep {
		s.retry.Reset()
	} else {
		s.retry.Fail()
	}
	return err
}

// noteOutcome records the result of a call to the enforcer.
func (e *Engine) noteOutcome(ctx context.Context, err error) {
	s := &e.syncing
	if errors.Is(err, ErrPartial) {
		s.shortfall, err = err, nil
	}
	if err != nil && s.inStep && ctx.Err() == nil {
		e.opts.Logger.WarnContext(ctx, "restoring the bans", "cause", err)
	}
	s.inStep, s.failure = err == nil, err
}
