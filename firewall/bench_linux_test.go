package firewall_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/install"
	"github.com/nftward/nftward/internal/nstest"
)

func nthAddr(i int) netip.Addr { return netip.AddrFrom4([4]byte{172, 16, byte(i >> 7), byte(i << 1)}) }

func nthSource(i int) firewall.Addresses {
	return firewall.InPrefixes(netip.PrefixFrom(nthAddr(i), 32))
}

// shapes make the i'th of many rules and forwards. Ports and addresses are not neighbours, so they form no ranges.
var shapes = []struct {
	name  string
	shape func(i int, r *firewall.Rule, p *firewall.PortForward)
}{
	{"ports", func(int, *firewall.Rule, *firewall.PortForward) {}},
	{"counted", func(_ int, r *firewall.Rule, p *firewall.PortForward) { r.Counter, p.Counter = true, true }},
	{"sources", func(i int, r *firewall.Rule, p *firewall.PortForward) {
		r.Source, p.Source = nthSource(i), nthSource(i)
	}},
	{"mixed", mixed},
	// The client also matches a rule of another kind: far from its own, or close to it.
	{"two-kinds", func(i int, r *firewall.Rule, p *firewall.PortForward) { mixedWithClient(i, i == 0, r, p) }},
	{"two-kinds-close", func(i int, r *firewall.Rule, p *firewall.PortForward) { mixedWithClient(i, i%990 == 0, r, p) }},
}

func mixedWithClient(i int, here bool, r *firewall.Rule, p *firewall.PortForward) {
	if mixed(i, r, p); here {
		r.Source, r.Action = benchClient, firewall.Continue
	}
}

// mixed alternates rules for a source, for a port, and for both.
func mixed(i int, r *firewall.Rule, p *firewall.PortForward) {
	switch r.Counter, p.Counter = true, true; i % 3 {
	case 0:
		r.Ports, r.Source, r.Action = firewall.Ports{}, nthSource(i), firewall.Drop
	case 1:
		r.Source, p.Source = nthSource(i), nthSource(i)
	}
}

var benchClient = firewall.InPrefixes(netip.PrefixFrom(linkAddr(firewall.IPv4, 0, 2), 32))

// largeRouter has n incoming rules, n forwarding rules and n forwards. The last of each is
// for the ports that it returns, from benchClient.
func largeRouter(n int, shape func(int, *firewall.Rule, *firewall.PortForward)) (rs *firewall.Ruleset, open, forwarded uint16) {
	rs = &firewall.Ruleset{Zones: []firewall.Zone{
		{Name: "wan", Interfaces: []string{"eth0"}, Masquerade: true, ReversePath: true},
		{Name: "lan", Interfaces: []string{"eth1"}, To: map[string]firewall.Action{"wan": firewall.Accept}},
	}}
	for i := range n {
		open, forwarded = uint16(10000+2*i), uint16(20000+2*i)
		r := firewall.Rule{FromZone: "wan", Protocol: firewall.TCP, Ports: firewall.Port(open), Action: firewall.Accept}
		p := firewall.PortForward{
			FromZone: "wan", Protocol: firewall.TCP, Ports: firewall.Port(forwarded),
			ToZone: "lan", To: linkAddr(firewall.IPv4, 1, 2), ToPort: open, Hairpin: []string{"lan"},
		}
		if shape(i, &r, &p); i == n-1 {
			r.Ports, r.Source, r.Action, p.Source = firewall.Port(open), benchClient, firewall.Accept, benchClient
		}
		rs.Incoming, rs.Forwarding, rs.PortForwards = append(rs.Incoming, r), append(rs.Forwarding, r), append(rs.PortForwards, p)
	}
	return rs, open, forwarded
}

// BenchmarkNewConnection times the kernel's work on a connection's first packet, which is
// the only one that meets the rules. Two routers take turns, and each figure is a median.
func BenchmarkNewConnection(b *testing.B) {
	const batch = 2000 // the connection table is emptied after each
	for _, s := range shapes {
		for _, way := range []string{"host", "forwarded"} {
			b.Run(s.name+"/"+way, func(b *testing.B) {
				var rounds [2]func() float64
				for i, n := range []int{10, 1000} {
					w := newWire(b)
					rs, port, forwarded := largeRouter(n, s.shape)
					installOn(b, installer(b, w.router), rs)
					if way == "forwarded" {
						port = forwarded
					}
					c := firewall.Connection{From: linkAddr(firewall.IPv4, 0, 2), To: linkAddr(firewall.IPv4, 0, 1), Protocol: firewall.TCP, Port: port}
					rounds[i] = w.round(c, batch)
				}
				var few, many []float64
				for b.Loop() {
					few, many = append(few, rounds[0]()), append(many, rounds[1]())
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(median(few), "ns/with-10")
				b.ReportMetric(median(many), "ns/with-1000")
				b.ReportMetric(median(many)/median(few), "ratio")
			})
		}
	}
}

// round checks that connections like c get through, and returns a function that
// opens n of them and gives the nanoseconds for each.
func (w *wire) round(c firewall.Connection, n int) func() float64 {
	var packets [][]byte
	for i := range n {
		c.SourcePort = uint16(40000 + i)
		packets = append(packets, firstPacket(c, 1))
	}
	fates := map[uint32]fate{}
	w.send(0, packets[0])
	require.Eventually(w.tb, func() bool { w.collect(fates); return fates[1].Action == firewall.Accept }, nstest.Patience, time.Millisecond)
	return func() float64 {
		require.NoError(w.tb, w.router.Netlink.ConntrackTableFlush(netlink.ConntrackTable))
		start := time.Now()
		for _, packet := range packets {
			w.send(0, packet)
		}
		return float64(time.Since(start)) / float64(n)
	}
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func BenchmarkLoadRouter(b *testing.B) {
	for _, s := range shapes {
		b.Run(s.name, func(b *testing.B) {
			in := installer(b, nstest.NewHost(b))
			rs, _, _ := largeRouter(1000, s.shape)
			for b.Loop() {
				rendered, err := rs.Render()
				require.NoError(b, err)
				_, err = in.Load(b.Context(), rendered, install.LoadOptions{Full: true})
				require.NoError(b, err)
			}
		})
	}
}
