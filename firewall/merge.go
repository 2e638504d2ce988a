package firewall

import (
	"slices"
	"strconv"
)

// merged returns fewer steps that decide every packet alike. Steps that differ
// only in their ports or addresses share a set, and port forwards share a map.
func merged(steps []step) (out []step) {
	for len(steps) > 0 {
		run := steps[:max(commuting(steps), 1)]
		switch steps = steps[len(run):]; {
		case len(run) == 1:
		case run[0].rewrite.kind == dnat:
			run = joined(run, keyPorts)
		default:
			run = joined(joined(joined(run, keyPorts), keySource), keyDestination)
			slices.SortStableFunc(run, func(a, b step) int { return int(a.kind()) - int(b.kind()) })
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
	return s.Action != Continue && s.Raw == "" && s.RawMatch == "" && s.Over == Rate{} && s.OverConnections == 0
}

// joined makes one step of those that differ only in their ports, sources or destinations.
func joined(steps []step, k key) (out []step) {
	rest := func(i int) string {
		s := steps[i]
		if s.keys()&k == 0 {
			return strconv.Itoa(i)
		}
		s.set(k, step{Rule: Rule{Ports: Port(0)}})
		s.rewrite = rewrite{}
		return s.text()
	}
	for _, group := range groupBy(steps, rest) {
		s := group[0]
		if len(group) > 1 {
			if s.set(k, union(group, k)); s.rewrite.kind == dnat {
				s.forwards = group
			}
		}
		out = append(out, s)
	}
	return out
}

// set copies the ports, the source or the destination from another step.
func (s *step) set(k key, from step) {
	switch k {
	case keyPorts:
		s.Ports = from.Ports
	case keySource:
		s.Source = from.Source
	case keyDestination:
		s.Destination = from.Destination
	}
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
