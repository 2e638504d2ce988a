package ipdb

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/health"
	"github.com/nftward/nftward/internal/reserved"
)

// Options configure an [Engine].
type Options struct {
	// Enforcer receives the bans. Without one they are only kept in the store, for
	// [Engine.Banned] or for an enforcer in another process.
	Enforcer Enforcer
	// Interval is how often [Engine.Run] looks for other processes' changes, a
	// changed never-ban list and a damaged enforcer. The default is 500 ms.
	Interval time.Duration
	// OnChange is called after each commit with what it changed, on the
	// goroutine that made it.
	OnChange func([]Change)

	Logger *slog.Logger     // nil discards
	Now    func() time.Time // nil is time.Now
}

// An Engine takes offences through a policy into a store, and keeps an
// enforcer in step with that store. It is safe for concurrent use.
type Engine struct {
	store  Store
	policy Policy
	exempt exemptions
	opts   Options

	view         view
	syncing      syncState
	health       health.Parts[part]
	relapses     relapses
	commitFailed atomic.Bool
	warned       atomic.Pointer[time.Time] // of an ActionBan that bans nothing

	mu      sync.Mutex
	changed chan struct{}
	stats   Stats
}

// Stats count what an engine has done since it was made.
type Stats struct {
	Offences uint64 `json:"offences"` // given to Report, each as often as its Count says
	Exempted uint64 `json:"exempted"` // of those, from addresses that are never banned
	Bans     uint64 `json:"bans"`     // begun by this engine's commits; extensions do not count
	Lifts    uint64 `json:"lifts"`    // ended early by this engine's commits
	Rebuilds uint64 `json:"rebuilds"` // times that the enforcer was filled from the store
	Err      error  `json:"-"`        // what fails now: the store, enforcement, or a part given to SetHealth
}

// New returns an engine. The policy may be nil if [Engine.Report] is not used.
func New(store Store, policy Policy, exempt Exempt, opts Options) (*Engine, error) {
	if store == nil || exempt == nil {
		return nil, errors.New("an engine needs a store and a never-ban list; see NewMemory and package neverban")
	}
	if opts.Interval <= 0 {
		opts.Interval = 500 * time.Millisecond
	}
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	e := &Engine{store: store, policy: policy, exempt: exemptions{Exempt: exempt}, opts: opts, changed: make(chan struct{})}
	e.health.Log = opts.Logger
	e.syncing.retry = backoff.Delay{Min: opts.Interval, Max: maxRetryTicks * opts.Interval}
	e.view = view{store: store, exempt: &e.exempt, health: &e.health, log: opts.Logger, enforced: opts.Enforcer != nil, forgiven: map[Key]bool{}}
	e.view.clock.init(opts.Now)
	e.opts.Now = e.view.clock.date
	return e, nil
}

// Store returns the engine's store, for reading.
func (e *Engine) Store() Store { return e.store }

// Policy returns the engine's policy, which may be nil.
func (e *Engine) Policy() Policy { return e.policy }

// Enforcer returns the engine's enforcer, which may be nil. Only the engine may call the
// methods of that interface.
func (e *Engine) Enforcer() Enforcer { return e.opts.Enforcer }

// Report judges offences, and commits the verdicts with the checkpoints, all
// or none. [Engine.Run] or [Engine.Sync] then enforces the bans.
//
// An offence from an exempt address is dropped. If a verdict's prefix holds
// exempt addresses, it is narrowed around the offender until it holds none.
// Whatever the policy, NAT64 and Teredo addresses count singly.
func (e *Engine) Report(ctx context.Context, offences []Offence, checkpoints ...Checkpoint) error {
	if e.policy == nil {
		return errors.New("this engine has no policy; give New one, or use Apply")
	}
	now := e.opts.Now()
	batch := Batch{Verdicts: make([]Verdict, 0, len(offences)), Checkpoints: checkpoints}
	var total, exempted uint64
	for _, o := range offences {
		if !o.Addr.IsValid() {
			return fmt.Errorf("%w: an offence has no address", ErrInvalid)
		}
		o.Addr, o.Count = o.Addr.Unmap().WithZone(""), max(o.Count, 1)
		total += uint64(o.Count)
		o.Time = notAfter(o.Time, now)
		v, matters := e.policy.Judge(o)
		if !matters {
			continue
		}
		if v.Time.IsZero() {
			v.Time = o.Time
		}
		v.Time = notAfter(v.Time, now)
		v.Key.Prefix, matters = e.narrow(v.Key.Prefix, o.Addr)
		if !matters {
			exempted += uint64(o.Count)
			continue
		}
		batch.Verdicts = append(batch.Verdicts, v)
	}
	if _, err := e.commit(ctx, batch, now); err != nil {
		return err
	}
	e.update(func(s *Stats) {
		s.Offences += total
		s.Exempted += exempted
	})
	return nil
}

// notAfter returns now for a time that is missing or still to come, from which a ban
// would last too long.
func notAfter(t, now time.Time) time.Time {
	if t.IsZero() || t.After(now) {
		return now
	}
	return t
}

// narrow returns the part of a verdict's prefix that may be banned for an offender.
func (e *Engine) narrow(p netip.Prefix, offender netip.Addr) (netip.Prefix, bool) {
	if offender.Is6() && p.Contains(offender) {
		if masked := reserved.Mask(offender, 0, p.Bits()); masked.Bits() > p.Bits() {
			p = masked
		}
	}
	return reserved.Narrow(p, offender, e.exempt.Overlaps)
}

// Apply commits a batch without asking the policy, for your own verdicts and for
// other nodes' shares. To ban by hand, use [Engine.Ban]. A verdict whose time is
// missing or in the future gets the present one.
//
// It refuses with [ErrExempt] to count or ban exempt addresses. Shares about them
// are kept, so that nodes agree, but never enforced. For the same reason no share is
// altered: hold back those from a fast clock until their time comes, as package fleet does.
func (e *Engine) Apply(ctx context.Context, batch Batch) ([]Change, error) {
	now := e.opts.Now()
	batch.Verdicts = slices.Clone(batch.Verdicts)
	for i := range batch.Verdicts {
		v := &batch.Verdicts[i]
		v.Time = notAfter(v.Time, now)
		if v.counts() && e.exempt.Overlaps(v.Key.Prefix) {
			return nil, fmt.Errorf("%v %w", v.Key.Prefix, ErrExempt)
		}
	}
	return e.commit(ctx, batch, now)
}

func (e *Engine) commit(ctx context.Context, batch Batch, now time.Time) ([]Change, error) {
	if len(batch.Verdicts)+len(batch.Shares)+len(batch.Checkpoints) == 0 {
		return nil, nil
	}
	e.warnOfEmptyBans(ctx, batch.Verdicts)
	changes, err := e.store.Apply(ctx, batch)
	e.checkRoom(ctx)
	if err == nil || batch.validate() == nil { // a bad batch says nothing about the store
		e.commitFailed.Store(err != nil)
		e.health.Set(ctx, partWriting, err)
	}
	if err != nil || len(changes) == 0 {
		return nil, err
	}
	e.view.committed(ctx, changes, batch.Verdicts)
	e.signalChange()
	e.relapses.note(changes, batch.Verdicts, now)
	e.logChanges(ctx, changes, now)
	if e.opts.OnChange != nil {
		e.opts.OnChange(changes)
	}
	return changes, nil
}

// warnOfEmptyBans logs at most once a minute, since a policy may give such verdicts in a flood.
func (e *Engine) warnOfEmptyBans(ctx context.Context, verdicts []Verdict) {
	for i := range verdicts {
		if v := &verdicts[i]; v.Action == ActionBan && v.Terms.Ban == 0 {
			if now, last := time.Now(), e.warned.Load(); last == nil || now.Sub(*last) >= time.Minute {
				e.warned.Store(&now)
				e.opts.Logger.WarnContext(ctx, "ActionBan bans nothing while Terms.Ban is 0; set that, or use Engine.Ban", "key", v.Key.String())
			}
			return
		}
	}
}

// checkRoom reports a [Memory] that ignores new offenders, which is no error of its Apply.
func (e *Engine) checkRoom(ctx context.Context) {
	if m, ok := e.store.(*Memory); ok {
		e.health.Set(ctx, partRoom, m.checkRoom())
	}
}

// logChanges logs and counts the bans that began or were lifted.
func (e *Engine) logChanges(ctx context.Context, changes []Change, now time.Time) {
	logging := e.opts.Logger.Enabled(ctx, slog.LevelInfo)
	var bans, lifts uint64
	for i := range changes {
		r := &changes[i].New
		ban, banned := r.Ban(now)
		switch was := changes[i].Old.Banned(now); {
		case banned && !was:
			bans++
			if logging {
				e.opts.Logger.InfoContext(ctx, "banned", "key", r.Key.String(), "count", r.Count(now), "for", remaining(ban, now))
			}
		case was && !banned:
			lifts++
			e.opts.Logger.InfoContext(ctx, "lifted", "key", r.Key.String())
		}
	}
	e.update(func(s *Stats) {
		s.Bans += bans
		s.Lifts += lifts
	})
}

func remaining(ban Ban, now time.Time) string {
	if ban.Until.IsZero() {
		return "ever"
	}
	return ban.Until.Sub(now).Round(time.Second).String()
}

// Changed returns a channel that is closed at this engine's next change. To
// miss nothing, call it before reading [Records].
func (e *Engine) Changed() <-chan struct{} {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.changed
}

func (e *Engine) signalChange() {
	e.mu.Lock()
	defer e.mu.Unlock()
	close(e.changed)
	e.changed = make(chan struct{})
}

// Stats returns the engine's figures.
func (e *Engine) Stats() Stats {
	e.mu.Lock()
	defer e.mu.Unlock()
	stats := e.stats
	stats.Err = e.health.Err()
	return stats
}

func (e *Engine) update(change func(*Stats)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	change(&e.stats)
}
