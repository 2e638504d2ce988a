//go:build linux

package nftfw

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftfw/internal/evidence"
	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/clockjump"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/neverban"
)

// The topics of a service's problems, beside the lists' names.
const (
	topicConfig   = "configuration"
	topicRules    = "rules"
	topicKernel   = "kernel"
	topicBans     = "bans"
	topicSettings = "patterns and feeds"
	topicNeverBan = "never-ban"
	topicFeeds    = "feeds"
	topicFleet    = "fleet"
	topicRoom     = "room"
	topicBootFile = "boot file"
	topicExpiry   = "expiry"
	topicWatching = "watching"
	topicLog      = "log " // and the input's name
)

// Why a service ends, to be followed by the next.
var (
	errReload  = errors.New("a reload was asked for")
	errRestart = errors.New("the patterns or feeds have changed")
)

type startReason uint8

const (
	starting startReason = iota
	reloading
	restarting
)

// A service is a Run for as long as its configuration, patterns and feeds stay the same.
type service struct {
	f      *Firewall
	opts   RunOptions
	why    startReason
	status *statusFile
	clock  *clockjump.Watch
	kernel *kernelSync
	end    context.CancelCauseFunc
	behind chan struct{} // see askToCatchUp
	expiry expiry
	isUp   bool

	admin      *adminService
	engine     atomic.Pointer[ipdb.Engine] // of the last turn
	groupFacts func() map[string]groupFacts

	// These are set by start.
	settings     settings
	logs         *logs
	never        *neverban.List // nil while its file has a mistake
	neverAtStart neverBanState
	loadErr      error
}

// run returns why the service ended.
func (s *service) run(outer context.Context) error {
	ctx, end := context.WithCancelCause(outer)
	defer end(nil)
	s.end = end
	var tasks sync.WaitGroup
	loaded := make(chan struct{})
	tasks.Go(func() { s.watchLists(ctx, loaded) })
	select {
	case <-ctx.Done():
	case <-loaded:
		tasks.Go(func() { s.guard(ctx) })
		more, err := s.catchUp(ctx) // with what a crash left between the database and the files
		if more || err != nil {
			s.askToCatchUp()
		}
		tasks.Go(func() { s.keepCatchingUp(ctx) })
		in := s.newIntake(ctx)
		_ = in.Start(ctx) // it reports its failures, and Run tries again
		s.isUp = ctx.Err() == nil
		s.report()
		tasks.Go(func() {
			for delay := new(backoff.Delay); ctx.Err() == nil; delay.Wait(ctx) {
				_ = in.Run(ctx) // it has reported the error
			}
		})
		for _, feed := range s.settings.feeds {
			tasks.Go(func() { _ = feed.Run(ctx) }) // it keeps its failures in its own status
		}
		tasks.Go(func() { s.describeIndex(ctx) })
		tasks.Go(func() { s.keepUp(ctx) })
		tasks.Go(func() { s.share(ctx) })
		select {
		case <-ctx.Done():
		case <-s.opts.Reload:
			end(errReload)
		}
	}
	tasks.Wait()

	// Nothing is lost without this, but blacklist.d and the boot file are complete.
	last, cancel := context.WithTimeout(context.WithoutCancel(outer), 5*time.Second)
	defer cancel()
	for more := s.f.bans.Backlog() > 0; more; {
		more, _ = s.catchUp(last) // it reports a failure
	}
	if s.isUp {
		s.status.set(last, topicBootFile, s.f.locked(last, s.kernel.saveBans))
	}
	return context.Cause(ctx)
}

// report tells the caller that the service is up, if it is.
func (s *service) report() {
	s.groupFacts = sync.OnceValue(s.findGroupFacts)
	if s.isUp && s.admin.current.Swap(s) == nil && s.opts.Admin != nil {
		s.opts.Admin(s.admin)
	}
	switch {
	case s.isUp && s.why == starting && s.opts.Ready != nil:
		s.opts.Ready()
	case s.isUp && s.why == reloading && s.opts.Reloaded != nil:
		s.opts.Reloaded(errors.Join(s.status.problems(topicConfig).Err(), s.loadErr))
	}
}

// start reads the settings and loads the firewall. The caller holds the lock.
func (s *service) start(ctx context.Context) (err error) {
	s.settings = s.f.readSettings(func() { s.loadBlacknets(ctx) })
	s.logs = s.f.newLogs(s.settings.patterns)
	s.status.keepOnly(func(topic string) bool {
		return !strings.HasPrefix(topic, topicLog) && topic != topicFeeds
	})
	s.status.set(ctx, topicSettings, s.settings.report.Problems.Err())
	s.status.note(ctx, s.settings.report.Notes)
	s.never, err = s.f.exempt.neverBan()
	s.status.set(ctx, topicNeverBan, err)
	if s.never != nil {
		version, _ := s.never.Refresh()
		s.neverAtStart = neverBanState{version, s.never.Listed()}
	}

	_, paused := s.f.paused()
	if s.f.stats.paused.Store(paused); s.why == starting && paused {
		s.f.indexDirectory(ctx)
	}
	if s.why == restarting || s.why == starting && paused {
		return s.kernel.loadLists(ctx)
	}
	s.loadErr = s.kernel.loadEverything(ctx, s.why == starting)
	if s.loadErr == nil {
		s.status.set(ctx, topicRules, nil)
		return nil
	}
	if s.why == starting {
		if errors.Is(s.loadErr, ErrClaimed) {
			return s.loadErr
		} else if _, err := s.kernel.reinstall(ctx); err != nil {
			return s.loadErr
		}
	}
	s.status.set(ctx, topicRules, errors.Join(s.loadErr, Problem{Cause: "the load failed, so the last good rules stay", Remedy: "correct that, and load again"}))
	return s.kernel.loadLists(ctx)
}

// loadBlacknets leaves a failure in the status, and the list pending.
func (s *service) loadBlacknets(ctx context.Context) {
	_ = s.f.locked(ctx, func(ctx context.Context) error { s.kernel.loadList(ctx, firewall.Blacknets); return nil })
}

func (s *service) newIntake(ctx context.Context) *intake.Intake[ipdb.Offence] {
	store := logStore{logs: s.logs, commit: s.commit, stored: func(ctx context.Context, name string) (value []byte, _ error) {
		err := s.turn(ctx, func(db *evidence.DB) (err error) {
			value, err = db.Checkpoint(ctx, name)
			return err
		})
		return value, err
	}}
	var report Report
	for _, g := range s.logs.groups {
		input := s.logs.input(g, false)
		noteIfAbsent(g, input, &report)
		store.inputs = append(store.inputs, input)
	}
	s.status.note(ctx, report.Notes)
	exempt := func(p netip.Prefix) bool { return s.never != nil && s.never.Overlaps(p) }
	return s.logs.intake(store, exempt, func(input string, err error) { s.status.set(ctx, topicLog+input, err) })
}

// turn is the service's [turn].
func (s *service) turn(ctx context.Context, use func(*evidence.DB) error) error {
	var report Report
	err := s.f.freshTurn(&report)(ctx, func(db *evidence.DB) error {
		s.engine.Store(db.Engine())
		return use(db)
	})
	s.status.note(ctx, report.Problems)
	return err
}

// share runs the fleet's hook, on a new engine whenever the database is replaced.
func (s *service) share(ctx context.Context) {
	for delay := new(backoff.Delay); s.opts.Share != nil && ctx.Err() == nil; delay.Wait(ctx) {
		var db *evidence.DB
		err := s.turn(ctx, func(open *evidence.DB) error { db = open; return nil })
		s.status.set(ctx, topicFleet, err)
		if err == nil {
			s.status.set(ctx, topicFleet, s.shareWith(ctx, db))
		}
	}
}

func (s *service) shareWith(ctx context.Context, db *evidence.DB) error {
	shared, cancel := context.WithCancel(ctx)
	defer cancel()
	ended := make(chan error, 1)
	changed := db.Engine().Changed()
	go func() { ended <- s.opts.Share(shared, db.Engine()) }()
	for {
		select {
		case <-changed:
			changed = db.Engine().Changed()
			s.askToCatchUp()
		case <-db.Closed():
			cancel()
			return <-ended
		case err := <-ended:
			return err
		}
	}
}
