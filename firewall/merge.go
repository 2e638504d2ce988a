package firewall

import (
	"fmt"
	"net/netip"
	"slices"
)

// merged returns fewer steps that decide every packet alike. Steps that differ
// only in their ports or addresses share a set, and port forwards share a map.
func merged(steps []step) (out []step) {
	for len(steps) > 0 {
		run := steps[:max(commuting(steps), 1)]
		switch steps = steps[len(run):]; {
		case len(run) == 1:
		case run[0].rewrite.kind == dnat:
			run = joined(run, joinForwards)
		default:
			run = joined(joined(joined(run, joinPorts), joinSources), joinDestinations)
			// Those that test the same fields make the cheapest guards.
			slices.SortStableFunc(run, func(a, b step) int { return int(a.keys()) - int(b.keys()) })
		}
		out = append(out, run...)
	}
	return out
}

// commuting returns how many of the first steps have no effect but their
// verdict, and can come in any order.
func commuting(steps []step) int {
	first, taken := &steps[0], map[Protocol]map[uint16]bool{TCP: {}, UDP: {}}
	for i := range steps {
		s := &steps[i]
		if !s.isPlain() || s.Counter || s.Log != "" || s.Action != first.Action || s.rewrite.kind != first.rewrite.kind {
			return i
		} else if s.rewrite.kind == noRewrite {
			continue
		}
		port, single := s.Ports.single()
		if s.rewrite.kind != dnat || !single || taken[s.Protocol] == nil && s.Protocol != 0 {
			return i
		}
		for protocol, ports := range taken {
			if s.Protocol == 0 || s.Protocol == protocol {
				if ports[port] {
					return i
				}
				ports[port] = true
			}
		}
	}
	return len(steps)
}

// isPlain reports whether the step ends the chain for all that its fields match.
func (s *step) isPlain() bool {
	return s.Action != Continue && s.Raw == "" && s.RawMatch == "" && s.Over == Rate{} && s.OverOpen == 0
}

// A join is a way to make one step of several.
type join struct {
	// blank takes out what the steps may differ in, and returns false if the step cannot be joined.
	blank func(*step) bool
	// fill puts that back from all of them.
	fill func(into *step, all []step)
}

var (
	joinPorts = join{
		func(s *step) bool {
			ok := !s.Ports.IsAll()
			s.Ports = Port(0)
			return ok
		},
		func(into *step, all []step) { into.Ports = portsOf(all, destinationPorts) },
	}
	joinForwards = join{
		func(s *step) bool {
			s.rewrite = rewrite{}
			return joinPorts.blank(s)
		},
		func(into *step, all []step) { into.Ports, into.forwards = portsOf(all, destinationPorts), all },
	}
	joinSources, joinDestinations = joinAddresses(source), joinAddresses(destination)
)

func joinAddresses(field func(*step) *Addresses) join {
	return join{
		func(s *step) bool {
			ok := field(s).isPlain()
			*field(s) = Addresses{}
			return ok
		},
		func(into *step, all []step) { *field(into) = addressesOf(all, field) },
	}
}

func source(s *step) *Addresses      { return &s.Source }
func destination(s *step) *Addresses { return &s.Destination }
func sourcePorts(s *step) Ports      { return s.SourcePorts }
func destinationPorts(s *step) Ports { return s.Ports }

func portsOf(steps []step, field func(*step) Ports) Ports {
	all := make([]Ports, len(steps))
	for i := range steps {
		all[i] = field(&steps[i])
	}
	return NoPorts().Union(all...)
}

func addressesOf(steps []step, field func(*step) *Addresses) Addresses {
	var all []netip.Prefix
	for i := range steps {
		all = append(all, field(&steps[i]).prefixes...)
	}
	return Prefixes(all...)
}

// joined makes one step of those whose text is the same once they are blanked.
func joined(steps []step, j join) []step {
	var groups [][]step
	byText := map[string]int{}
	for i, s := range steps {
		text := fmt.Sprint(i)
		if j.blank(&s) {
			text = s.text()
		}
		if _, seen := byText[text]; !seen {
			byText[text], groups = len(groups), append(groups, nil)
		}
		groups[byText[text]] = append(groups[byText[text]], steps[i])
	}
	out := make([]step, len(groups))
	for i, group := range groups {
		if out[i] = group[0]; len(group) > 1 {
			j.fill(&out[i], group)
		}
	}
	return out
}

// text returns all that the step renders as.
func (s *step) text() (text string) {
	for _, f := range families() {
		if s.appliesTo(f) {
			text += s.statements(chain{family: f}, "")
		}
	}
	return text
}
