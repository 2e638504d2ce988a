package netban

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/netban/internal/offender"
)

// A Locator tells the AS of an address. An [asn.DB] is one.
type Locator interface {
	Lookup(netip.Addr) (asn.Info, error)
}

// StoreOptions configure a [StoreRanker].
type StoreOptions struct {
	// Distance is how far back offences count. The default is 7 days.
	Distance time.Duration
	// Top is how many systems are ranked. The default is 10.
	Top int
	// Now is the clock. Nil is time.Now.
	Now func() time.Time
}

// StoreRanker is a [Ranker] on an engine's store, so it needs no search cluster.
// In a fleet it sees every node's offenders.
//
// An offender is an IPv4 address or an IPv6 /64, banned or not. Its offences are
// those of its latest count on each node.
type StoreRanker struct {
	store   ipdb.Store
	locator Locator
	opts    StoreOptions
}

// NewStoreRanker returns a ranker. To let it see offenders whose counts have run
// out, give the engine its store through [Retain].
func NewStoreRanker(store ipdb.Store, locator Locator, opts StoreOptions) *StoreRanker {
	opts.Distance = positiveOr(opts.Distance, 7*24*time.Hour)
	opts.Top = positiveOr(opts.Top, 10)
	if opts.Now == nil {
		opts.Now = time.Now
	}
	return &StoreRanker{store, locator, opts}
}

// Rank implements [Ranker], with the worst system first. It reads the whole store.
// Offences dated over a day ahead do not count. If most are, it fails, since the
// clock is more likely to be wrong.
func (s *StoreRanker) Rank(ctx context.Context) ([]Rank, error) {
	now, ahead := s.opts.Now(), 0
	since, until := now.Add(-s.opts.Distance), now.Add(offender.MaxAhead)
	counts := make(map[ipdb.Key]int) // a record that changes while we read comes twice
	for r, err := range ipdb.Records(ctx, s.store, 0) {
		if err != nil {
			return nil, fmt.Errorf("read the offenders: %w", err)
		}
		if n := offencesBetween(r, since, until); n > 0 {
			counts[r.Key] = n
			continue
		}
		delete(counts, r.Key)
		if r.Last().After(until) {
			ahead++
		}
	}
	if ahead > len(counts) {
		return nil, fmt.Errorf("%d offenders are dated over a day ahead; check the clock", ahead)
	}
	seen := make(map[[16]byte]bool, len(counts))
	ranks := make(map[asn.Number]Rank)
	for key, n := range counts {
		addr := offender.Of(key.Prefix.Addr())
		info, err := s.locator.Lookup(addr)
		if err != nil {
			return nil, err
		}
		if info.AS == 0 || !offender.HasSystem(addr) {
			continue
		}
		rank := ranks[info.AS]
		rank.AS, rank.Name, rank.Offences = info.AS, cmp.Or(rank.Name, info.Name), rank.Offences+n
		if !seen[addr.As16()] {
			seen[addr.As16()] = true
			rank.Offenders++
		}
		ranks[info.AS] = rank
	}
	sorted := slices.SortedFunc(maps.Values(ranks), worstFirst)
	return sorted[:min(len(sorted), s.opts.Top)], nil
}

func offencesBetween(r ipdb.Record, since, until time.Time) int {
	tallies := append([]ipdb.Tally{r.Own}, r.Peers...)
	var forgiven time.Time
	for _, t := range tallies {
		if t.Reset.After(forgiven) {
			forgiven = t.Reset
		}
	}
	sum := 0
	for _, t := range tallies {
		if t.Last.After(since) && !t.Last.After(until) && t.First.After(forgiven) {
			sum += t.Count
		}
	}
	return sum
}

// Retain returns store, changed so that Prune keeps each record for distance
// after it has expired. Counts and bans still end on time.
func Retain(store ipdb.Store, distance time.Duration) ipdb.Store { return retaining{store, distance} }

type retaining struct {
	ipdb.Store
	distance time.Duration
}

func (r retaining) Prune(ctx context.Context, now time.Time) error {
	return r.Store.Prune(ctx, now.Add(-r.distance))
}
