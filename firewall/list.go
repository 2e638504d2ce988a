package firewall

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"go4.org/netipx"

	"github.com/nftward/nftward/internal/hostbits"
)

// A List is source addresses that are all treated alike. They are kept in sets,
// so the cost for each packet does not grow with their number. Each family and
// port list has a hash set for single addresses, and an interval set for
// prefixes.
type List struct {
	// Entries may repeat and overlap: all of them apply.
	Entries []Entry
	// Bulk holds more addresses, for all ports, in an interval set of their own.
	// It suits block lists, whose neighbouring networks merge into ranges.
	Bulk *netipx.IPSet
	// Reserve names port lists whose sets exist even when they are empty, so
	// that the first entry for one of them changes no rule.
	Reserve []Ports

	// Action is Accept for the whitelist and Drop for the others, if left zero.
	Action  Action
	Counter bool
	Log     string
	LogRate Rate `json:",omitzero"`

	// Rules, if not nil, fill the list's chain in place of [List.Matches].
	Rules []Rule
}

// An Entry is a source address or network, and the ports that it is listed for.
type Entry struct {
	Prefix netip.Prefix
	Ports  Ports
	Origin Origin
}

// Matches returns one rule for each of the sets that the list has as section s.
// Those for all ports come first. Use them as a start for [List.Rules].
func (l *List) Matches(s Section) []Rule {
	action := Drop
	if s == Whitelist {
		action = Accept
	}
	var rules []Rule
	for _, g := range l.groups() {
		rules = append(rules, Rule{
			Family: g.family, Ports: g.ports, FromSet: g.name(s),
			Action: cmp.Or(l.Action, action), Counter: l.Counter, Log: l.Log, LogRate: l.LogRate,
		})
	}
	return rules
}

func (l *List) rules(s Section) []Rule {
	if l.Rules != nil {
		return l.Rules
	}
	return l.Matches(s)
}

// A group is the part of a list that shares a set.
type group struct {
	family Family
	kind   groupKind
	ports  Ports
}

type groupKind uint8

const (
	singles groupKind = iota
	networks
	bulk
)

// place returns the entry's group, and the prefix that it has there.
func (e Entry) place() (group, netip.Prefix) {
	p := canonical(e.Prefix)
	g := group{familyOf(p.Addr()), networks, e.Ports}
	if p.IsSingleIP() {
		g.kind = singles
	}
	return g, p
}

// name returns the name of the group's set, such as blacklist_80_443_nets.
func (g group) name(s Section) string {
	const longest = 40
	ports := strings.ReplaceAll(strings.ReplaceAll(g.ports.String(), ",", "_"), "-", "to")
	if len(ports) > longest {
		sum := sha256.Sum256([]byte(ports))
		ports = fmt.Sprintf("x%x", sum[:12])
	}
	return s.String() + "_" + ports + nameOf(g.kind, "", "_nets", "_bulk")
}

func (g group) id(table string, s Section) SetID {
	return SetID{Family: g.family, Table: table, Name: g.name(s), Interval: g.kind != singles}
}

// groups returns the list's groups in the order of their rules.
func (l *List) groups() []group {
	seen := map[group]bool{}
	for _, e := range l.Entries {
		if e.Prefix.IsValid() && !e.Ports.IsNone() {
			g, _ := e.place()
			seen[g] = true
		}
	}
	for _, f := range families() {
		for _, ports := range l.Reserve {
			if !ports.IsNone() {
				seen[group{f, singles, ports}], seen[group{f, networks, ports}] = true, true
			}
		}
		if l.Bulk != nil {
			seen[group{family: f, kind: bulk}] = true
		}
	}
	return slices.SortedFunc(maps.Keys(seen), func(a, b group) int {
		return cmp.Or(cmp.Compare(a.ports.packed, b.ports.packed), cmp.Compare(a.family, b.family), cmp.Compare(a.kind, b.kind))
	})
}

// members returns each group's prefixes, sorted, with repeats.
func (l *List) members(s Section) (map[group][]netip.Prefix, error) {
	members := map[group][]netip.Prefix{}
	for i, e := range l.Entries {
		if !e.Prefix.IsValid() {
			return nil, e.Origin.or(s, "entry", i).problem("the entry has an invalid prefix", "check the error from parsing it")
		}
		if s == Whitelist {
			if verdict, p := hostbits.Check(e.Prefix); verdict == hostbits.Mistyped {
				return nil, e.Origin.or(s, "entry", i).problem(p.Cause, p.Remedy)
			}
		}
		g, p := e.place()
		members[g] = append(members[g], p)
	}
	for _, prefixes := range members {
		slices.SortFunc(prefixes, comparePrefixes)
	}
	return members, nil
}

func (l *List) sets(table string, s Section) ([]Set, error) {
	members, err := l.members(s)
	if err != nil {
		return nil, err
	}
	var sets []Set
	for _, g := range l.groups() {
		set := Set{SetID: g.id(table, s)}
		if g.kind == bulk {
			set.Elements = rangesOf(l.Bulk, g.family)
		} else {
			set.Elements = elementsOf(members[g])
		}
		sets = append(sets, set)
	}
	return sets, nil
}

// elementsOf leaves out covered prefixes, which the kernel would refuse. It does
// not merge neighbours, so that each can be deleted by itself.
func elementsOf(sorted []netip.Prefix) []netipx.IPRange {
	elements := slices.Grow([]netipx.IPRange(nil), len(sorted))
	for p := range outermost(sorted) {
		elements = append(elements, netipx.RangeOfPrefix(p))
	}
	return elements
}
