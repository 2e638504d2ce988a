package netban

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/internal/reserved"
)

// A Decision says whether a system is banned, and why.
type Decision string

// The decisions. The first two ban.
const (
	Ban         Decision = "ban"          // it has more offenders than the limit
	Hold        Decision = "hold"         // it stays banned because of Options.HoldUntil
	UnderLimit  Decision = "under-limit"  // it has too few offenders
	NeverBan    Decision = "never-ban"    // it is in Options.NeverBan
	OverCap     Decision = "over-cap"     // it would take the banned space past a cap
	NoAddresses Decision = "no-addresses" // it announces nothing that may be banned
)

// Bans reports whether the decision is to ban.
func (d Decision) Bans() bool { return d == Ban || d == Hold }

// A System is one line of a [Plan].
type System struct {
	Rank
	Decision Decision
	// Addrs is what a ban covers, or would but for the cap. It is empty for a
	// system that is under the limit or never banned.
	Addrs *blacknets.Set
}

// A Plan is the outcome of a round.
type Plan struct {
	Systems []System       // worst first
	Addrs   *blacknets.Set // all that is banned
}

// Plan ranks the systems and decides on each, but changes nothing.
func (g *Guard) Plan(ctx context.Context) (Plan, error) {
	systems, err := g.decide(ctx)
	if err != nil {
		return Plan{}, err
	}
	return g.plan(systems), nil
}

// decide returns the systems with their addresses, before ranges that are never
// banned and the caps apply.
func (g *Guard) decide(ctx context.Context) ([]System, error) {
	ranks, err := g.ranker.Rank(ctx)
	if err != nil {
		return nil, fmt.Errorf("rank the networks: %w", err)
	}
	var systems []System
	var overLimit []asn.Number
	for _, rank := range ranks {
		s := System{Rank: rank, Decision: UnderLimit}
		if slices.Contains(g.opts.NeverBan, rank.AS) {
			s.Decision = NeverBan
		} else if rank.Offenders > g.opts.Limit {
			s.Decision, overLimit = Ban, append(overLimit, rank.AS)
		}
		systems = append(systems, s)
	}
	systems = append(systems, g.held(overLimit)...)
	slices.SortStableFunc(systems, func(a, b System) int { return worstFirst(a.Rank, b.Rank) })
	systems = onceEach(systems)
	return systems, g.locate(ctx, systems)
}

// held returns the banned systems that are not over the limit now, but may not be released yet.
func (g *Guard) held(overLimit []asn.Number) (held []System) {
	if !g.opts.Now().Before(g.opts.HoldUntil) {
		return nil
	}
	for _, s := range g.Stats().Plan.Systems {
		if s.Decision.Bans() && !slices.Contains(overLimit, s.AS) {
			held = append(held, System{Rank: s.Rank, Decision: Hold})
		}
	}
	return held
}

// onceEach keeps one entry for each AS: its first, or the first that bans.
func onceEach(systems []System) (kept []System) {
	index := make(map[asn.Number]int, len(systems))
	for _, s := range systems {
		if i, seen := index[s.AS]; !seen {
			index[s.AS], kept = len(kept), append(kept, s)
		} else if !kept[i].Decision.Bans() && s.Decision.Bans() {
			kept[i] = s
		}
	}
	return kept
}

// locate fills in the addresses of the systems to be banned.
func (g *Guard) locate(ctx context.Context, systems []System) error {
	var numbers []asn.Number
	for _, s := range systems {
		if s.Decision.Bans() {
			numbers = append(numbers, s.AS)
		}
	}
	if len(numbers) == 0 {
		return nil // so a release never waits for the source
	}
	addrs, err := g.source.Prefixes(ctx, append(numbers, g.opts.NeverBan...)...)
	if err != nil {
		return fmt.Errorf("find the networks' addresses: %w", err)
	}
	// A customer's prefix often lies inside one that its provider announces.
	var spared *blacknets.Set
	for _, n := range g.opts.NeverBan {
		spared = spared.Union(addrs[n])
	}
	for i, s := range systems {
		if s.Decision.Bans() {
			systems[i].Addrs = addrs[s.AS].Subtract(spared)
		}
	}
	return nil
}

// plan applies the guards that need no ranker and no source, so that it can be
// repeated when the never-ban ranges change, or the options between runs.
func (g *Guard) plan(systems []System) Plan {
	plan, exempt := Plan{Systems: slices.Clone(systems), Addrs: new(blacknets.Set)}, g.exempt.Set().Union(translated())
	for i := range plan.Systems {
		s := &plan.Systems[i]
		if slices.Contains(g.opts.NeverBan, s.AS) {
			s.Decision, s.Addrs = NeverBan, nil
		}
		if !s.Decision.Bans() {
			continue
		}
		if s.Addrs = s.Addrs.Subtract(exempt); g.opts.IPv4Only {
			s.Addrs = s.Addrs.IPv4()
		}
		switch all := plan.Addrs.Union(s.Addrs); {
		case s.Addrs.IsEmpty():
			s.Decision = NoAddresses
		case all.IPv4().NumAddrs() > math.Ldexp(1, 32-g.opts.CapIPv4), all.IPv6().NumAddrs() > math.Ldexp(1, 128-g.opts.CapIPv6):
			s.Decision = OverCap
		default:
			plan.Addrs = all
		}
	}
	return plan
}

// translated returns the NAT64 and Teredo ranges, which stand for all of IPv4
// whichever system announces them.
func translated() *blacknets.Set {
	var b blacknets.Builder
	for _, p := range reserved.Translated() {
		b.AddPrefix(p)
	}
	set, _ := b.Set() // of valid prefixes
	return set
}
