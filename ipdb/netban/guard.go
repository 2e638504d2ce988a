package netban

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/internal/atomicfile"
	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/ipdb"
)

const maintainInterval = 500 * time.Millisecond

var errNoBlocker = errors.New("this guard has no blocker; set Options.Blocker, or use Plan")

// A Guard bans and releases systems as a ranker finds them. It is safe for
// concurrent use.
type Guard struct {
	ranker Ranker
	source asn.Source
	exempt Exempt
	opts   Options

	round sync.Mutex // keeps an older ranking from landing after a newer one

	work          sync.Mutex // guards the blocker and the fields below
	systems       []System   // of the last good round, or from the state file
	known         bool       // false until there has been either
	exemptVersion uint64
	written       *blacknets.Set // what the blocker holds; nil if that is unknown
	damagedState  bool
	saveErr       error

	mu    sync.Mutex
	stats Stats
}

// Stats describe what a guard has done since it was made.
type Stats struct {
	Rounds   uint64    `json:"rounds"`          // that succeeded
	Failures uint64    `json:"failures"`        // rounds that failed, and so changed nothing
	Ranked   time.Time `json:"ranked,omitzero"` // when the last good round ended
	Plan     Plan      `json:"-"`               // what is to be in force; treat it as read-only
	RankErr  error     `json:"-"`               // why the last round failed, or nil
	Err      error     `json:"-"`               // why the plan is not wholly in force or not saved, or nil
}

// New returns a guard, with the bans of [Options.StateFile] if there is one. It
// changes nothing yet. A file from a later release is refused with
// [ipdb.ErrNewerFormat]; a damaged one is ignored, and later kept aside.
func New(ranker Ranker, source asn.Source, exempt Exempt, opts Options) (*Guard, error) {
	if ranker == nil || source == nil || exempt == nil {
		return nil, errors.New("a guard needs a ranker, a source of prefixes and a never-ban list")
	}
	opts, err := opts.complete()
	if err != nil {
		return nil, err
	}
	g := &Guard{ranker: ranker, source: source, exempt: exempt, opts: opts}
	if opts.StateFile != "" {
		g.systems, g.known, err = readState(opts.StateFile)
		if g.damagedState = errors.Is(err, errDamaged); g.damagedState {
			opts.Logger.Error("cannot restore the network bans; those in force stay until a round succeeds", "error", err)
		} else if err != nil {
			return nil, err
		}
	}
	g.stats.Plan = g.plan(g.systems)
	return g, nil
}

// Run restores the saved bans, makes a round at once and then at every interval,
// and between rounds follows the never-ban list and repairs the blocker and a deleted
// state file. When ctx ends it leaves the bans in force. Errors are logged, shown in [Stats] and retried.
func (g *Guard) Run(ctx context.Context) error {
	if g.opts.Blocker == nil {
		return errNoBlocker
	}
	if g.opts.StateFile != "" {
		atomicfile.RemoveLeftovers(g.opts.StateFile)
	}
	var maintainer sync.WaitGroup
	defer maintainer.Wait()
	maintainer.Go(func() { // apart from the rounds, which can wait minutes for a server
		for pause := time.Duration(0); backoff.Sleep(ctx, pause); pause = maintainInterval {
			g.work.Lock()
			_ = g.enforce(ctx, false)
			g.work.Unlock()
		}
	})
	for pause := time.Duration(0); backoff.Sleep(ctx, pause); {
		pause = g.opts.Interval
		if _ = g.Update(ctx); g.Stats().RankErr != nil {
			pause = g.opts.Retry
		}
	}
	return nil
}

// Update makes one round. When it returns nil, the new plan is saved and in
// force. If the ranker or the source fails, nothing has changed.
func (g *Guard) Update(ctx context.Context) error {
	if g.opts.Blocker == nil {
		return errNoBlocker
	}
	g.round.Lock()
	defer g.round.Unlock()
	systems, err := g.decide(ctx)
	if err != nil {
		if ctx.Err() == nil {
			g.opts.Logger.ErrorContext(ctx, "the network bans stay as they are", "error", err)
			g.record(func(s *Stats) { s.Failures, s.RankErr = s.Failures+1, err })
		}
		return err
	}
	g.work.Lock()
	defer g.work.Unlock()
	g.systems, g.known = systems, true
	g.saveErr = g.save() // first, so that a restart cannot undo what is enforced next
	err = g.enforce(ctx, true)
	g.record(func(s *Stats) { s.Rounds, s.Ranked, s.RankErr = s.Rounds+1, g.opts.Now(), nil })
	return err
}

func (g *Guard) save() error {
	path := g.opts.StateFile
	if path == "" {
		return nil
	}
	if g.damagedState {
		if _, err := persist.KeepDamaged(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		g.damagedState = false
	}
	if err := writeState(path, g.systems); err != nil {
		// Not the whole error: a temporary file's name would make each one news.
		if cause, ok := errors.AsType[*os.PathError](err); ok {
			err = cause.Err
		}
		return fmt.Errorf("save the network bans in %s: %w", path, err)
	}
	return nil
}

func (g *Guard) stateDeleted() bool {
	if g.opts.StateFile == "" {
		return false
	}
	_, err := os.Stat(g.opts.StateFile)
	return err != nil
}

// enforce brings the blocker into line with the systems. The caller holds g.work.
func (g *Guard) enforce(ctx context.Context, changed bool) error {
	if !g.known {
		return nil
	}
	version, exemptErr := g.exempt.Refresh()
	if changed || version != g.exemptVersion {
		g.exemptVersion = version
		plan := g.plan(g.systems)
		g.announce(ctx, g.Stats().Plan, plan)
		g.record(func(s *Stats) { s.Plan = plan })
	}
	if g.saveErr == nil && g.stateDeleted() {
		g.opts.Logger.WarnContext(ctx, "the file of network bans was deleted; writing it again", "path", g.opts.StateFile)
		g.saveErr = g.save()
	} else if g.saveErr != nil && !changed {
		g.saveErr = g.save()
	}
	err := errors.Join(g.block(ctx, g.Stats().Plan.Addrs), g.saveErr, exemptErr)
	if ctx.Err() == nil {
		g.setHealth(ctx, err)
	}
	return err
}

func (g *Guard) block(ctx context.Context, list *blacknets.Set) error {
	sound := func(err error) bool { return err == nil || errors.Is(err, ipdb.ErrPartial) }
	if g.written != nil && (g.written == list || g.written.Equal(list)) {
		if err := g.opts.Blocker.Maintain(ctx); sound(err) {
			return err
		}
	}
	g.written = nil
	err := g.opts.Blocker.SetBlockList(ctx, list)
	if sound(err) {
		g.written = list
	}
	return err
}

// announce logs the decisions that differ between two plans.
func (g *Guard) announce(ctx context.Context, old, plan Plan) {
	decision := func(p Plan, as asn.Number) Decision {
		if i := slices.IndexFunc(p.Systems, func(s System) bool { return s.AS == as }); i >= 0 {
			return p.Systems[i].Decision
		}
		return UnderLimit
	}
	for _, s := range plan.Systems {
		about := []any{"as", s.AS.String(), "name", s.Name, "offenders", s.Offenders, "ranges", s.Addrs.NumRanges()}
		switch was := decision(old, s.AS); {
		case s.Decision.Bans() && !was.Bans():
			g.opts.Logger.InfoContext(ctx, "banned a network", about...)
		case s.Decision == OverCap && was != OverCap:
			g.opts.Logger.WarnContext(ctx, "a network is not banned, because the banned space would pass its cap", about...)
		}
	}
	for _, s := range old.Systems {
		if s.Decision.Bans() && !decision(plan, s.AS).Bans() {
			g.opts.Logger.InfoContext(ctx, "released a network", "as", s.AS.String(), "name", s.Name)
		}
	}
}

// setHealth logs a fault when it appears, changes or goes.
func (g *Guard) setHealth(ctx context.Context, err error) {
	before := g.Stats().Err
	g.record(func(s *Stats) { s.Err = err })
	if fmt.Sprint(err) == fmt.Sprint(before) {
		return
	}
	if err != nil {
		g.opts.Logger.ErrorContext(ctx, "the network bans fall short", "error", err)
	} else {
		g.opts.Logger.InfoContext(ctx, "the network bans are whole again")
	}
}

// Stats returns the guard's figures.
func (g *Guard) Stats() Stats {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.stats
}

func (g *Guard) record(change func(*Stats)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	change(&g.stats)
}
