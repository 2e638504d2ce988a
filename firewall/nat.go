package firewall

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// A PortForward sends IPv4 connections for the host on to another host, and lets
// them through unless a list or a rule in [Ruleset.Forwarding] stops them.
type PortForward struct {
	// FromZone or else Interface is where they arrive. With zones, one is required.
	FromZone  string `json:",omitzero"`
	Interface string `json:",omitzero"`
	// Source limits who may connect, and Destination to which of the host's addresses.
	Source      Addresses `json:",omitzero"`
	Destination Addresses `json:",omitzero"`
	// Protocol is zero for TCP and UDP, which need Ports. One without ports, such as ESP, goes whole.
	Protocol Protocol `json:",omitzero"`
	Ports    Ports

	// To is the other host, and ToPort its port. Zero keeps the port.
	To     netip.Addr
	ToPort uint16 `json:",omitzero"`
	// ToZone is where To is. With zones it is required.
	ToZone string `json:",omitzero"`
	// Hairpin names inner zones whose hosts may also connect, to an address that the
	// router has on another interface than theirs. Source and DropOver do not apply to them.
	Hairpin []string `json:",omitzero"`

	// DropOver drops the new connections that exceed it, as [Rule.Over] counts them.
	DropOver Rate `json:",omitzero"`
	// Counter counts the first packet of each connection.
	Counter bool   `json:",omitzero"`
	Origin  Origin `json:",omitzero"`
}

// A Redirect sends IPv4 connections to another port of the host, and lets them
// in unless a list or a rule in [Ruleset.Incoming] stops them. The service must
// listen on the first address of the interface where they arrive.
//
// The fields that [PortForward] has too mean the same here.
type Redirect struct {
	FromZone    string    `json:",omitzero"`
	Interface   string    `json:",omitzero"`
	Source      Addresses `json:",omitzero"`
	Destination Addresses `json:",omitzero"`
	Protocol    Protocol  `json:",omitzero"`
	Ports       Ports
	// Intercept also takes connections to other hosts, as for a captive portal.
	Intercept bool `json:",omitzero"`

	ToPort uint16

	DropOver Rate   `json:",omitzero"`
	Counter  bool   `json:",omitzero"`
	Origin   Origin `json:",omitzero"`
}

// A SourceNAT gives forwarded IPv4 connections a fixed source address. It comes
// before [Zone.Masquerade], and lets nothing through by itself.
type SourceNAT struct {
	// FromZone may be empty for any. ToZone is required.
	FromZone    string `json:",omitzero"`
	ToZone      string
	Source      Addresses `json:",omitzero"`
	Destination Addresses `json:",omitzero"`
	// As is the new source. Replies to it must reach the router.
	As     netip.Addr
	Origin Origin `json:",omitzero"`
}

// The chains that translate addresses, in the IPv4 table.
const (
	destinationChain = "port_forwards"
	sourceChain      = "source_nat"
)

// A rewrite is what a step does to a connection's addresses.
type rewrite struct {
	kind rewriteKind
	addr netip.Addr
	port uint16 // zero keeps it
	zone string // that addr is in
}

type rewriteKind uint8

const (
	noRewrite rewriteKind = iota
	dnat
	redirect
	snat
	masquerade
)

func (r rewrite) statement() string {
	port := ""
	if r.port != 0 {
		port = fmt.Sprintf(":%d", r.port)
	}
	return nameOf(r.kind, "", "dnat to "+r.addr.String()+port, "redirect to "+port, "snat to "+r.addr.String(), "masquerade")
}

// mapStatement forwards each of several single ports to its own address and port.
func mapStatement(forwards []step) string {
	items := make([]string, len(forwards))
	for i, s := range forwards {
		port, _ := s.Ports.single()
		items[i] = fmt.Sprintf("%d : %v . %d", port, s.rewrite.addr, cmp.Or(s.rewrite.port, port))
	}
	return "dnat ip addr . port to th dport map { " + strings.Join(items, ", ") + " }"
}

// match returns the forward's conditions as a rule.
func (p *PortForward) match() Rule {
	return Rule{
		Family: IPv4, FromZone: p.FromZone, Interface: p.Interface, Source: p.Source, Destination: p.Destination,
		Protocol: p.Protocol, Ports: p.Ports, Action: Accept, Counter: p.Counter, Origin: p.Origin,
	}
}

// forward returns the fields that the two types share.
func (r *Redirect) forward() PortForward {
	return PortForward{
		FromZone: r.FromZone, Interface: r.Interface, Source: r.Source, Destination: r.Destination,
		Protocol: r.Protocol, Ports: r.Ports, ToPort: r.ToPort, DropOver: r.DropOver, Counter: r.Counter, Origin: r.Origin,
	}
}

// destinationSteps returns the steps of [destinationChain].
func (rs *Ruleset) destinationSteps() (steps []step) {
	add := func(p *PortForward, value string, target target, r rewrite) step {
		s := rs.newStep(p.match(), Incoming, value)
		s.target = target
		if p.DropOver != (Rate{}) {
			over := s
			over.Over, over.Action, over.Counter = p.DropOver, Drop, false
			steps = append(steps, over)
		}
		s.rewrite = r
		steps = append(steps, s)
		return s
	}
	var hairpins []step
	for i := range rs.PortForwards {
		p := &rs.PortForwards[i]
		s := add(p, goValue("PortForwards", i), thisHost, rewrite{dnat, p.To.Unmap(), p.ToPort, p.ToZone})
		for _, zone := range p.Hairpin {
			s.FromZone, s.in, s.Source, s.target, s.implied = zone, rs.interfaces(zone, ""), Addresses{}, otherSide, true
			hairpins = append(hairpins, s)
		}
	}
	// Those of one zone can share a map.
	slices.SortStableFunc(hairpins, func(a, b step) int { return strings.Compare(a.FromZone, b.FromZone) })
	steps = append(steps, hairpins...)
	for i, r := range rs.Redirects {
		target := thisHost
		if r.Intercept {
			target = anywhere
		}
		add(new(r.forward()), goValue("Redirects", i), target, rewrite{kind: redirect, port: r.ToPort})
	}
	return steps
}

// sourceSteps returns the steps of [sourceChain].
func (rs *Ruleset) sourceSteps() (steps []step) {
	// The server would answer a neighbour directly, which would not know the answer.
	for _, z := range rs.Zones {
		turnsBack := func(p PortForward) bool {
			return p.ToZone == z.Name && (p.FromZone == z.Name || slices.Contains(p.Hairpin, z.Name))
		}
		if i := slices.IndexFunc(rs.PortForwards, turnsBack); i >= 0 {
			s := rs.implied(Rule{Family: IPv4, FromZone: z.Name, ToZone: z.Name, Action: Accept}, goValue("PortForwards", i))
			s.translated, s.rewrite.kind = true, masquerade
			steps = append(steps, s)
		}
	}
	for i, n := range rs.SourceNAT {
		s := rs.newStep(n.match(), Forwarding, goValue("SourceNAT", i))
		s.rewrite = rewrite{kind: snat, addr: n.As.Unmap()}
		steps = append(steps, s)
	}
	for i, z := range rs.Zones {
		if z.Masquerade {
			s := rs.implied(Rule{Family: IPv4, ToZone: z.Name, Action: Accept}, goValue("Zones", i)+".Masquerade")
			s.rewrite.kind = masquerade
			steps = append(steps, s)
		}
	}
	return steps
}

func (n *SourceNAT) match() Rule {
	return Rule{Family: IPv4, FromZone: n.FromZone, ToZone: n.ToZone, Source: n.Source, Destination: n.Destination, Action: Accept, Origin: n.Origin}
}

// forwardsLetThrough returns the steps of the chain forwarding that accept forwarded ports.
func (rs *Ruleset) forwardsLetThrough() (steps []step) {
	for _, z := range rs.Zones {
		if slices.ContainsFunc(rs.PortForwards, func(p PortForward) bool { return p.ToZone == z.Name }) {
			s := rs.implied(Rule{Family: IPv4, ToZone: z.Name, Action: Accept}, "PortForwards")
			s.translated = true
			steps = append(steps, s)
		}
	}
	return steps
}

// redirectsLetIn returns the steps of the chain incoming that accept redirected connections.
func (rs *Ruleset) redirectsLetIn() (steps []step) {
	for i, r := range rs.Redirects {
		match := new(r.forward()).match()
		match.Ports, match.Counter, match.Origin = Port(r.ToPort), false, Origin{File: r.Origin.File}
		direct := rs.implied(match, goValue("Redirects", i))
		redirected := direct
		redirected.translated, redirected.Destination = true, Addresses{}
		// The kernel does not mark a connection that already had the address and the port.
		if steps = append(steps, redirected); r.Ports.Contains(r.ToPort) {
			steps = append(steps, direct)
		}
	}
	return steps
}

// writeNATChains declares the chains that translate, and has the lists cover what they do.
func (rs *Ruleset) writeNATChains(file *File, t Template) {
	write := func(value, name, hook string, rules ...string) {
		c := chain{IPv4, t.Table(), name}
		text := []byte(c.declaration(hook))
		for _, rule := range rules {
			text = fmt.Appendf(text, "add rule %v %s\n", c, rule)
		}
		file.write(Origin{File: value}, text)
	}
	if len(rs.PortForwards)+len(rs.Redirects) > 0 {
		write("PortForwards", destinationChain, "type nat hook prerouting priority dstnat")
	}
	if len(rs.sourceSteps()) > 0 {
		write("SourceNAT", sourceChain, "type nat hook postrouting priority srcnat", "fib saddr type local return")
	}
	// A ban may name the port that the offender sees, which later chains no longer do.
	if jumps := jumpsTo(t, rs.outerPortMatches(), Whitelist, Blacklist); jumps != nil {
		exempt := []string{`iif "lo" accept`, "ct direction reply accept"}
		for _, z := range rs.Zones {
			for _, match := range interfaceMatchesOf("iifname", z.Interfaces) {
				if z.SkipLists {
					exempt = append(exempt, match+" accept")
				}
			}
		}
		write("PortForwards", "outer_port_bans", "type filter hook prerouting priority dstnat - 10", slices.Concat(exempt, jumps)...)
	}
	// A template may know nothing of forwarding, and let banned addresses through.
	if len(rs.PortForwards) > 0 && len(rs.Zones) == 0 {
		var targets []netip.Prefix
		for _, p := range rs.PortForwards {
			targets = append(targets, netip.PrefixFrom(p.To.Unmap(), 32))
		}
		match := "ct status dnat ct direction original " + InPrefixes(targets...).match(IPv4, "daddr")
		write("PortForwards", "port_forward_lists", "type filter hook forward priority filter - 1", jumpsTo(t, []string{match}, Whitelist, Blacknets, Blacklist)...)
	}
}

// jumpsTo returns a rule for each match and each of the lists that the template has.
func jumpsTo(t Template, matches []string, lists ...Section) (rules []string) {
	for _, match := range matches {
		for _, s := range lists {
			if t.Includes(s) {
				rules = append(rules, match+" jump "+s.String())
			}
		}
	}
	return rules
}

// outerPortMatches returns matches for the packets whose port may be about to change.
func (rs *Ruleset) outerPortMatches() (matches []string) {
	var ports []Ports
	for _, p := range rs.PortForwards {
		if p.ToPort != 0 && p.Ports != Port(p.ToPort) {
			ports = append(ports, p.Ports)
		}
	}
	for _, r := range rs.Redirects {
		if !r.Intercept {
			ports = append(ports, r.Ports)
			continue
		}
		for _, in := range interfaceMatchesOf("iifname", rs.interfaces(r.FromZone, r.Interface)) {
			if !r.Ports.IsNone() {
				matches = append(matches, in+" th dport "+value(r.Ports.items())+" meta l4proto { tcp, udp }")
			}
		}
	}
	if all := NoPorts().Union(ports...); !all.IsNone() {
		matches = append(matches, "th dport "+value(all.items())+" meta l4proto { tcp, udp } fib daddr type local")
	}
	return matches
}
