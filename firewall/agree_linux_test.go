package firewall_test

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/install"
	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/internal/testenv"
)

var (
	probeCount = flag.Int("probes", 900, "how many packets to compare with Explain")
	probeSeed  = flag.Uint64("seed", 1, "the seed of their rulesets")
)

const probesPerRuleset = 40

func installer(tb testing.TB, h *nstest.Host) *install.Installer {
	in, err := install.Open(tb.TempDir(), install.Options{Nft: testenv.Tool(tb, "nft"), NetNS: h.NetNS()})
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, in.Close()) })
	return in
}

func installOn(tb testing.TB, in *install.Installer, rs *firewall.Ruleset, sections ...firewall.Section) install.Result {
	tb.Helper()
	rendered, err := rs.Render(sections...)
	require.NoError(tb, err)
	result, err := in.Load(tb.Context(), rendered, install.LoadOptions{})
	require.NoError(tb, err)
	return result
}

func packetsByOrigin(tb testing.TB, in *install.Installer) map[string]uint64 {
	counters, err := in.Counters(tb.Context())
	require.NoError(tb, err)
	packets := map[string]uint64{}
	for _, c := range counters {
		packets[c.Origin.File] = c.Packets
	}
	return packets
}

// A probe is a connection, and what Explain says of it.
type probe struct {
	firewall.Connection
	firewall.Decision
}

// fate returns what the decision means on a [wire].
func (p probe) fate() fate {
	if p.Action != firewall.Accept {
		return fate{Action: p.Action}
	}
	f := fate{Action: p.Action, Port: cmp.Or(p.NAT.Port, p.Port)}
	if !p.Forwarded {
		return f
	}
	f.From, f.To, f.Out = cmp.Or(p.NAT.From, p.From), cmp.Or(p.NAT.To, p.To), p.ToInterface
	if f.To.Is4() {
		link := int(f.To.As4()[1])
		if f.Out = linkName(link); p.NAT.Masquerade {
			f.From = linkAddr(firewall.IPv4, link, 1)
		}
	}
	return f
}

// Each packet must meet the fate that Explain gives it, with the same addresses and
// port, on the same link, and counted by the rule that Explain names.
func TestExplainAgreesWithTheKernel(t *testing.T) {
	w := newWire(t)
	in := installer(t, w.router)
	m := &maker{Rand: rand.New(rand.NewPCG(*probeSeed, 0))}
	var id uint32
	kinds, uncertain := map[string]int{}, 0
	for compared := 0; compared < *probeCount; {
		rs := m.ruleset()
		installOn(t, in, rs)
		require.NoError(t, w.router.Netlink.ConntrackTableFlush(netlink.ConntrackTable))
		before := packetsByOrigin(t, in)

		probes, flows := map[uint32]probe{}, map[firewall.Connection]bool{}
		for len(probes) < probesPerRuleset {
			link := m.IntN(4)
			c := m.connection(link)
			// A second packet of a flow would not be new. Without ports, flows also collide in NAT.
			flow := firewall.Connection{From: c.From, To: c.To, Protocol: c.Protocol, Port: c.Port, SourcePort: c.SourcePort}
			if c.Protocol == firewall.ESP {
				flow = firewall.Connection{From: netip.PrefixFrom(c.From, 0).Masked().Addr()}
			}
			d := rs.Explain(c)
			if len(d.Uncertain) > 0 {
				uncertain++
			} else if !flows[flow] && c.From != c.To {
				id++
				probes[id], flows[flow] = probe{c, d}, true
				w.send(link, firstPacket(c, id))
			}
		}
		requireFates(t, w, rs, probes)
		requireCounts(t, rs, probes, before, packetsByOrigin(t, in))
		for _, p := range probes {
			kinds[p.kind()]++
		}
		compared += len(probes)
	}
	t.Logf("%d more were uncertain; compared: %v", uncertain, kinds)
	require.Less(t, uncertain, *probeCount/20, "a connection that is fully described is rarely uncertain")
	for _, kind := range []string{"accept", "drop", "reject", "forwarded accept", "forwarded drop", "forwarded reject", "port forward", "redirect", "source NAT", "masquerade"} {
		require.NotZero(t, kinds[kind], "no probe met this: "+kind)
	}
}

func (p probe) kind() string {
	switch {
	case p.Action != firewall.Accept:
	case p.NAT.To.IsValid():
		return "port forward"
	case p.NAT.Port != 0:
		return "redirect"
	case p.NAT.From.IsValid():
		return "source NAT"
	case p.NAT.Masquerade:
		return "masquerade"
	}
	if p.Forwarded {
		return "forwarded " + p.Action.String()
	}
	return p.Action.String()
}

func requireFates(t *testing.T, w *wire, rs *firewall.Ruleset, probes map[uint32]probe) {
	fates := map[uint32]fate{}
	seen := func(id uint32) fate {
		f := cmp.Or(fates[id], fate{Action: firewall.Drop})
		if probes[id].Port == 0 {
			f.Port = 0
		}
		return f
	}
	ids := slices.Sorted(maps.Keys(probes))
	for start := time.Now(); time.Since(start) < nstest.Patience; time.Sleep(time.Millisecond) {
		if w.collect(fates); !slices.ContainsFunc(ids, func(id uint32) bool { return seen(id) != probes[id].fate() }) {
			break
		}
	}
	// What should have been dropped has had as long as the rest. If it comes later still, the next round fails.
	time.Sleep(10 * time.Millisecond)
	w.collect(fates)
	for _, id := range ids {
		if want := probes[id].fate(); seen(id) != want {
			t.Fatalf("the kernel: %+v\nExplain: %+v\n%+v\n%s", seen(id), want, probes[id], toJSON(t, rs))
		}
		delete(fates, id)
	}
	require.Empty(t, fates, "packets of an earlier round came out")
}

func requireCounts(t *testing.T, rs *firewall.Ruleset, probes map[uint32]probe, before, after map[string]uint64) {
	want := map[string]uint64{}
	for _, p := range probes {
		if want[p.Origin.File]++; p.NAT.Origin != p.Origin {
			want[p.NAT.Origin.File]++
		}
	}
	// Explain does not name the rules that only count.
	for i, r := range rs.Incoming {
		if r.Action == firewall.Continue {
			delete(after, fmt.Sprint("incoming rule ", i+1))
		}
	}
	for i, r := range rs.Forwarding {
		if r.Action == firewall.Continue {
			delete(after, fmt.Sprintf("Forwarding[%d]", i))
		}
	}
	for origin, packets := range after {
		if packets-before[origin] != want[origin] {
			t.Fatalf("%s counted %d packets, and by Explain %d\n%s", origin, packets-before[origin], want[origin], toJSON(t, rs))
		}
	}
}
