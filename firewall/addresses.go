package firewall

import (
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"

	"go4.org/netipx"

	"github.com/nftward/nftward/internal/diag"
)

// Addresses is a condition on a packet's source or destination. The zero value
// matches any address. One that was made from no addresses matches none.
type Addresses struct {
	limited  bool // to prefixes, or to the set with the name
	prefixes []netip.Prefix
	name     string
	negated  bool
}

// InPrefixes matches the addresses in these prefixes. With none it matches nothing.
func InPrefixes(prefixes ...netip.Prefix) Addresses {
	return Addresses{limited: true, prefixes: append([]netip.Prefix{}, prefixes...)}
}

// InSet matches the addresses in a set. A nil or empty one matches nothing.
func InSet(set *netipx.IPSet) Addresses {
	if set == nil {
		return InPrefixes()
	}
	return InPrefixes(set.Prefixes()...)
}

// InNamedSet matches the addresses in one of [Ruleset.Sets].
func InNamedSet(name string) Addresses { return Addresses{limited: true, name: name} }

// Not matches what a does not, in both families.
func (a Addresses) Not() Addresses {
	a.negated = !a.negated
	return a
}

func (a Addresses) isAny() bool { return !a.limited && !a.negated }

func (a Addresses) leavesNothingOut() bool {
	return a.isAny() || a.negated && a.prefixes != nil && len(a.prefixes) == 0
}

func (a Addresses) isNamed() bool { return a.limited && a.prefixes == nil }

// isPlain reports whether a matches its prefixes and nothing else.
func (a Addresses) isPlain() bool { return a.prefixes != nil && !a.negated }

// or returns the condition that a released From or To stands for, if there is one.
func (a Addresses) or(prefixes []netip.Prefix) Addresses {
	if prefixes == nil {
		return a
	}
	return Addresses{limited: true, prefixes: prefixes}
}

func (a Addresses) hasPrefixOf(f Family) bool {
	return slices.ContainsFunc(a.prefixes, func(p netip.Prefix) bool { return f.Contains(canonical(p).Addr()) })
}

// appliesTo reports whether an address of the family can match.
func (a Addresses) appliesTo(f Family) bool {
	if !a.limited {
		return !a.negated
	}
	return !a.isPlain() || a.hasPrefixOf(f)
}

// match returns the nft text for "saddr" or "daddr", in a family that a applies to.
func (a Addresses) match(f Family, key string) string {
	operator := ""
	if a.negated {
		operator = "!= "
	}
	switch {
	case a.isNamed():
		return fmt.Sprintf("%v %s %s@%s", f, key, operator, kernelSetName(a.name))
	case a.hasPrefixOf(f):
		return fmt.Sprintf("%v %s %s%s", f, key, operator, value(prefixItems(a.prefixes, f)))
	}
	return ""
}

func (a Addresses) contains(addr netip.Addr, sets AddressSets) bool {
	inside := !a.limited || slices.ContainsFunc(a.prefixes, func(p netip.Prefix) bool { return canonical(p).Contains(addr) })
	if set := sets[a.name]; a.isNamed() && set != nil {
		inside = set.Contains(addr)
	}
	return inside != a.negated
}

// AddressSets are sets by name. A name has up to 64 letters, digits, - and _. A nil set is empty.
type AddressSets map[string]*netipx.IPSet

var plainName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]*$`)

const nameRemedy = "use up to 64 letters, digits, - and _"

func isPlainName(s string) bool { return len(s) <= 64 && plainName.MatchString(s) }

func kernelSetName(name string) string { return NamedSets.String() + "_" + name }

// render returns an interval set for each name and family.
func (sets AddressSets) render(table string) (all []Set, _ error) {
	for _, name := range slices.Sorted(maps.Keys(sets)) {
		if !isPlainName(name) {
			return nil, Problem{File: "Sets", Cause: diag.Quote(name) + " cannot name a set", Remedy: nameRemedy}
		}
		for _, f := range families() {
			all = append(all, Set{SetID{f, table, kernelSetName(name), true}, rangesOf(sets[name], f)})
		}
	}
	return all, nil
}

func rangesOf(set *netipx.IPSet, f Family) []netipx.IPRange {
	if set == nil {
		return nil
	}
	return slices.DeleteFunc(set.Ranges(), func(r netipx.IPRange) bool { return !f.Contains(r.From()) })
}
