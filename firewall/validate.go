package firewall

import (
	"cmp"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/hostbits"
)

// maxNote is the kernel's limit on a log prefix, less our space. Comments may
// be about as long.
const maxNote = 126

var (
	identifier    = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_.-]*$`)
	interfaceName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.@+-]{0,14}\*?$`)
	userName      = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,31}$`)
)

const noteRemedy = `use up to 126 bytes of printable text without " \ or $`

// A fault is what is wrong with a value. The zero value is nothing, so cmp.Or finds the first.
type fault struct{ cause, remedy string }

func (f fault) at(value string) error { return f.in(Origin{}, value) }

// in returns the fault as an error in a value, which may have an origin.
func (f fault) in(origin Origin, value string) error {
	if f == (fault{}) {
		return nil
	}
	origin.File = cmp.Or(origin.File, value)
	return origin.problem(f.cause, f.remedy)
}

func (rs *Ruleset) checkRules(s Section) error {
	rules := rs.rules(s)
	for i := range rules {
		if f := rs.ruleFault(&rules[i], s); f != (fault{}) {
			origin := rules[i].origin(s, i)
			if value := goValue(s.field(), i); rules[i].Origin.File == "" && origin.File != value {
				f.cause += " (" + value + ")"
			}
			return f.in(origin, "")
		}
	}
	return nil
}

// ruleFault says what is wrong with a rule in a section, if anything.
func (rs *Ruleset) ruleFault(r *Rule, s Section) fault {
	switch {
	case r.Family > IPv6 || r.Action > Continue || r.State >= StateInvalid<<1:
		return fault{"the rule has an unknown Family, State or Action", "use the package's constants"}
	case r.Raw != "":
		return fault{}
	case r.Action == 0:
		return fault{"the rule has no Action", "set Accept, Drop, Reject or Continue"}
	case r.LogRate != Rate{} && r.Log == "":
		return fault{"LogRate has no Log to limit", "set Log"}
	case r.User != "" && s != Outgoing:
		return fault{"only outgoing packets have a User", "move the rule to Outgoing"}
	}
	return cmp.Or(r.protocolFault(), r.Over.fault(), r.LogRate.fault(), rs.placeFault(r, s), r.addressFault(),
		rs.addressesFault(r.Source, r.Action), rs.addressesFault(r.Destination, r.Action), r.textFault())
}

func (r *Rule) protocolFault() fault {
	switch {
	case r.Protocol == ICMP && r.namesPorts():
		return fault{"ICMP has no ports", "use ICMPTypes"}
	case !r.Protocol.hasPorts() && r.namesPorts():
		return fault{"protocol " + r.Protocol.String() + " has no ports", "leave them out"}
	case r.ICMPTypes != nil && (len(r.ICMPTypes) == 0 || r.Protocol != ICMP || r.Family == 0):
		return fault{"ICMPTypes needs a type, Protocol ICMP and a Family", "write one rule for each family, since their numbers differ"}
	}
	return fault{}
}

func (r Rate) fault() fault {
	if r != (Rate{}) && (r.Count == 0 || r.unit() == "") {
		return fault{"the rate is incomplete", "give a Count, and a second, minute, hour or 24 hours as Per"}
	}
	return fault{}
}

// placeFault checks the zones and the interface.
func (rs *Ruleset) placeFault(r *Rule, s Section) fault {
	beside := r.FromZone
	if s == Outgoing {
		beside = r.ToZone
	}
	switch {
	case s == Forwarding && len(rs.Zones) == 0:
		return fault{"there are no zones to forward between", "add Zones"}
	case s == Outgoing && r.FromZone != "":
		return fault{"an outgoing packet has no FromZone", "use ToZone, or move the rule to Forwarding"}
	case s != Outgoing && s != Forwarding && r.ToZone != "":
		return fault{"a packet for the host has no ToZone", "move the rule to Forwarding"}
	case r.Interface != "" && beside != "":
		return fault{"both a zone and an Interface are given", "leave one out"}
	case r.Interface != "" && !interfaceName.MatchString(r.Interface):
		return interfaceFault(r.Interface)
	}
	return cmp.Or(rs.zoneFault("FromZone", r.FromZone), rs.zoneFault("ToZone", r.ToZone))
}

func interfaceFault(name string) fault {
	if !interfaceName.MatchString(name) {
		return fault{diag.Quote(name) + " cannot name an interface", "use up to 15 letters, digits and _ . @ + -"}
	}
	return fault{}
}

// addressFault checks From, To and FromSet.
func (r *Rule) addressFault() fault {
	from, to := Addresses{}.or(r.From), Addresses{}.or(r.To)
	applies := func(f Family) bool { return (r.Family == 0 || r.Family == f) && from.appliesTo(f) && to.appliesTo(f) }
	switch f := cmp.Or(prefixFault(r.From, r.Action), prefixFault(r.To, r.Action)); {
	case r.From != nil && len(r.From) == 0, r.To != nil && len(r.To) == 0:
		return fault{"the rule's address list is empty", "use Source or Destination, where that matches nothing"}
	case f != fault{}:
		return f
	case r.From != nil && !r.Source.isAny(), r.To != nil && !r.Destination.isAny():
		return fault{"the rule has both From and Source, or both To and Destination", "leave one out"}
	case r.FromSet != "" && r.Family == 0:
		return fault{"FromSet needs a Family", "start from List.Matches, or use InNamedSet as the Source"}
	case !applies(IPv4) && !applies(IPv6):
		return fault{"the rule's Family, From and To have no family in common", "give them addresses of the same family"}
	}
	return fault{}
}

func (rs *Ruleset) addressesFault(a Addresses, action Action) fault {
	if _, known := rs.Sets[a.name]; a.isNamed() && (!known || !isPlainName(a.name)) {
		return fault{diag.Quote(a.name) + " names no set", "add it to Sets, or correct the name"}
	}
	if a.negated && (action == Drop || action == Reject) {
		action = Accept // what it leaves out is let through
	}
	return prefixFault(a.prefixes, action)
}

func prefixFault(prefixes []netip.Prefix, action Action) fault {
	for _, prefix := range prefixes {
		if !prefix.IsValid() {
			return fault{"the rule has an invalid prefix", "check the error from parsing it"}
		} else if verdict, p := hostbits.Check(prefix); verdict == hostbits.Mistyped && action == Accept {
			return fault{p.Cause, p.Remedy}
		}
	}
	return fault{}
}

func (r *Rule) textFault() fault {
	switch {
	case r.FromSet != "" && !isIdentifier(r.FromSet):
		return fault{diag.Quote(r.FromSet) + " cannot name a set", "start from List.Matches"}
	case r.User != "" && !userName.MatchString(r.User):
		return fault{diag.Quote(r.User) + " cannot name a user", "use the user's number"}
	case !quotable(r.Log):
		return fault{diag.Quote(r.Log) + " cannot be a log prefix", noteRemedy}
	case !quotable(r.Comment):
		return fault{diag.Quote(r.Comment) + " cannot be a comment", noteRemedy}
	}
	return fault{}
}

// isIdentifier leaves the length out of the regexp, where it would slow the start
// of every program.
func isIdentifier(s string) bool { return len(s) <= 255 && identifier.MatchString(s) }

// quotable reports whether s stays text between nft's quotes, which have no
// escapes and inside which $ may name a variable.
func quotable(s string) bool {
	return len(s) <= maxNote && utf8.ValidString(s) && !strings.ContainsAny(s, `"\$`) &&
		!strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsPrint(r) })
}

func isWildcard(pattern string) bool { return strings.HasSuffix(pattern, "*") }

// interfaceMatches reports whether name fits a pattern that may end in *.
func interfaceMatches(pattern, name string) bool {
	stem, wild := strings.CutSuffix(pattern, "*")
	return name == stem || wild && strings.HasPrefix(name, stem)
}

func anyInterfaceMatches(patterns []string, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool { return interfaceMatches(pattern, name) })
}
