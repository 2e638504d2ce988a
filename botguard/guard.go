package botguard

import (
	"cmp"
	"context"
	"errors"
	"hash/maphash"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nftward/nftward/botguard/fcrdns"
	"github.com/nftward/nftward/internal/clientaddr"
	"github.com/nftward/nftward/internal/health"
	"github.com/nftward/nftward/internal/hooks"
)

// A Guard decides how each source is treated. It is safe for concurrent use.
type Guard struct {
	opts      Options
	log       *slog.Logger
	clock     clock
	exempt    exemptions
	proxies   clientaddr.Proxies
	verifier  *fcrdns.Verifier
	agentSeed maphash.Seed
	paces     struct {
		suspect, pending pace
		grey             [LastRung + 1]pace
	}

	crawlers atomic.Pointer[directory]
	reloadMu sync.Mutex // held while the directory is replaced

	ticks     atomic.Int64
	pressure  atomic.Bool
	tickMu    sync.Mutex   // held during a tick, and guards heldBack
	heldBack  uint64       // what the budget had refused at the last tick
	watchMu   sync.Mutex   // held while connections are counted, and guards connected
	connected []netip.Addr // one address of each tracked source that had connections at the last count

	budget *siteBudget // nil without one
	passes *passes     // nil without challenges
	robots robots

	table    table
	moves    moveQueue
	events   eventQueue
	saver    saver
	counters counters
	health   health.Parts[part]

	listeners hooks.List[func(Event)]
	feeders   hooks.List[func(context.Context) error]
}

// New returns a Guard, with the state in Options.StateFile if there is one.
func New(opts Options) (*Guard, error) {
	opts = opts.WithDefaults()
	if err := opts.check(); err != nil {
		return nil, err
	}
	if opts.Crawlers == nil {
		opts.Crawlers = DefaultCrawlers()
	}
	g := &Guard{
		opts:      opts,
		log:       cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)),
		exempt:    exemptions{custom: opts.Exempt, proxies: slices.Clone(opts.Proxies), cdns: slices.Clone(opts.CDNs), byAddress: opts.IPv6ByAddress},
		agentSeed: maphash.MakeSeed(),
	}
	g.health.Log = g.log
	for _, limits := range []Limits{opts.Requests, opts.Connections} {
		if limits.Suspect.Rate.below(limits.Grey.Rate) {
			g.log.Warn("the grey rate is above the suspect rate, so a source can be banned without being slowed first: lower it",
				"grey", limits.Grey.Rate, "suspect", limits.Suspect.Rate)
		}
	}
	g.proxies.Set(opts.Proxies, opts.CDNs)
	g.clock.init(opts.Now)
	g.moves.wake, g.events.wake, g.saver.wake = newWakeup(), newWakeup(), newWakeup()
	g.ticks.Store(1) // a new record's hitTick is 0
	g.table.init(opts.MaxSources, opts.IPv6ByAddress)
	g.paces.suspect, g.paces.pending = opts.Requests.Suspect.pace(), opts.Requests.Pending.pace()
	for rung := range g.paces.grey {
		g.paces.grey[rung] = opts.Requests.Rung(rung).pace()
	}
	g.health.Set(context.Background(), partExempt, g.exempt.refresh())
	opts.DNS.OnResult, opts.DNS.Now = g.onLookup, opts.Now
	g.verifier = fcrdns.New(nil, opts.DNS)
	g.crawlers.Store(&directory{published: map[string][]netip.Prefix{}})
	if err := g.SetCrawlers(opts.Crawlers); err != nil {
		return nil, err
	}
	if err := g.load(); err != nil {
		return nil, err
	}
	if err := g.openBudget(); err != nil {
		return nil, err
	}
	return g, nil
}

func (g *Guard) openBudget() (err error) {
	if g.opts.Budget.Site == (Limit{}) {
		return nil
	}
	if g.budget = newSiteBudget(g.opts.Budget); g.opts.Budget.NoChallenge {
		return nil
	}
	if g.passes, err = g.newPasses(); err == nil {
		g.health.Set(context.Background(), partKey, g.passes.saveKey())
	}
	return err
}

// Lookup returns the record of the source that addr belongs to, if it is tracked.
func (g *Guard) Lookup(addr netip.Addr) (Record, bool) {
	addr = plain(addr)
	s := g.table.lock(addr)
	defer s.mu.Unlock()
	r := g.current(s, addr, g.clock.now())
	if r == nil {
		return Record{}, false
	}
	return r.export(g.clock.calendar()), true
}

// Records returns every source that has a state or a history, in address order.
func (g *Guard) Records() []Record {
	var records []Record
	now, cal := g.clock.now(), g.clock.calendar()
	g.table.each(func(s *shard, r *record) {
		if g.expire(s, r, now); r.notable() {
			records = append(records, r.export(cal))
		}
	})
	slices.SortFunc(records, func(a, b Record) int { return a.Source.Compare(b.Source) })
	return records
}

func (r *record) notable() bool {
	return r.state != Unknown || r.details != nil && len(r.reasons) > 0
}

// Source returns what addr is tracked by until it is verified. It returns
// false for an exempt address, which is never slowed or blocked.
func (g *Guard) Source(addr netip.Addr) (netip.Prefix, bool) { return g.exempt.sourceOf(plain(addr)) }

// commit makes the changes so far take effect, and last.
func (g *Guard) commit(ctx context.Context) error {
	return errors.Join(g.save(), g.publish(ctx))
}

// publish tells the Enforcer and OnEvent of the changes so far.
func (g *Guard) publish(ctx context.Context) error {
	err := g.enforce(ctx)
	g.deliver()
	return err
}
