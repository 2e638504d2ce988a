package jail

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nftward/nftward/internal/ctxvalue"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/offences"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/neverban"
	"github.com/nftward/nftward/patterns/logtail"
)

// Options configure a [Group].
type Options struct {
	// Table is the name of the nftables table. The default is "nftward_jails".
	Table string
	// NoTable leaves the kernel alone, and needs no privilege.
	NoTable bool
	// NeverBan applies to every jail. The default is that of package neverban, which
	// exempts the private ranges.
	NeverBan ipdb.Exempt
	// OnEvent hears of each failure and each change to a ban. It is called from several
	// goroutines, and a log's reader waits for it.
	OnEvent func(Event)
	// BeforeReading is called by [Open] before the first line is read. A reader of events that
	// starts there, such as an [admin.Server], misses no ban.
	BeforeReading func(*Group)
	Resolver      *net.Resolver // nil is the default one

	NetNS  int              // as for package enforce
	Logger *slog.Logger     // nil discards
	Now    func() time.Time // nil is time.Now
}

// A Group is jails that run together. It is safe for concurrent use.
type Group struct {
	opts      Options
	engine    *ipdb.Engine
	policy    policy
	kernel    kernel
	announcer announcer
	names     nameCache
	journal   logtail.SharedJournal
	meter     intake.Meter
	endEvents context.CancelFunc

	intake    *intake.Intake[ipdb.Offence]
	reloads   chan reload
	reloading sync.Mutex
	reporting sync.Mutex // from looking up repeats until the commit

	healthMu sync.Mutex
	failing  map[part]bool
}

type reload struct {
	jails *lineup
	done  chan error
}

// Open puts the bans of the jails that a store has into force, and reads what the logs
// hold, for up to 3 seconds. Every line written after it returns will count.
//
// Only one group may use a store at a time. Close it after [Group.Run] has returned.
func Open(ctx context.Context, store ipdb.Store, jails []Jail, opts Options) (_ *Group, err error) {
	g := &Group{opts: opts, reloads: make(chan reload), failing: map[part]bool{}, endEvents: func() {}}
	if err := g.fillInOptions(); err != nil {
		return nil, err
	}
	first, err := g.newLineup(jails, new(lineup))
	if err != nil {
		return nil, err
	}
	g.policy.jails.Store(first)
	g.announcer = announcer{group: g, wakeup: make(chan struct{}, 1), bans: map[string]map[ipdb.Key]*Ban{}, runners: map[string]*runner{}}
	g.engine, err = ipdb.New(store, &g.policy, g.opts.NeverBan, ipdb.Options{Enforcer: &g.kernel, Logger: g.opts.Logger, Now: opts.Now})
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = g.Close()
		}
	}()
	if err := g.kernel.use(ctx, first.rules(), &g.opts); err != nil {
		return nil, err
	}
	// A table that is full is no reason to stop.
	if err := g.engine.Sync(ctx); g.engine.Stats().Rebuilds == 0 {
		return nil, err
	}
	var listening context.Context
	listening, g.endEvents = context.WithCancel(context.WithoutCancel(ctx))
	g.announcer.events = g.engine.Events(listening)
	g.checkJails(ctx, first)
	if opts.BeforeReading != nil {
		opts.BeforeReading(g)
	}
	return g, g.openLogs(ctx, first)
}

func (g *Group) fillInOptions() (err error) {
	o := &g.opts
	o.Table, o.Logger = cmp.Or(o.Table, "nftward_jails"), cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	g.names.resolver = cmp.Or(o.Resolver, net.DefaultResolver)
	if o.Now == nil {
		o.Now = time.Now
	}
	if o.OnEvent == nil {
		o.OnEvent = func(Event) {}
	}
	if o.NeverBan == nil {
		o.NeverBan, err = neverban.New(neverban.Options{Logger: o.Logger})
	}
	return err
}

// Close leaves the bans in the kernel, which ends each on time.
func (g *Group) Close() error {
	g.endEvents()
	return g.kernel.close()
}

// RemoveTable takes every ban out of the kernel, but not out of the store. Call it after [Group.Run] has returned.
func (g *Group) RemoveTable(ctx context.Context) error {
	return g.kernel.withTable(func() error { return g.kernel.table.Remove(ctx) })
}

// Engine returns the group's engine, for a fleet or for [ipdb.Engine.Banned]. The group
// runs it. Its bans that are no jail's drop all that their key names.
func (g *Group) Engine() *ipdb.Engine { return g.engine }

// Run counts and bans until ctx ends, and then stops the actions, which can take 70 seconds.
// Call it once. It returns what waiting cannot cure, such as [ipdb.ErrDamaged]. Other trouble
// shows in [Group.Err].
func (g *Group) Run(ctx context.Context) error {
	workers, ctx := errgroup.WithContext(ctxvalue.With(ctx, g)) // for the tags of jailconf that count
	for _, work := range []func(context.Context) error{g.engine.Run, g.announcer.run, g.followLogs, g.keepChecking} {
		workers.Go(func() error { return work(ctx) })
	}
	return workers.Wait()
}

// Reload replaces the jails while [Group.Run] runs. Those of the same name keep their
// counts, bans and places in the logs. The bans of one that is gone leave the kernel, and
// come back with it. If any jail is bad, nothing changes.
func (g *Group) Reload(ctx context.Context, jails []Jail) error {
	g.reloading.Lock()
	defer g.reloading.Unlock()
	next, err := g.newLineup(jails, g.policy.jails.Load())
	if err != nil {
		return err
	}
	r := reload{next, make(chan error, 1)}
	select {
	case g.reloads <- r:
		return <-r.done
	case <-ctx.Done():
		return ctx.Err()
	}
}

// followLogs runs the intake, and a new one after each reload.
func (g *Group) followLogs(ctx context.Context) error {
	for {
		following, stop := context.WithCancel(ctx)
		var r reload
		var waiting sync.WaitGroup
		waiting.Go(func() {
			select {
			case r = <-g.reloads:
				stop()
			case <-following.Done():
			}
		})
		err := g.intake.Run(following)
		if err != nil {
			stop()
		}
		waiting.Wait()
		stop()
		if err != nil || r.done == nil {
			if r.done != nil {
				r.done <- err
			}
			return err
		}
		r.done <- g.switchTo(ctx, r.jails)
	}
}

func (g *Group) switchTo(ctx context.Context, next *lineup) error {
	if err := g.kernel.use(ctx, next.rules(), &g.opts); err != nil {
		return err
	}
	g.clearHealth(func(p part) bool { return !strings.HasPrefix(p.name, actionPart) && p.name != queuePart })
	g.checkJails(ctx, next)
	g.policy.jails.Store(next)
	g.announcer.wake()
	_ = g.engine.Sync(ctx) // the engine's health has the error
	return g.openLogs(ctx, next)
}

// openLogs makes the intake, and reads the backlog if that is quick. The intake reads the rest.
func (g *Group) openLogs(ctx context.Context, jails *lineup) error {
	const backlogTime = 3 * time.Second
	config := intake.Config[ipdb.Offence]{
		Store: groupStore{g}, Queue: offences.NewQueue(g.engine.Banned), QueueCheckpoint: "jail/queue", Meter: &g.meter, Logger: g.opts.Logger,
		Exempt:   g.engine.Exempts,
		OnHealth: func(jail string, err error) { g.setHealth(jail, readingPart, err) },
	}
	for _, j := range jails.all {
		if j.input != nil {
			config.Inputs = append(config.Inputs, *j.input)
		}
	}
	g.intake = intake.New(config)
	reading, cancel := context.WithTimeout(ctx, backlogTime)
	defer cancel()
	err := g.intake.Read(reading)
	if intake.Permanent(err) {
		return err
	}
	g.healthMu.Lock()
	defer g.healthMu.Unlock()
	for _, j := range jails.all {
		if err == nil && j.reader != nil && !g.failing[part{j.Name, readingPart}] {
			j.reader.caughtUp = time.Now()
		}
	}
	return ctx.Err()
}

// A groupStore commits what the intake has found.
type groupStore struct{ *Group }

func (s groupStore) Checkpoint(ctx context.Context, name string) ([]byte, error) {
	return s.engine.Store().Checkpoint(ctx, name)
}

func (s groupStore) Commit(ctx context.Context, batch *intake.Batch[ipdb.Offence]) error {
	if err := batch.Check(ctx, s); err != nil {
		return err
	}
	return s.report(ctx, batch.Found, batch.Checkpoints...)
}

func (g *Group) report(ctx context.Context, found []ipdb.Offence, checkpoints ...ipdb.Checkpoint) error {
	g.reporting.Lock()
	defer g.reporting.Unlock()
	if err := g.policy.lookUpRepeats(ctx, g.engine.Store(), found, g.opts.Now()); err != nil {
		return err
	}
	return g.engine.Report(ctx, found, checkpoints...)
}
