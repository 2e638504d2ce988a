package firewall_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"go4.org/netipx"

	"github.com/nftward/nftward/firewall"
)

// A maker makes rulesets for a [wire], from so few values that rules overlap and packets meet them.
type maker struct {
	*rand.Rand
	zoneOf []string // by link; "" for none
}

var (
	somePorts       = []uint16{22, 23, 24, 53, 68, 80, 443, 8080}
	someSourcePorts = []uint16{67, 1000, 40000, 50000}
	verdicts        = []firewall.Action{firewall.Accept, firewall.Accept, firewall.Drop, firewall.Reject}
)

func pick[T any](m *maker, from ...T) T { return from[m.IntN(len(from))] }

func (m *maker) oneIn(n int) bool { return m.IntN(n) == 0 }

// sometimes returns a value one time in n, and otherwise zero.
func sometimes[T any](m *maker, n int, value T) (result T) {
	if m.oneIn(n) {
		return value
	}
	return result
}

func several[T any](m *maker, most int, one func() T) (all []T) {
	for range m.IntN(most + 1) {
		all = append(all, one())
	}
	return all
}

func (m *maker) family() firewall.Family { return pick(m, firewall.IPv4, firewall.IPv4, firewall.IPv6) }

func (m *maker) prefix(f firewall.Family) netip.Prefix {
	addr := linkAddr(f, m.IntN(4), 1+m.IntN(4))
	return netip.PrefixFrom(addr, addr.BitLen()-pick(m, 0, 0, 1, 8)).Masked()
}

// prefixes has one of each family, or none.
func (m *maker) prefixes() []netip.Prefix {
	return slices.Concat(several(m, 3, func() []netip.Prefix { return []netip.Prefix{m.prefix(firewall.IPv4), m.prefix(m.family())} })...)
}

func (m *maker) set() *netipx.IPSet {
	var b netipx.IPSetBuilder
	for _, p := range m.prefixes() {
		b.AddPrefix(p)
	}
	set, _ := b.IPSet()
	return set
}

func (m *maker) addresses() firewall.Addresses {
	a := pick(m, firewall.InPrefixes(m.prefixes()...), firewall.InSet(m.set()), firewall.InNamedSet(pick(m, "a", "b-2")))
	if m.oneIn(4) {
		return a.Not()
	}
	return a
}

// ipv4Addresses is any address half the time.
func (m *maker) ipv4Addresses() firewall.Addresses {
	return sometimes(m, 2, pick(m, firewall.InPrefixes(m.prefix(firewall.IPv4)), firewall.InPrefixes(m.prefix(firewall.IPv4)).Not(), firewall.InNamedSet("a").Not()))
}

func (m *maker) ports(from []uint16) firewall.Ports {
	a, b := pick(m, from...), pick(m, from...)
	return pick(m, firewall.Port(a), firewall.Port(a), firewall.Port(a), firewall.Port(a, b), firewall.PortRange(a, b))
}

func (m *maker) zone() string {
	if m.zoneOf == nil {
		return ""
	}
	return pick(m, m.zoneOf[:3]...)
}

// rule returns one that most packets pass by if it is narrow.
func (m *maker) rule(s firewall.Section, narrow bool) firewall.Rule {
	r := firewall.Rule{
		Family: sometimes(m, 6, m.family()), Protocol: pick(m, 0, 0, firewall.TCP, firewall.UDP, sometimes(m, 2, firewall.ICMP), sometimes(m, 4, firewall.ESP)),
		Source: sometimes(m, 3, m.addresses()), Destination: sometimes(m, 6, m.addresses()), FromZone: sometimes(m, 3, m.zone()),
		State:  sometimes(m, 12, pick(m, firewall.StateNew, firewall.StateEstablished)),
		Action: pick(m, append(verdicts, firewall.Continue)...), Counter: m.oneIn(2),
		Over: sometimes(m, 20, firewall.Rate{Count: 1000, Per: time.Second, Burst: 1000}), OverConnections: sometimes[uint32](m, 20, 1000),
	}
	if narrow {
		r.Source = firewall.InPrefixes(m.prefix(m.family()))
	}
	if r.Protocol != firewall.ICMP && r.Protocol != firewall.ESP {
		r.SourcePorts = sometimes(m, 6, m.ports(someSourcePorts))
		if r.Ports = sometimes(m, 2, m.ports(somePorts)); narrow && m.oneIn(2) {
			r.Ports, r.SourcePorts, r.Source = firewall.Port(pick(m, somePorts...)), firewall.Port(pick(m, someSourcePorts...)), sometimes(m, 2, r.Source)
		}
	}
	if r.FromZone == "" {
		r.Interface = sometimes(m, 5, pick(m, "eth0", "eth1", "eth3", "eth*", "wg0"))
	}
	if s == firewall.Forwarding {
		r.ToZone = sometimes(m, 3, m.zone())
	}
	if m.oneIn(10) {
		r.Log, r.LogRate = "seen", sometimes(m, 2, firewall.Rate{Count: 1, Per: time.Hour})
	}
	return r
}

// rules makes a chain that is long enough to be merged and divided, if long is set.
func (m *maker) rules(s firewall.Section, long bool) (rules []firewall.Rule) {
	wide := pick(m, 40, 1000)
	for length := pick(m, 40, 90, 200); long && len(rules) < length; {
		// Neighbours without counters and with one action can be merged.
		action, plain, oneField := pick(m, verdicts...), m.oneIn(2), sometimes(m, 8, 1+m.IntN(4))
		for range 1 + m.IntN(12) {
			r := m.rule(s, !m.oneIn(wide))
			if plain {
				r = firewall.Rule{Ports: r.Ports, Source: r.Source, Destination: r.Destination, SourcePorts: r.SourcePorts, Action: action}
			}
			if oneField != 0 {
				r = m.ruleWithOneField(s, oneField)
			}
			rules = append(rules, r)
		}
	}
	return append(rules, several(m, 6, func() firewall.Rule { return m.rule(s, false) })...)
}

// ruleWithOneField gives the maps of a long chain their rarer keys.
func (m *maker) ruleWithOneField(s firewall.Section, field int) firewall.Rule {
	r := firewall.Rule{Protocol: pick(m, firewall.TCP, firewall.UDP), Action: pick(m, verdicts...), Counter: true}
	switch {
	case field == 1:
		r.Destination = firewall.InPrefixes(m.prefix(m.family()))
	case field == 2:
		r.SourcePorts = firewall.Port(pick(m, someSourcePorts...) + pick[uint16](m, 0, 1, 2, 3))
	case field == 3 && s == firewall.Forwarding:
		r.ToZone = m.zone()
	default:
		r.Interface = linkName(m.IntN(20))
	}
	return r
}

func (m *maker) list() firewall.List {
	entry := func() firewall.Entry {
		return firewall.Entry{Prefix: m.prefix(m.family()), Ports: sometimes(m, 2, m.ports(somePorts))}
	}
	return firewall.List{Entries: several(m, 2, entry), Bulk: sometimes(m, 5, m.set())}
}

func (m *maker) zones() (zones []firewall.Zone) {
	m.zoneOf = []string{"wan", "lan", "guest", pick(m, "", "guest")}
	for link, name := range m.zoneOf[:3] {
		z := firewall.Zone{
			Name: name, Interfaces: []string{linkName(link) + sometimes(m, 3, "*")}, Host: sometimes(m, 2, pick(m, verdicts...)), To: map[string]firewall.Action{},
			Masquerade: m.oneIn(3), ReversePath: m.oneIn(2), ClampMSS: m.oneIn(2), SkipLists: m.oneIn(3),
		}
		for range 3 {
			z.To[m.zone()] = pick(m, verdicts...)
		}
		if name == m.zoneOf[3] {
			z.Interfaces = append(z.Interfaces, linkName(3))
		}
		zones = append(zones, z)
	}
	return zones
}

func (m *maker) forward(long bool) firewall.PortForward {
	link := m.IntN(3)
	p := firewall.PortForward{
		FromZone: m.zone(), Source: m.ipv4Addresses(), Destination: sometimes(m, 4, m.ipv4Addresses()),
		Protocol: pick(m, 0, firewall.TCP, firewall.UDP), Ports: m.ports(somePorts),
		To: linkAddr(firewall.IPv4, link, 2+m.IntN(3)), ToPort: pick(m, append(somePorts, 0, 0, 0)...),
		Counter: m.oneIn(2), DropOver: sometimes(m, 10, firewall.Rate{Count: 1000, Per: time.Second, Burst: 1000}),
	}
	switch {
	case long && !m.oneIn(8):
		p.Ports, p.Source, p.Destination, p.Counter = firewall.Port(pick(m, somePorts...)+pick[uint16](m, 0, 100, 200, 300)), firewall.Addresses{}, firewall.Addresses{}, false
	case m.oneIn(10):
		p.Protocol, p.Ports, p.ToPort = firewall.ESP, firewall.Ports{}, 0
	}
	if m.zoneOf == nil {
		p.Interface = sometimes(m, 2, linkName(m.IntN(4)))
		return p
	}
	p.ToZone = m.zoneOf[link]
	p.Hairpin = slices.DeleteFunc(slices.Clone(m.zoneOf[:3]), func(zone string) bool { return zone == p.FromZone || m.oneIn(2) })
	return p
}

func (m *maker) ruleset() *firewall.Ruleset {
	m.zoneOf = nil
	rs := &firewall.Ruleset{
		Sets:      firewall.AddressSets{"a": m.set(), "b-2": sometimes(m, 2, m.set())},
		Whitelist: m.list(), Blacknets: m.list(), Blacklist: m.list(),
	}
	rs.Blacklist.Action = sometimes(m, 2, firewall.Reject)
	long := m.oneIn(4)
	switch m.IntN(8) {
	case 0: // the host template
	case 1:
		rs.Template, _ = firewall.RouterTemplate("eth0", "eth1")
	case 2: // one that has only some forwarded packets meet the lists
		text := strings.ReplaceAll(string(rs.Template.File().Text), "ct status dnat ct direction original jump lists", `iifname "docker0" jump lists`)
		rs.Template, _ = firewall.ReadTemplate("mine.nft", strings.NewReader(text))
	default:
		rs.Zones = m.zones()
		rs.Forwarding = m.rules(firewall.Forwarding, long)
		rs.SourceNAT = several(m, 2, func() firewall.SourceNAT {
			return firewall.SourceNAT{FromZone: sometimes(m, 2, m.zone()), ToZone: m.zone(), Source: m.ipv4Addresses(), As: linkAddr(firewall.IPv4, 9, 1+m.IntN(9))}
		})
	}
	rs.Incoming = m.rules(firewall.Incoming, long)
	for long = m.oneIn(5); long && len(rs.PortForwards) < 40; {
		rs.PortForwards = append(rs.PortForwards, m.forward(true))
	}
	rs.PortForwards = append(rs.PortForwards, several(m, 5, func() firewall.PortForward { return m.forward(false) })...)
	rs.Redirects = several(m, 2, func() firewall.Redirect {
		return firewall.Redirect{
			FromZone: m.zone(), Source: m.ipv4Addresses(), Protocol: pick(m, 0, firewall.TCP), Ports: m.ports(somePorts),
			Intercept: m.oneIn(2), ToPort: pick(m, somePorts...), Counter: m.oneIn(2),
		}
	})
	return rs
}

// connection returns one that arrives on a link, now and then with another link's address.
func (m *maker) connection(link int) firewall.Connection {
	f, back, out := m.family(), link, m.IntN(4)
	if m.oneIn(8) {
		back = m.IntN(4)
	}
	c := firewall.Connection{
		From: linkAddr(f, back, 2+m.IntN(3)), To: linkAddr(f, out, pick(m, 1, 1, 1, 2, 3, 4)), Interface: linkName(link),
		ReturnInterface: linkName(back), ToInterface: linkName(out),
		Protocol: pick(m, firewall.TCP, firewall.TCP, firewall.TCP, firewall.UDP, firewall.UDP, firewall.ICMP, firewall.ESP),
	}
	if c.ForOtherHost = c.To != linkAddr(f, out, 1); c.Protocol == firewall.TCP || c.Protocol == firewall.UDP {
		c.Port, c.SourcePort = pick(m, somePorts...), pick(m, someSourcePorts...)
	}
	return c
}

// linkAddr returns an address on a link. Host 1 is the router, and 2 to 4 are outside.
func linkAddr(f firewall.Family, link, host int) netip.Addr {
	if f == firewall.IPv4 {
		return netip.AddrFrom4([4]byte{10, byte(link), 0, byte(host)})
	}
	return netip.MustParseAddr(fmt.Sprintf("2001:db8:%d::%d", link, host))
}

func linkName(link int) string { return fmt.Sprint("eth", link) }
