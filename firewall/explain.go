package firewall

import (
	"net/netip"
	"slices"
)

// A Connection is a new connection to the host, or through it. A rule that asks
// what it does not say is uncertain. Locate in package install fills it in from the kernel.
type Connection struct {
	From netip.Addr
	// Port is the destination port. Zero stands for one that no rule names.
	Port      uint16
	Protocol  Protocol   // zero means TCP; ICMP means a ping
	To        netip.Addr // the destination, if known
	Interface string     // where it arrives, if known

	// SourcePort may be zero for an unknown one from 1024 up.
	SourcePort uint16 `json:",omitzero"`
	// ForOtherHost means that To is not one of the host's addresses.
	ForOtherHost bool `json:",omitzero"`
	// ToInterface is the interface that has To or leads to it, if known.
	ToInterface string `json:",omitzero"`
	// ReturnInterface is the one that leads to From, or "(none)". Empty means Interface.
	ReturnInterface string `json:",omitzero"`
	// ForwardingOff means that the kernel forwards nothing in the connection's family.
	ForwardingOff bool `json:",omitzero"`
	// OtherTables is other programs' tables, as "nft list" prints them.
	OtherTables string `json:",omitzero"`
}

// A Decision says what the firewall does with a connection, and why.
type Decision struct {
	// Action is Accept, Drop or Reject. It is zero if no rule decides and the
	// template's policy cannot be told.
	Action Action `json:"action,omitzero"`
	// Section has the deciding rule. It is zero if the template decides, or a reverse-path check.
	Section Section `json:"section,omitzero"`
	// Origin is that of the list entry, the rule, the port forward or the policy.
	Origin Origin `json:"origin,omitzero"`
	// Policy means that the policy of one of the template's chains decides.
	Policy bool `json:"policy,omitempty"`
	// Uncertain lists what may decide otherwise: raw text of unknown effect, rules that
	// ask what the Connection does not say, NAT and included files in the template,
	// and other programs' chains.
	Uncertain []Origin `json:"uncertain,omitempty"`

	// Forwarded means that the connection is for another host, also by a port forward.
	Forwarded bool `json:"forwarded,omitempty"`
	// NAT is what became of its addresses, as far as it got.
	NAT Translation `json:"nat,omitzero"`
}

// A Translation is what changes in a connection's addresses. What stays is zero.
type Translation struct {
	// Origin is that of the [PortForward] or [Redirect], and To and Port are what it gives.
	Origin Origin     `json:"origin,omitzero"`
	To     netip.Addr `json:"to,omitzero"`
	Port   uint16     `json:"port,omitzero"`
	// From is the source that a [SourceNAT] gives. With Masquerade it is the router's own.
	From       netip.Addr `json:"from,omitzero"`
	Masquerade bool       `json:"masquerade,omitempty"`
}

// Explain follows the first packet of a connection through the template and the
// rules, as the kernel would. It assumes that the source keeps within every limit.
func (rs *Ruleset) Explain(c Connection) Decision { return rs.model(c.OtherTables).explain(c) }

// PortGroups returns the ports on which c would not fare as on port zero, in
// groups that [Ruleset.Explain] treats alike, lowest first. It ignores c.Port.
func (rs *Ruleset) PortGroups(c Connection) []Ports {
	m := rs.model(c.OtherTables)
	edges := m.portEdges()
	c.Port = 0
	groups, decisions := []Ports{{}}, []Decision{m.explain(c)}
	for i, first := range edges[:len(edges)-1] {
		c.Port = uint16(first)
		d, ports := m.explain(c), PortRange(c.Port, uint16(edges[i+1]-1))
		if known := slices.IndexFunc(decisions, d.equal); known >= 0 {
			groups[known] = groups[known].Union(ports)
		} else {
			groups, decisions = append(groups, ports), append(decisions, d)
		}
	}
	return groups[1:]
}

// portEdges returns where a range of some rule begins or ends. Only there can a decision change.
func (m *model) portEdges() []int {
	edges := []int{1, 1 << 16}
	add := func(ports Ports) {
		for first, last := range ports.Ranges() {
			edges = append(edges, max(int(first), 1), int(last)+1)
		}
	}
	for _, steps := range m.steps {
		for i := range steps {
			add(steps[i].Ports)
		}
	}
	for _, c := range m.chains {
		for _, r := range c.rules {
			words := slices.DeleteFunc(slices.Clone(r.words), func(w string) bool { return w == "!=" || w == "==" })
			for _, item := range items(after(words, "dport")) {
				ports, _ := ParsePorts(item) // what cannot be read is uncertain on every port
				add(ports)
			}
		}
	}
	slices.Sort(edges)
	return slices.Compact(edges)
}

func (d Decision) equal(e Decision) bool {
	return d.Action == e.Action && d.Section == e.Section && d.Origin == e.Origin && slices.Equal(d.Uncertain, e.Uncertain) &&
		d.Forwarded == e.Forwarded && d.NAT == e.NAT
}
