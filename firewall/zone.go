package firewall

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/nftward/nftward/internal/diag"
)

// A Zone is interfaces that a router treats alike. Its policies decide what no
// rule has. What arrives on an interface in no zone is dropped, unless a rule takes it.
type Zone struct {
	Name string
	// Interfaces are names, in which a final * matches any ending. They need not exist yet.
	Interfaces []string

	// Host is the policy towards the router itself. Zero means Drop.
	Host Action `json:",omitzero"`
	// To has the policy towards each zone, this one included. A missing one is Drop.
	To map[string]Action `json:",omitzero"`

	// Masquerade gives forwarded IPv4 that leaves by the zone the router's address there.
	Masquerade bool `json:",omitzero"`
	// ReversePath drops what arrives from a source that is routed by another interface.
	ReversePath bool `json:",omitzero"`
	// ClampMSS fits forwarded TCP through the zone to the path's MTU, as PPPoE and tunnels need.
	ClampMSS bool `json:",omitzero"`
	// SkipLists exempts what arrives here from the three lists. Set it for a
	// private network, which a list of bogons would cut off.
	SkipLists bool `json:",omitzero"`
}

// Has reports whether an interface is in the zone.
func (z *Zone) Has(name string) bool { return anyInterfaceMatches(z.Interfaces, name) }

// interfaces returns those of a zone, or else the one given. Nil means any.
func (rs *Ruleset) interfaces(zone, name string) []string {
	if i := slices.IndexFunc(rs.Zones, func(z Zone) bool { return z.Name == zone }); i >= 0 && zone != "" {
		return rs.Zones[i].Interfaces
	} else if name != "" {
		return []string{name}
	}
	return nil
}

// zoneFault says what is wrong with a field that may name a zone.
func (rs *Ruleset) zoneFault(field, name string) fault {
	if name == "" || slices.ContainsFunc(rs.Zones, func(z Zone) bool { return z.Name == name }) {
		return fault{}
	}
	return fault{field + " is " + diag.Quote(name) + ", which names no zone", "add it to Zones, or correct the name"}
}

func (rs *Ruleset) checkZones() error {
	for i := range rs.Zones {
		if f := rs.zoneAtFault(i); f != (fault{}) {
			return f.at(goValue("Zones", i))
		}
	}
	return nil
}

func (rs *Ruleset) zoneAtFault(index int) fault {
	z := &rs.Zones[index]
	switch {
	case !isPlainName(z.Name):
		return fault{diag.Quote(z.Name) + " cannot name a zone", nameRemedy}
	case slices.ContainsFunc(rs.Zones[:index], func(other Zone) bool { return other.Name == z.Name }):
		return fault{"an earlier zone is also named " + z.Name, "rename one, or join them"}
	case len(z.Interfaces) == 0:
		return fault{"the zone has no Interfaces", "name one, which need not exist yet"}
	case z.Host > Reject:
		return fault{"Host is no policy", policyRemedy}
	}
	for _, name := range slices.Sorted(maps.Keys(z.To)) {
		if f := rs.zoneFault("a key of To", name); f != (fault{}) {
			return f
		} else if name == "" || z.To[name] > Reject {
			return fault{fmt.Sprintf("To[%q] is no policy for a zone", name), policyRemedy}
		}
	}
	for i, name := range z.Interfaces {
		if f := interfaceFault(name); f != (fault{}) {
			return f
		}
		overlaps := func(other string) bool { return interfaceMatches(name, other) || interfaceMatches(other, name) }
		for j, other := range rs.Zones[:index+1] {
			if j == index {
				other.Interfaces = z.Interfaces[:i]
			}
			if slices.ContainsFunc(other.Interfaces, overlaps) {
				return fault{"the interface " + name + " is in the zone " + other.Name + " already", "name each interface once"}
			}
		}
	}
	return fault{}
}

const policyRemedy = "use Accept, Drop or Reject"

// hostPolicies returns the steps that end the chain incoming.
func (rs *Ruleset) hostPolicies() (steps []step) {
	for i, z := range rs.Zones {
		steps = append(steps, rs.implied(Rule{FromZone: z.Name, Action: cmp.Or(z.Host, Drop)}, goValue("Zones", i)+".Host"))
	}
	return steps
}

// zonePolicies returns the steps that end the chain forwarding.
func (rs *Ruleset) zonePolicies() (steps []step) {
	for i, z := range rs.Zones {
		for _, to := range slices.Sorted(maps.Keys(z.To)) {
			steps = append(steps, rs.implied(Rule{FromZone: z.Name, ToZone: to, Action: cmp.Or(z.To[to], Drop)}, fmt.Sprintf("Zones[%d].To[%q]", i, to)))
		}
		steps = append(steps, rs.implied(Rule{FromZone: z.Name, Action: Drop}, goValue("Zones", i)+".To"))
	}
	return steps
}

// writeZoneChains writes the chains that carry out the zones' switches.
func (rs *Ruleset) writeZoneChains(file *File, table string) {
	if len(rs.Zones) == 0 {
		return
	}
	for _, f := range families() {
		add := func(origin Origin, chain, rule string) {
			file.write(origin, fmt.Appendf(nil, "add rule %v %s %s %s\n", f, table, chain, rule))
		}
		// forZones adds a rule for the interfaces of each zone that has a switch on.
		forZones := func(field string, on func(Zone) bool, chain, key, rule string) {
			for i, z := range rs.Zones {
				for _, match := range interfaceMatchesOf(key, z.Interfaces) {
					if on(z) {
						add(Origin{File: goValue("Zones", i) + "." + field}, chain, match+" "+rule)
					}
				}
			}
		}
		zones := Origin{File: "Zones"}
		file.write(zones, fmt.Appendf(nil, "flush chain %v %s lists\nflush chain %[1]v %[2]s clamp_mss\n", f, table))
		forZones("SkipLists", func(z Zone) bool { return z.SkipLists }, "lists", "iifname", "return")
		for _, s := range []Section{Whitelist, Blacknets, Blacklist} {
			add(zones, "lists", "jump "+s.String())
		}
		for _, key := range []string{"iifname", "oifname"} {
			forZones("ClampMSS", func(z Zone) bool { return z.ClampMSS }, "clamp_mss", key, "tcp option maxseg size set rt mtu")
		}

		checksPath := func(z Zone) bool { return z.ReversePath }
		if !slices.ContainsFunc(rs.Zones, checksPath) {
			continue
		}
		// It follows connection tracking, and comes before any address is translated.
		file.write(zones, []byte(chain{f, table, "reverse_path"}.declaration("type filter hook prerouting priority mangle")))
		for _, rule := range neededWithoutRoute(f) {
			add(zones, "reverse_path", rule+" accept")
		}
		forZones("ReversePath", checksPath, "reverse_path", "iifname", "fib saddr . iif oif missing counter drop")
	}
}

// neededWithoutRoute returns the matches for what a link needs before it has
// routes, and for errors from routers that we have no route to.
func neededWithoutRoute(f Family) []string {
	if f == IPv4 {
		return []string{"udp sport 67 udp dport 68"}
	}
	return []string{
		"icmpv6 type { nd-router-solicit, nd-router-advert, nd-neighbor-solicit, nd-neighbor-advert, mld-listener-query, mld-listener-report, mld2-listener-report }",
		"ct state related meta l4proto 58",
	}
}
