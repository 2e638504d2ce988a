package firewall

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"slices"
)

// A step is a rule of one of the generated chains: a [Rule], or what a zone or a
// translation comes to. Rendering and explaining both start from steps.
type step struct {
	// Rule has From and To as Source and Destination.
	Rule
	in, out    []string // interfaces; nil means any
	target     target
	translated bool // matches only connections whose destination was rewritten

	// One of these may stand in place of the Action.
	rewrite  rewrite
	forwards []step // single ports, for one map
	jump     string // a whole verdict, such as "goto incoming_part_2"

	value   string // the Go value, such as "Incoming[2]"
	origin  Origin // the rule's, or else a name for the value
	implied bool   // nobody wrote it as a rule, so it draws no notes
	number  int    // its place in the chain, from 1
	counter string // the name of its counter, if it has one of its own
}

// A target is the kind of destination that a step is for.
type target uint8

const (
	anywhere  target = iota
	thisHost         // one of the host's addresses
	otherSide        // one that is not on the interface where the packet arrives
)

func goValue(field string, index int) string { return fmt.Sprintf("%s[%d]", field, index) }

func (rs *Ruleset) newStep(r Rule, s Section, value string) step {
	st := step{Rule: r, value: value, origin: r.Origin}
	st.origin.File = cmp.Or(r.Origin.File, value)
	st.Source, st.Destination, st.From, st.To = r.Source.or(r.From), r.Destination.or(r.To), nil, nil
	if s == Outgoing {
		st.out = rs.interfaces(r.ToZone, r.Interface)
	} else {
		st.in, st.out = rs.interfaces(r.FromZone, r.Interface), rs.interfaces(r.ToZone, "")
	}
	return st
}

func (rs *Ruleset) implied(r Rule, value string) step {
	s := rs.newStep(r, Forwarding, value)
	s.implied = true
	return s
}

// sectionSteps returns the steps of a section's chain.
func (rs *Ruleset) sectionSteps(s Section) []step {
	rules := rs.rules(s)
	steps := make([]step, len(rules))
	for i, r := range rules {
		steps[i] = rs.newStep(r, s, goValue(s.field(), i))
		steps[i].origin = r.origin(s, i)
	}
	switch s {
	case Incoming:
		return slices.Concat(steps, rs.redirectsLetIn(), rs.hostPolicies())
	case Forwarding:
		return slices.Concat(steps, rs.forwardsLetThrough(), rs.zonePolicies())
	}
	return steps
}

func (r *Rule) origin(s Section, index int) Origin {
	if s == Forwarding && r.Origin.File == "" {
		return Origin{File: goValue(s.field(), index)}
	}
	return r.Origin.or(s, "rule", index)
}

// appliesTo reports whether the step can match a packet of the family.
func (s *step) appliesTo(f Family) bool {
	return (s.Family == 0 || s.Family == f) && s.Source.appliesTo(f) && s.Destination.appliesTo(f) &&
		!s.Ports.IsNone() && !s.SourcePorts.IsNone()
}

// matchesNothing is true of a step with an empty condition. What raw text matches is unknown.
func (s *step) matchesNothing() bool { return s.Raw == "" && !s.appliesTo(IPv4) && !s.appliesTo(IPv6) }

// nameCounters names each counter after what its rule says, so that it keeps
// its name while other rules come and go. The steps of one value share one, and
// it returns the first of each.
func nameCounters(chain string, steps []step) (owners []*step) {
	byValue, repeats := map[string]string{}, map[[sha256.Size]byte]int{}
	for i := range steps {
		s := &steps[i]
		if !s.Counter || s.Raw != "" {
			continue
		}
		if byValue[s.value] == "" {
			rule := s.Rule
			rule.Origin = Origin{}
			content, _ := json.Marshal(rule) // a valid rule has nothing that can fail
			sum := sha256.Sum256(fmt.Append(content, s.target, s.rewrite.statement()))
			repeats[sum]++
			byValue[s.value] = fmt.Sprintf("%s_%x_%d", chain, sum[:8], repeats[sum])
			owners = append(owners, s)
		}
		s.counter = byValue[s.value]
	}
	return owners
}
