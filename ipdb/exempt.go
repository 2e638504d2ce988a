package ipdb

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
)

// Exempt is the addresses that are never banned. Package neverban provides it.
type Exempt interface {
	// Overlaps reports whether any address in the prefix is exempt.
	Overlaps(netip.Prefix) bool

	// Refresh is called at every [Options.Interval] to bring the list up to
	// date. It returns a number that changes when the list does, also with an error.
	Refresh() (version uint64, err error)
}

// AddExempt adds to the addresses that this engine never bans, for as long as it lives.
// The prefixes act like entries of its never-ban list, from the moment it returns.
// Invalid ones are ignored.
func (e *Engine) AddExempt(prefixes ...netip.Prefix) {
	e.exempt.add(prefixes)
	e.view.endExemptBans()
	e.signalChange()
}

// Exempts reports whether a prefix has an address that the engine never bans.
func (e *Engine) Exempts(prefix netip.Prefix) bool { return e.exempt.Overlaps(plainPrefix(prefix)) }

// exemptions are an engine's never-ban list and what AddExempt has added.
type exemptions struct {
	Exempt

	adding sync.Mutex
	added  atomic.Pointer[[]netip.Prefix] // sorted, and none inside another
}

func (x *exemptions) add(prefixes []netip.Prefix) {
	x.adding.Lock()
	defer x.adding.Unlock()
	var all, widest []netip.Prefix
	if old := x.added.Load(); old != nil {
		all = slices.Clone(*old)
	}
	for _, p := range prefixes {
		all = append(all, plainPrefix(p))
	}
	slices.SortFunc(all, netip.Prefix.Compare)
	for _, p := range all {
		if n := len(widest); p.IsValid() && (n == 0 || !widest[n-1].Overlaps(p)) {
			widest = append(widest, p)
		}
	}
	x.added.Store(&widest)
}

func (x *exemptions) Overlaps(p netip.Prefix) bool {
	if added := x.added.Load(); added != nil {
		i, _ := slices.BinarySearchFunc(*added, p, netip.Prefix.Compare)
		if neighbours := (*added)[max(i-1, 0):min(i+1, len(*added))]; slices.ContainsFunc(neighbours, p.Overlaps) {
			return true
		}
	}
	return x.Exempt.Overlaps(p)
}
