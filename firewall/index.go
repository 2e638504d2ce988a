package firewall

import (
	"net/netip"
	"slices"
	"sort"

	"go4.org/netipx"
)

// An Edit changes the elements of one set. Delete comes before Add, and both
// belong in one transaction. Either may be empty.
type Edit struct {
	Set    SetID            `json:"set"`
	Delete []netipx.IPRange `json:"delete,omitempty"`
	Add    []netipx.IPRange `json:"add,omitempty"`
}

// An Index follows a loaded list as entries come and go, and says what each
// means for the sets, without rendering the list again. It is not safe for
// concurrent use.
type Index struct {
	table   string
	section Section
	// Each set is a key of one of these. Single IPv4 addresses are most entries by
	// far, and never nest, so they are only counted.
	counts  map[group]map[[4]byte]int32
	members map[group][]netip.Prefix // sorted, with repeats
}

// Index starts an index at the present content of one of the lists.
func (rs *Ruleset) Index(s Section) (*Index, error) {
	l := rs.List(s)
	if l == nil {
		return nil, Problem{Cause: "section " + s.String() + " is not a list"}
	}
	members, err := l.members(s)
	if err != nil {
		return nil, err
	}
	x := &Index{table: rs.Template.Table(), section: s, counts: map[group]map[[4]byte]int32{}, members: map[group][]netip.Prefix{}}
	for _, g := range l.groups() {
		if g.family != IPv4 || g.kind != singles {
			x.members[g] = slices.Clone(members[g]) // sheds spare capacity
			continue
		}
		counts := make(map[[4]byte]int32, len(members[g]))
		for _, p := range members[g] {
			counts[p.Addr().As4()]++
		}
		x.counts[g] = counts
	}
	return x, nil
}

// Add records an entry. If the list has no set for it, Add changes nothing and
// returns false: render and load the list again, and start a new index.
func (x *Index) Add(e Entry) (Edit, bool) {
	if e.Ports.IsNone() {
		return Edit{}, true
	}
	g, p := e.place()
	members, ok := x.members[g]
	counts := x.counts[g]
	if !ok && counts == nil || !p.IsValid() {
		return Edit{}, false
	}
	edit := Edit{Set: g.id(x.table, x.section)}
	if counts != nil {
		addr := p.Addr().As4()
		if counts[addr]++; counts[addr] == 1 {
			edit.Add = []netipx.IPRange{netipx.RangeOfPrefix(p)}
		}
		return edit, true
	}
	if !covered(members, p) {
		edit.Delete, edit.Add = elementsOf(within(members, p)), []netipx.IPRange{netipx.RangeOfPrefix(p)}
	}
	i, _ := slices.BinarySearchFunc(members, p, comparePrefixes)
	x.members[g] = slices.Insert(members, i, p)
	return edit, true
}

// Remove forgets one entry with this prefix and these ports. What other entries
// list stays in the set, and a set that becomes empty stays in the index.
func (x *Index) Remove(e Entry) Edit {
	g, p := e.place()
	edit := Edit{Set: g.id(x.table, x.section)}
	if counts := x.counts[g]; counts != nil && p.IsValid() {
		switch addr := p.Addr().As4(); counts[addr] {
		case 0:
		case 1:
			delete(counts, addr)
			edit.Delete = []netipx.IPRange{netipx.RangeOfPrefix(p)}
		default:
			counts[addr]--
		}
		return edit
	}
	i, found := slices.BinarySearchFunc(x.members[g], p, comparePrefixes)
	if !found {
		return edit
	}
	members := slices.Delete(x.members[g], i, i+1)
	x.members[g] = members
	if !covered(members, p) {
		edit.Delete, edit.Add = []netipx.IPRange{netipx.RangeOfPrefix(p)}, elementsOf(within(members, p))
	}
	return edit
}

// covered reports whether p, or a prefix around it, is among the sorted ones.
func covered(sorted []netip.Prefix, p netip.Prefix) bool {
	for bits := p.Bits(); bits >= 0; bits-- {
		if _, found := slices.BinarySearchFunc(sorted, netip.PrefixFrom(p.Addr(), bits).Masked(), comparePrefixes); found {
			return true
		}
	}
	return false
}

// within returns those of the sorted prefixes that p covers.
func within(sorted []netip.Prefix, p netip.Prefix) []netip.Prefix {
	i, _ := slices.BinarySearchFunc(sorted, p, comparePrefixes)
	rest := sorted[i:]
	return rest[:sort.Search(len(rest), func(j int) bool { return !p.Contains(rest[j].Addr()) })]
}
