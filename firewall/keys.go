package firewall

import (
	"net/netip"
	"slices"

	"go4.org/netipx"
)

// A key is a field of a step by which a packet can be looked up. They can be joined with |.
type key uint8

// The keys, from the one that tells most.
const (
	keyPorts key = 1 << iota
	keySource
	keyDestination
	keySourcePorts
	keyIn
	keyOut
)

// maxKeyPrefixes keeps long lists of addresses from being repeated in maps.
const maxKeyPrefixes = 64

func (s *step) keys() (keys key) {
	short := func(a Addresses) bool { return a.isPlain() && len(a.prefixes) <= maxKeyPrefixes }
	plain := func(names []string) bool { return names != nil && !slices.ContainsFunc(names, isWildcard) }
	for i, has := range []bool{!s.Ports.IsAll(), short(s.Source), short(s.Destination), !s.SourcePorts.IsAll(), plain(s.in), plain(s.out)} {
		if has && s.Raw == "" {
			keys |= 1 << i
		}
	}
	return keys
}

// kind returns the first of the step's keys, or zero.
func (s *step) kind() key {
	keys := s.keys()
	return keys & -keys
}

func commonKeys(steps []step) key {
	keys := ^key(0)
	for i := range steps {
		keys &= steps[i].keys()
	}
	return keys
}

// union returns a step that has only these keys, with all that the steps ask for in each.
func union(steps []step, keys key) step {
	u := step{origin: steps[0].origin}
	var ports, sourcePorts []Ports
	var from, to []netip.Prefix
	var in, out []string
	for _, s := range steps {
		ports, sourcePorts = append(ports, s.Ports), append(sourcePorts, s.SourcePorts)
		from, to = append(from, s.Source.prefixes...), append(to, s.Destination.prefixes...)
		in, out = append(in, s.in...), append(out, s.out...)
	}
	for k := keyPorts; k <= keyOut; k <<= 1 {
		switch keys & k {
		case keyPorts:
			u.Ports = NoPorts().Union(ports...)
		case keySourcePorts:
			u.SourcePorts = NoPorts().Union(sourcePorts...)
		case keySource:
			u.Source = InPrefixes(from...)
		case keyDestination:
			u.Destination = InPrefixes(to...)
		case keyIn:
			u.in = slices.Compact(slices.Sorted(slices.Values(in)))
		case keyOut:
			u.out = slices.Compact(slices.Sorted(slices.Values(out)))
		}
	}
	return u
}

// lookup returns nft's name for a key, and the step's values for it in a family.
func (s *step) lookup(k key, f Family) (name string, items []string) {
	switch k {
	case keyPorts:
		return "th dport", s.Ports.items()
	case keySourcePorts:
		return "th sport", s.SourcePorts.items()
	case keySource:
		return f.String() + " saddr", prefixItems(s.Source.prefixes, f)
	case keyDestination:
		return f.String() + " daddr", prefixItems(s.Destination.prefixes, f)
	case keyIn:
		return "iifname", quoted(s.in)
	}
	return "oifname", quoted(s.out)
}

// spans returns the step's values for a key as address ranges, so that one piece
// of code can find the overlaps. Each interface gets a number in names.
func (s *step) spans(k key, names map[string]int) (spans []netipx.IPRange) {
	numbers := func(first, last int) {
		addr := func(n int) netip.Addr { return netip.AddrFrom4([4]byte{0, byte(n >> 16), byte(n >> 8), byte(n)}) }
		spans = append(spans, netipx.IPRangeFrom(addr(first), addr(last)))
	}
	u := union([]step{*s}, k)
	for _, ports := range []Ports{u.Ports, u.SourcePorts} {
		for first, last := range ports.Ranges() {
			numbers(int(first), int(last))
		}
	}
	for _, p := range slices.Concat(u.Source.prefixes, u.Destination.prefixes) {
		spans = append(spans, netipx.RangeOfPrefix(canonical(p)))
	}
	for _, name := range slices.Concat(u.in, u.out) {
		if _, known := names[name]; !known {
			names[name] = len(names)
		}
		numbers(names[name], names[name])
	}
	return spans
}

// separate returns the most groups of steps such that no value of a key is in two
// of them. Each group keeps its order, which is then all the order that matters.
func separate(steps []step, k key) (groups [][]step) {
	type span struct {
		netipx.IPRange
		step int
	}
	var spans []span
	leader, names := make([]int, len(steps)), map[string]int{}
	for i := range steps {
		leader[i] = i
		for _, r := range steps[i].spans(k, names) {
			spans = append(spans, span{r, i})
		}
	}
	leaderOf := func(i int) int {
		for ; leader[i] != i; i = leader[i] {
			leader[i] = leader[leader[i]]
		}
		return i
	}
	slices.SortFunc(spans, func(a, b span) int { return a.From().Compare(b.From()) })
	var furthest span
	for _, s := range spans {
		if furthest.Overlaps(s.IPRange) {
			leader[leaderOf(s.step)] = leaderOf(furthest.step)
		}
		if furthest.To().Less(s.To()) {
			furthest = s
		}
	}
	return groupBy(steps, leaderOf)
}

// groupBy returns the steps that have the same label together, in order of first appearance.
func groupBy[L comparable](steps []step, label func(index int) L) (groups [][]step) {
	place := map[L]int{}
	for i, s := range steps {
		l := label(i)
		if _, seen := place[l]; !seen {
			place[l], groups = len(groups), append(groups, nil)
		}
		groups[place[l]] = append(groups[place[l]], s)
	}
	return groups
}
