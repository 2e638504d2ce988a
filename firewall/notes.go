package firewall

import (
	"slices"

	"go4.org/netipx"
)

// maxNotes bounds the notes on one chain, as when its first rule hides all others.
const maxNotes = 100

// notesOn returns what is probably a mistake among a chain's steps.
func notesOn(steps []step) (notes Problems) {
	scopes := make([]scope, len(steps))
	for i := 0; i < len(steps) && len(notes) < maxNotes; i++ {
		s := &steps[i]
		scopes[i] = scope{s, spanOf(s.Source), spanOf(s.Destination)}
		if s.implied || s.Raw != "" || s.matchesNothing() {
			continue
		}
		if s.acceptsEverything() && !s.Unconditional {
			notes = append(notes, s.origin.problem(s.name()+" has no condition, so it accepts everything", "add one, or set Unconditional if you mean it"))
		}
		for _, earlier := range scopes[:i] {
			// A limit has two steps, of which the second speaks for both.
			if earlier.covers(&scopes[i]) && (i+1 == len(steps) || steps[i+1].value != s.value) {
				notes = append(notes, s.origin.problem(s.name()+" never applies, since "+earlier.reference()+" comes first and takes all that it would", "move it up, or remove it"))
				break
			}
		}
	}
	return notes
}

// name is for a message that begins with the step's origin.
func (s *step) name() string {
	if s.Origin.File != "" || s.origin.File == s.value {
		return "it"
	}
	return s.value
}

func (s *step) reference() string {
	if s.Origin.File != "" {
		return s.Origin.String()
	}
	return s.value
}

func (s *step) acceptsEverything() bool {
	return s.Action == Accept && s.isPlain() && s.rewrite.kind == noRewrite && s.Family == 0 && s.Protocol == 0 &&
		!s.namesPorts() && s.Source.leavesNothingOut() && s.Destination.leavesNothingOut() && s.FromSet == "" &&
		s.in == nil && s.out == nil && s.User == "" && s.State == 0
}

// A scope is a step with its addresses in a form that compares quickly.
type scope struct {
	*step
	from, to addressSpan
}

type addressSpan struct {
	Addresses
	set    *netipx.IPSet // nil for a named set, whose content may change
	ranges []netipx.IPRange
}

func spanOf(a Addresses) addressSpan {
	if a.isNamed() || a.isAny() {
		return addressSpan{Addresses: a}
	}
	var b netipx.IPSetBuilder
	for _, p := range a.prefixes {
		b.AddPrefix(canonical(p))
	}
	if a.limited && a.negated {
		b.Complement()
	}
	set, _ := b.IPSet() // the prefixes have been checked
	return addressSpan{a, set, set.Ranges()}
}

func (a *addressSpan) covers(b *addressSpan) bool {
	if a.set != nil && b.set != nil {
		return !slices.ContainsFunc(b.ranges, func(r netipx.IPRange) bool { return !a.set.ContainsRange(r) })
	}
	return a.isAny() || a.isNamed() && a.name == b.name && a.negated == b.negated
}

// covers reports whether a ends the chain for every packet that b matches.
func (a *scope) covers(b *scope) bool {
	return a.Ports.covers(b.Ports) && a.from.covers(&b.from) && a.to.covers(&b.to) && a.SourcePorts.covers(b.SourcePorts) &&
		a.isPlain() && (a.Family == 0 || a.Family == b.Family) &&
		(a.Protocol == b.Protocol || a.Protocol == 0 && (!a.namesPorts() || b.Protocol == TCP || b.Protocol == UDP)) &&
		(a.ICMPTypes == nil || b.ICMPTypes != nil && !slices.ContainsFunc(b.ICMPTypes, func(t uint8) bool { return !slices.Contains(a.ICMPTypes, t) })) &&
		interfacesCover(a.in, b.in) && interfacesCover(a.out, b.out) &&
		(a.State == 0 || b.State != 0 && b.State&^a.State == 0) &&
		(a.FromSet == "" || a.FromSet == b.FromSet) && (a.User == "" || a.User == b.User) &&
		(a.target == anywhere || a.target == b.target) && (!a.translated || b.translated)
}

func interfacesCover(patterns, names []string) bool {
	return patterns == nil || names != nil && !slices.ContainsFunc(names, func(name string) bool { return !anyInterfaceMatches(patterns, name) })
}
