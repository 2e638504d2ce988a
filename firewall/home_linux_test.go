package firewall_test

import (
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go4.org/netipx"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/install"
	"github.com/nftward/nftward/internal/netlab"
	"github.com/nftward/nftward/internal/nstest"
)

// A home is the example's router, with hosts in each zone. The internet has no route to private IPv4.
type home struct {
	router, wan, lan, guest *nstest.Host
	in                      *install.Installer
	rules                   *firewall.Ruleset
}

func addrs(texts ...string) (all []netip.Addr) {
	for _, text := range texts {
		all = append(all, netip.MustParseAddr(text))
	}
	return all
}

func newHome(t *testing.T) *home {
	h := &home{router: nstest.NewHost(t), rules: homeRouter(bulk(t, "198.51.100.0-198.51.100.255", "2001:db8:1::-2001:db8:1::ffff"))}
	attach := func(own []netip.Addr, theirs ...string) *nstest.Host {
		peer := nstest.NewHost(t)
		require.NoError(t, netlab.Link(h.router.Host, own, peer.Host, addrs(theirs...)))
		peer.Route("::/0", own[1].String())
		peer.Serve(22, 80, 443)
		return peer
	}
	h.wan = attach(addrs("192.0.2.1", "2001:db8::1"), "198.51.100.4", "2001:db8:1::4", "203.0.113.9", "2001:db8:2::9")
	h.lan = attach(addrs("192.168.1.1", "2001:db8:a::1"), "192.168.1.10", "2001:db8:a::10", "192.168.1.20")
	h.guest = attach(addrs("192.168.2.1", "2001:db8:b::1"), "192.168.2.5", "2001:db8:b::5")
	h.lan.Route("0.0.0.0/0", "192.168.1.1")
	h.guest.Route("0.0.0.0/0", "192.168.2.1")
	h.router.Serve(22, 53, 8443)
	require.NoError(t, h.router.Sysctl("net.ipv4.ip_forward", "1"))
	require.NoError(t, h.router.Sysctl("net.ipv6.conf.all.forwarding", "1"))
	h.in = installer(t, h.router)
	assert.Empty(t, installOn(t, h.in, h.rules).Notes)
	return h
}

func (h *home) explain(t *testing.T, from, to string) firewall.Decision {
	at := netip.MustParseAddrPort(to)
	c, err := h.in.Locate(t.Context(), firewall.Connection{From: netip.MustParseAddr(from), To: at.Addr(), Port: at.Port()})
	require.NoError(t, err)
	return h.rules.Explain(c)
}

// expect tries a TCP connection, and explains it from its addresses alone.
func (h *home) expect(t *testing.T, client *nstest.Host, from, to string, action firewall.Action, origin string) {
	t.Helper()
	if action == firewall.Accept {
		client.Reaches("tcp", from, to)
	} else {
		client.Blocked("tcp", from, to)
	}
	d := h.explain(t, from, to)
	assert.Equal(t, action.String()+" by "+origin, d.Action.String()+" by "+d.Origin.File, "%s to %s", from, to)
	assert.Empty(t, d.Uncertain)
}

func TestHomeRouter(t *testing.T) {
	const accept, drop, reject = firewall.Accept, firewall.Drop, firewall.Reject
	h := newHome(t)
	h.expect(t, h.lan, "192.168.1.20", "203.0.113.9:80", accept, `Zones[1].To["wan"]`) // only NAT brings the answer back
	h.expect(t, h.lan, "2001:db8:a::10", "[2001:db8:2::9]:80", accept, `Zones[1].To["wan"]`)
	h.expect(t, h.lan, "192.168.1.20", "192.168.2.5:80", accept, `Zones[1].To["guest"]`)
	h.expect(t, h.lan, "192.168.1.20", "192.168.1.1:22", accept, "Zones[1].Host")

	h.expect(t, h.guest, "192.168.2.5", "203.0.113.9:80", accept, `Zones[2].To["wan"]`)
	h.expect(t, h.guest, "192.168.2.5", "192.168.2.1:53", accept, "incoming rule 2")
	h.expect(t, h.guest, "192.168.2.5", "192.168.2.1:22", reject, "Zones[2].Host")
	h.expect(t, h.guest, "192.168.2.5", "192.168.1.10:443", reject, `Zones[2].To["lan"]`)
	h.expect(t, h.guest, "2001:db8:b::5", "[2001:db8:a::10]:443", reject, `Zones[2].To["lan"]`)
	h.expect(t, h.guest, "192.168.2.5", "192.0.2.1:8443", reject, "Zones[2].Host")

	h.expect(t, h.wan, "198.51.100.4", "192.0.2.1:22", accept, "incoming rule 1")
	h.expect(t, h.wan, "2001:db8:1::4", "[2001:db8::1]:22", accept, "incoming rule 1")
	h.expect(t, h.wan, "203.0.113.9", "192.0.2.1:22", drop, "Zones[0].Host")
	h.expect(t, h.wan, "2001:db8:2::9", "[2001:db8::1]:22", drop, "Zones[0].Host")
	h.expect(t, h.wan, "203.0.113.9", "192.0.2.1:8443", accept, "PortForwards[0]")
	h.expect(t, h.wan, "2001:db8:2::9", "[2001:db8:a::10]:443", accept, "Forwarding[0]")
	h.expect(t, h.wan, "2001:db8:2::9", "[2001:db8:a::10]:22", drop, "Zones[0].To")
	h.wan.Route("192.168.0.0/16", "192.0.2.1")
	h.expect(t, h.wan, "203.0.113.9", "192.168.1.10:443", drop, "Zones[0].To")

	// The server's neighbour comes back by the hairpin, and still reaches the router's own port.
	h.expect(t, h.lan, "192.168.1.20", "192.0.2.1:8443", accept, "PortForwards[0]")
	h.expect(t, h.lan, "192.168.1.20", "192.168.1.1:8443", accept, "Zones[1].Host")

	require.NoError(t, h.router.Sysctl("net.ipv4.ip_forward", "0"))
	h.expect(t, h.wan, "203.0.113.9", "192.0.2.1:8443", drop, "net.ipv4.ip_forward = 0")
}

func TestListsProtectForwardedHosts(t *testing.T) {
	h := newHome(t)
	open := []net.Conn{dial(t, h.wan, "tcp", "203.0.113.9", "192.0.2.1:8443"), dial(t, h.wan, "tcp", "2001:db8:2::9", "[2001:db8:a::10]:443")}
	h.rules.Blacknets.Bulk = bulk(t, "192.168.0.0-192.168.255.255", "198.51.100.0-198.51.100.255")
	h.rules.Blacklist.Entries = entries(firewall.Ports{}, "203.0.113.9/32", "2001:db8:2::9/128")
	h.rules.Whitelist.Entries = entries(firewall.Ports{}, "198.51.100.4/32", "2001:db8:1::4/128")
	assert.Equal(t, install.Lists, installOn(t, h.in, h.rules).Scope)
	for _, conn := range open {
		assert.Error(t, netlab.RoundTrip(conn, nstest.Silence), "a ban cuts it")
	}
	h.expect(t, h.wan, "203.0.113.9", "192.0.2.1:8443", firewall.Drop, "blacklist entry 1")
	h.expect(t, h.wan, "198.51.100.4", "192.0.2.1:8443", firewall.Accept, "PortForwards[0]")
	h.expect(t, h.wan, "2001:db8:1::4", "[2001:db8:a::10]:22", firewall.Drop, "Zones[0].To")
	h.expect(t, h.lan, "192.168.1.20", "203.0.113.9:80", firewall.Accept, `Zones[1].To["wan"]`)
}

func TestNamedSetChangesWithoutTheRules(t *testing.T) {
	h := newHome(t)
	h.wan.Reaches("tcp", "198.51.100.4", "192.0.2.1:22")
	before := h.router.Nft("list chain ip nftfw incoming")
	require.Contains(t, before, "counter packets 1 ", "a reload would restart this")

	h.rules.Sets["country"] = bulk(t, "203.0.113.9-203.0.113.9")
	assert.Equal(t, install.Elements, installOn(t, h.in, h.rules, firewall.NamedSets).Scope)
	assert.Equal(t, before, h.router.Nft("list chain ip nftfw incoming"))
	h.wan.Reaches("tcp", "203.0.113.9", "192.0.2.1:22")
	h.wan.Blocked("tcp", "198.51.100.4", "192.0.2.1:22")

	h.rules.Sets["country"] = nil
	assert.Equal(t, install.Elements, installOn(t, h.in, h.rules).Scope)
	h.wan.Blocked("tcp", "203.0.113.9", "192.0.2.1:22")
}

func TestRouterIsRepairedAndRolledBack(t *testing.T) {
	h := newHome(t)
	works := func() {
		t.Helper()
		require.NoError(t, h.in.Check(t.Context()))
		h.wan.Reaches("tcp", "203.0.113.9", "192.0.2.1:8443")
		h.wan.Reaches("tcp", "198.51.100.4", "192.0.2.1:22")
		h.wan.Blocked("tcp", "203.0.113.9", "192.0.2.1:22")
	}
	for _, damage := range []string{"flush chain ip nftfw port_forwards", "flush set ip nftfw named_country", "flush chain ip6 nftfw forwarding", "flush ruleset"} {
		h.router.Nft(damage)
		require.ErrorIs(t, h.in.Check(t.Context()), install.ErrDrift, damage)
		_, err := h.in.Repair(t.Context())
		require.NoError(t, err)
	}
	works()

	h.rules.PortForwards, h.rules.Sets["country"] = nil, bulk(t, "203.0.113.9-203.0.113.9")
	rendered, err := h.rules.Render()
	require.NoError(t, err)
	_, err = h.in.Load(t.Context(), rendered, install.LoadOptions{Trial: time.Hour})
	require.NoError(t, err)
	h.wan.Blocked("tcp", "198.51.100.4", "192.0.2.1:22")
	require.NoError(t, h.in.Rollback(t.Context()))
	works()
	assert.ElementsMatch(t, []string{"incoming", "named"}, installOn(t, h.in, h.rules).Held)
	works()
}

func TestShutsOut(t *testing.T) {
	h := newHome(t)
	ssh := func(from, to string) firewall.Connection {
		return firewall.Connection{From: netip.MustParseAddr(from), To: netip.MustParseAddr(to), Port: 22}
	}
	by := func(c firewall.Connection) string {
		if d := h.in.ShutsOut(h.rules, c); d != nil {
			return d.Origin.File
		}
		return ""
	}
	outside, inside := ssh("198.51.100.4", "192.0.2.1"), ssh("192.168.1.20", "192.168.1.1")
	assert.Empty(t, by(outside)+by(inside))
	h.rules.Sets["country"], h.rules.Zones[1].Host = nil, 0
	assert.Equal(t, "Zones[0].Host Zones[1].Host", by(outside)+" "+by(inside))
	h.rules.PortForwards[0].Ports = firewall.Port(22)
	assert.Equal(t, "PortForwards[0]", by(outside), "it would reach another host")
	h.rules.Redirects = []firewall.Redirect{{FromZone: "wan", Ports: firewall.Port(2222), ToPort: 22}}
	assert.Empty(t, by(outside), "there is another way in")
}

func TestRoutingNotes(t *testing.T) {
	h := newHome(t)
	causes := func() (all []string) {
		notes, err := h.in.RoutingNotes(h.rules)
		require.NoError(t, err)
		for _, note := range notes {
			all = append(all, note.File+": "+note.Cause)
		}
		return all
	}
	assert.Empty(t, causes())
	h.rules.PortForwards = append(h.rules.PortForwards, h.rules.PortForwards[0])
	h.rules.PortForwards[0].ToZone, h.rules.PortForwards[1].To = "guest", netip.MustParseAddr("192.168.1.1")
	require.NoError(t, h.router.Sysctl("net.ipv4.ip_forward", "0"))
	assert.Equal(t, []string{
		"Zones: the kernel forwards no IPv4", "PortForwards[0]: 192.168.1.10 is behind eth1, which is not in the zone guest",
		"PortForwards[1]: 192.168.1.1 is this host itself",
	}, causes())
}

func TestARedirectOpensItsPortOnlyToItsOwn(t *testing.T) {
	h := newHome(t)
	h.rules.Redirects = []firewall.Redirect{{FromZone: "guest", Ports: firewall.Port(2222), ToPort: 22}}
	installOn(t, h.in, h.rules)
	h.router.Nft("table ip other { chain c { type nat hook prerouting priority -100; tcp dport 2200 redirect to :22; }; }")
	h.guest.Reaches("tcp", "192.168.2.5", "192.168.2.1:2222")
	h.guest.Blocked("tcp", "192.168.2.5", "192.168.2.1:22")
	h.wan.Blocked("tcp", "203.0.113.9", "192.0.2.1:2200")
}

func TestABanMayNameEitherPortOfAForward(t *testing.T) {
	h := newHome(t)
	for _, port := range []uint16{8443, 443} {
		h.rules.Blacklist.Entries = entries(firewall.Port(port), "203.0.113.9/32")
		installOn(t, h.in, h.rules)
		h.expect(t, h.wan, "203.0.113.9", "192.0.2.1:8443", firewall.Drop, "blacklist entry 1")
	}
}

func TestHeldRulesKeepTheirNamedSets(t *testing.T) {
	for _, setOnTrial := range []bool{false, true} {
		h := newHome(t)
		country := h.rules.Sets["country"]
		if h.rules.PortForwards = nil; setOnTrial {
			h.rules.Sets["spare"] = country
		}
		rendered, err := h.rules.Render()
		require.NoError(t, err)
		_, err = h.in.Load(t.Context(), rendered, install.LoadOptions{Trial: time.Hour})
		require.NoError(t, err)
		require.NoError(t, h.in.Rollback(t.Context()))

		h.rules.Sets = firewall.AddressSets{"renamed": country, "spare": country}
		h.rules.Incoming[0].Source = firewall.InNamedSet("renamed")
		h.rules.Blacklist.Entries = entries(firewall.Ports{}, "203.0.113.9/32")
		assert.Contains(t, installOn(t, h.in, h.rules).Held, "incoming")
		h.wan.Reaches("tcp", "198.51.100.4", "192.0.2.1:22")
		h.wan.Blocked("tcp", "203.0.113.9", "192.0.2.1:8443")
	}
}

func TestOtherProgramsTablesAreUncertain(t *testing.T) {
	h := newHome(t)
	h.router.Nft(`table ip nat {
		chain pre { type nat hook prerouting priority -100; fib daddr type local jump published; }
		chain published { iifname "docker0" return; tcp dport 8080 counter dnat to 192.168.1.10:80; }
	}
	table inet guard {
		set banned { type ipv4_addr; }
		chain in { type filter hook input priority -1; tcp dport 53 ip saddr @banned drop; ip saddr @banned accept; }
	}`)
	assert.Equal(t, []firewall.Origin{{File: "chain published of table ip nat"}}, h.explain(t, "203.0.113.9", "192.0.2.1:8080").Uncertain)
	assert.Equal(t, []firewall.Origin{{File: "chain in of table inet guard"}}, h.explain(t, "192.168.2.5", "192.168.2.1:53").Uncertain)
	assert.Empty(t, h.explain(t, "203.0.113.9", "192.0.2.1:53").Uncertain, "it is blocked either way")
	assert.Empty(t, h.explain(t, "198.51.100.4", "192.0.2.1:22").Uncertain)
	h.router.Nft("table ip nftfw { chain added { type filter hook input priority 5; tcp dport 22 drop; }; }")
	assert.Equal(t, []firewall.Origin{{File: "chain added of table ip nftfw"}}, h.explain(t, "198.51.100.4", "192.0.2.1:22").Uncertain)
}

func setMTU(t *testing.T, h *nstest.Host, name string, mtu int) {
	link, err := h.Netlink.LinkByName(name)
	require.NoError(t, err)
	require.NoError(t, h.Netlink.LinkSetMTU(link, mtu))
}

func TestClampMSS(t *testing.T) {
	h := newHome(t)
	setMTU(t, h.router, "eth0", 1300)
	segmentSize := func(from, to string) (size int) {
		raw, err := dial(t, h.lan, "tcp", from, to).(syscall.Conn).SyscallConn()
		require.NoError(t, err)
		require.NoError(t, raw.Control(func(fd uintptr) { size, err = unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_MAXSEG) }))
		require.NoError(t, err)
		return size
	}
	assert.LessOrEqual(t, segmentSize("192.168.1.20", "203.0.113.9:80"), 1300-40)
	assert.LessOrEqual(t, segmentSize("2001:db8:a::10", "[2001:db8:2::9]:80"), 1300-60)
	h.rules.Zones[0].ClampMSS = false
	installOn(t, h.in, h.rules)
	assert.Greater(t, segmentSize("192.168.1.20", "203.0.113.9:80"), 1300)
	assert.Greater(t, segmentSize("2001:db8:a::10", "[2001:db8:2::9]:80"), 1300)
}

// A router further on says that a packet is too big. It is banned, and we have no route to it by that link.
func TestEssentialICMPv6GetsThrough(t *testing.T) {
	h := newHome(t)
	far := nstest.NewHost(t)
	require.NoError(t, netlab.Link(h.wan.Host, addrs("2001:db8:7::1"), far.Host, addrs("2001:db8:7::2")))
	require.NoError(t, h.wan.Sysctl("net.ipv6.conf.all.forwarding", "1"))
	setMTU(t, h.wan, "eth1", 1280)
	h.router.Route("2001:db8:7::2/128", "2001:db8:1::4")
	h.rules.Blacklist.Entries = entries(firewall.Ports{}, "::/0")
	h.rules.Incoming, h.rules.Forwarding = []firewall.Rule{{Action: firewall.Drop}}, []firewall.Rule{{FromZone: "wan", Action: firewall.Drop}}
	installOn(t, h.in, h.rules)
	for sender, from := range map[*nstest.Host]string{h.lan: "2001:db8:a::10", h.router: "2001:db8::1"} {
		to := netip.MustParseAddrPort("[2001:db8:7::2]:9")
		conn, err := sender.Dial(t.Context(), "udp", netip.MustParseAddr(from), to)
		require.NoError(t, err)
		defer conn.Close()
		assert.Eventually(t, func() bool {
			_, _ = conn.Write(make([]byte, 1400)) // the error comes back here too
			routes, err := sender.Netlink.RouteGet(netipx.AddrIPNet(to.Addr()).IP)
			return err == nil && routes[0].MTU == 1280
		}, nstest.Patience, 50*time.Millisecond, from)
	}
}

func TestOverConnectionsIsForEachSource(t *testing.T) {
	h := newHome(t)
	h.rules.Forwarding = append([]firewall.Rule{{FromZone: "wan", OverConnections: 2, Action: firewall.Reject}}, h.rules.Forwarding...)
	installOn(t, h.in, h.rules)
	for from, to := range map[string]string{"203.0.113.9": "192.0.2.1:8443", "2001:db8:2::9": "[2001:db8:a::10]:443"} {
		first := dial(t, h.wan, "tcp", from, to)
		dial(t, h.wan, "tcp", from, to)
		h.wan.Blocked("tcp", from, to)
		require.NoError(t, netlab.RoundTrip(first, nstest.Patience), "open connections go on")
		require.NoError(t, first.Close())
		assert.Eventually(t, func() bool {
			return h.wan.Probe("tcp", netip.MustParseAddr(from), netip.MustParseAddrPort(to), nstest.Silence) == nil
		}, nstest.Patience, 50*time.Millisecond, "one has closed")
	}
	h.wan.Reaches("tcp", "198.51.100.4", "192.0.2.1:8443")
}

func TestDropOverLimitsEachOuterSource(t *testing.T) {
	h := newHome(t)
	h.rules.PortForwards[0].DropOver = firewall.Rate{Count: 1, Per: time.Hour, Burst: 1}
	installOn(t, h.in, h.rules)
	for _, from := range []string{"203.0.113.9", "198.51.100.4"} {
		h.wan.Reaches("tcp", from, "192.0.2.1:8443")
		h.wan.Blocked("tcp", from, "192.0.2.1:8443")
		h.lan.Reaches("tcp", "192.168.1.20", "192.0.2.1:8443")
	}
}

func TestReversePathDropsAForgedSource(t *testing.T) {
	w := newWire(t)
	in := installer(t, w.router)
	for _, checks := range []bool{false, true} {
		rs := &firewall.Ruleset{Zones: []firewall.Zone{{Name: "wan", Interfaces: []string{"eth0"}, Host: firewall.Accept, ReversePath: checks}}}
		installOn(t, in, rs)
		probes := map[uint32]probe{}
		for _, f := range []firewall.Family{firewall.IPv4, firewall.IPv6} {
			for back := range 2 {
				c := firewall.Connection{
					From: linkAddr(f, back, 2), To: linkAddr(f, 0, 1), Protocol: firewall.UDP, Port: 53, SourcePort: 40000,
					Interface: "eth0", ReturnInterface: linkName(back),
				}
				d, id := rs.Explain(c), uint32(len(probes))
				assert.Equal(t, checks && back != 0, d.Origin.File == "Zones[0].ReversePath" && d.Action == firewall.Drop)
				probes[id] = probe{c, d}
				w.send(0, firstPacket(c, id))
			}
		}
		requireFates(t, w, rs, probes)
	}
}

func TestLogRateLimitsTheLogNotTheVerdict(t *testing.T) {
	server, client := serverAndClient(t)
	server.Serve(22)
	rs := &firewall.Ruleset{Incoming: []firewall.Rule{
		{Ports: firewall.Port(22), Action: firewall.Accept, Log: "ssh", LogRate: firewall.Rate{Count: 1, Per: time.Hour, Burst: 2}},
	}}
	// A namespace's log goes nowhere, so a counter stands beside it.
	server.Nft(strings.ReplaceAll(string(script(t, rs).Text), `log prefix "ssh "`, `log prefix "ssh " counter`))
	for range 5 {
		client.Reaches("tcp", "198.51.100.4", "192.0.2.1:22")
	}
	assert.Contains(t, server.Nft("list table ip nftfw"), `log prefix "ssh " counter packets 2 `)
}

func TestAnyProtocolLoads(t *testing.T) {
	rs := &firewall.Ruleset{Outgoing: []firewall.Rule{{Protocol: firewall.SCTP, Ports: firewall.Port(9), SourcePorts: firewall.Port(7), Action: firewall.Drop}}}
	for protocol := range 255 {
		rs.Incoming = append(rs.Incoming, firewall.Rule{Protocol: firewall.Protocol(protocol + 1), Action: firewall.Accept})
	}
	h := nstest.NewHost(t)
	load(t, h, rs)
	assert.Equal(t, 255, strings.Count(h.Nft("list chain ip nftfw incoming"), "l4proto"))
	assert.Contains(t, h.Nft("list chain ip6 nftfw outgoing"), "sctp sport 7 sctp dport 9")
}
