package firewall

import (
	"fmt"

	"github.com/nftward/nftward/internal/diag"
)

// A Problem is one thing wrong with an input: File, Line, Cause and Remedy.
type Problem = diag.Problem

// Problems is a list of [Problem] values, such as the notes on a ruleset.
type Problems = diag.Problems

// A Ruleset is a whole firewall, for a host or a router. The zero value lets in
// nothing but replies, and lets out everything. It can be stored as JSON: see [ReadRuleset].
type Ruleset struct {
	// JSONVersion holds nothing. It puts the format's version in JSON, and refuses a newer one.
	JSONVersion jsonVersion `json:"version"`

	// Template is left zero with Zones, which have their own.
	Template  Template
	Whitelist List
	Blacknets List
	Blacklist List
	Incoming  []Rule
	Outgoing  []Rule

	// Sets are what rules refer to by [InNamedSet]. Their addresses change without a reload of the rules.
	Sets AddressSets `json:",omitzero"`

	// Zones make the host a router, which forwards only what a rule, a port
	// forward or a policy lets through, in that order.
	Zones []Zone `json:",omitzero"`
	// Forwarding rules see a connection's own source, and its destination after a port forward.
	Forwarding []Rule `json:",omitzero"`
	// The first port forward that matches applies, or else the first redirect.
	// Both also work without Zones.
	PortForwards []PortForward `json:",omitzero"`
	Redirects    []Redirect    `json:",omitzero"`
	SourceNAT    []SourceNAT   `json:",omitzero"`
}

// A Section is a part of a ruleset: a chain that it fills, or its named sets.
type Section uint8

// The sections. The first four are in the order in which a packet for the host meets them.
const (
	Whitelist Section = iota + 1
	Blacknets
	Blacklist
	// Incoming is rendered together with the zones and all that is forwarded or translated.
	Incoming
	Outgoing
	// NamedSets is [Ruleset.Sets]. It can be rendered and loaded by itself, like a list.
	NamedSets
	// Forwarding decides for other hosts. It is rendered as part of Incoming.
	Forwarding
)

// Sections returns the five sections that every ruleset has, in order.
func Sections() []Section { return []Section{Whitelist, Blacknets, Blacklist, Incoming, Outgoing} }

// String returns the name of the section's chain and files, such as "whitelist".
func (s Section) String() string {
	return nameOf(s, "", "whitelist", "blacknets", "blacklist", "incoming", "outgoing", "named", "forwarding")
}

// field returns where a Ruleset has the section's rules.
func (s Section) field() string {
	return nameOf(s, "", "Whitelist.Rules", "Blacknets.Rules", "Blacklist.Rules", "Incoming", "Outgoing", "", "Forwarding")
}

// MarshalText returns [Section.String].
func (s Section) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// IsList reports whether the section is a [List].
func (s Section) IsList() bool { return s == Whitelist || s == Blacknets || s == Blacklist }

// hasSets reports whether the section's [Part] has sets: it is a list, or [NamedSets].
func (s Section) hasSets() bool { return s.IsList() || s == NamedSets }

// List returns the list for a section, or nil if it is none.
func (rs *Ruleset) List(s Section) *List {
	switch s {
	case Whitelist:
		return &rs.Whitelist
	case Blacknets:
		return &rs.Blacknets
	case Blacklist:
		return &rs.Blacklist
	}
	return nil
}

// rules returns a section's own rules.
func (rs *Ruleset) rules(s Section) []Rule {
	switch {
	case s == Incoming:
		return rs.Incoming
	case s == Outgoing:
		return rs.Outgoing
	case s == Forwarding:
		return rs.Forwarding
	case s.IsList():
		return rs.List(s).rules(s)
	}
	return nil
}

// An Origin is the place in a user's files that a rule or an entry came from.
// It may be left empty.
type Origin struct {
	File   string `json:"file,omitempty"`
	Line   int    `json:"line,omitempty"`   // from 1; 0 means the whole file
	Script string `json:"script,omitempty"` // the script that wrote the rule, if any
}

// String returns "file:line (script)", safe to print on a terminal.
func (o Origin) String() string {
	s := o.File
	if o.Line > 0 {
		s = fmt.Sprintf("%s:%d", s, o.Line)
	}
	if o.Script != "" {
		s += " (" + o.Script + ")"
	}
	return diag.Escape(s)
}

// or names a value that was built in Go by its place in the ruleset.
func (o Origin) or(s Section, kind string, index int) Origin {
	if o.File == "" {
		o.File = fmt.Sprintf("%s %s %d", s, kind, index+1)
	}
	return o
}

func (o Origin) problem(cause, remedy string) Problem {
	return Problem{File: o.File, Line: o.Line, Cause: cause, Remedy: remedy}
}

// nameOf returns the name of an enumeration's value.
func nameOf[T ~uint8](value T, names ...string) string {
	if int(value) < len(names) {
		return names[value]
	}
	return fmt.Sprintf("unknown(%d)", uint8(value))
}
