package enforce

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/internal/netlab"
	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/ipdb"
)

func TestMain(m *testing.M) {
	if spec := os.Getenv(otherProcessEnv); spec != "" {
		os.Exit(runOtherProcess(strings.Fields(spec)))
	}
	os.Exit(nstest.Isolated(m).Run())
}

// A family is the cast of a test in one address family. The neighbour is in the
// offender's network, and the bystander is not.
type family struct{ server, offender, neighbour, bystander, network string }

var families = []family{
	{"192.0.2.1", "198.51.100.7", "198.51.100.8", "198.51.100.200", "198.51.100.0/25"},
	{"2001:db8::1", "2001:db8:1::7", "2001:db8:1::8", "2001:db8:2::7", "2001:db8:1::/64"},
}

func (f family) port(port int) string { return net.JoinHostPort(f.server, fmt.Sprint(port)) }

// hosts returns a server that echoes on ports 22 and 80, and a peer with the rest of the cast.
func hosts(tb testing.TB) (server, peer *nstest.Host) {
	v4, v6 := families[0], families[1]
	server = nstest.NewHost(tb, v4.server, v6.server)
	server.Serve(22, 80)
	return server, server.Peer(v4.offender, v4.neighbour, v4.bystander, v6.offender, v6.neighbour, v6.bystander)
}

func inBothFamilies(t *testing.T, test func(t *testing.T, f family, server, peer *nstest.Host)) {
	t.Parallel()
	for i, name := range []string{"IPv4", "IPv6"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server, peer := hosts(t)
			test(t, families[i], server, peer)
		})
	}
}

func openTable(tb testing.TB, host *nstest.Host, opts Options) *Table {
	opts.NetNS = host.NetNS()
	table, err := Open(opts)
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, table.Close()) })
	return table
}

// ban bans an address or prefix for a time, or with 0 for ever.
func ban(text string, d time.Duration, scope ...ipdb.Scope) ipdb.Ban {
	var b ipdb.Ban
	if addr, err := netip.ParseAddr(text); err == nil {
		b.Key.Prefix = netip.PrefixFrom(addr, addr.BitLen())
	} else {
		b.Key.Prefix = netip.MustParsePrefix(text)
	}
	if d != 0 {
		b.Until = time.Now().Add(d)
	}
	if len(scope) > 0 {
		b.Key.Scope = scope[0]
	}
	return b
}

func manyBans(n int) []ipdb.Ban {
	bans := make([]ipdb.Ban, n)
	until := time.Now().Add(time.Hour)
	for i := range bans {
		x := uint32(i) * 2654435761 // scattered, and distinct in the low 24 bits
		addr := netip.AddrFrom4([4]byte{10, byte(x >> 16), byte(x >> 8), byte(x)})
		bans[i] = ipdb.Ban{Key: ipdb.Key{Prefix: netip.PrefixFrom(addr, 32)}, Until: until}
	}
	return bans
}

func replace(tb testing.TB, e ipdb.Enforcer, bans ...ipdb.Ban) {
	tb.Helper()
	require.NoError(tb, e.Replace(tb.Context(), bans))
}

func add(tb testing.TB, e ipdb.Enforcer, bans ...ipdb.Ban) {
	tb.Helper()
	require.NoError(tb, e.Update(tb.Context(), bans, nil))
}

func lift(tb testing.TB, e ipdb.Enforcer, b ipdb.Ban) {
	tb.Helper()
	require.NoError(tb, e.Update(tb.Context(), nil, []ipdb.Key{b.Key}))
}

func readBack(tb testing.TB, table *Table) []ipdb.Ban {
	tb.Helper()
	bans, err := table.Bans(tb.Context())
	require.NoError(tb, err)
	return bans
}

func blocks(tb testing.TB, e interface {
	Blocks(context.Context, netip.Addr, ipdb.Scope) (bool, error)
}, addr string, scope ipdb.Scope,
) bool {
	found, err := e.Blocks(tb.Context(), netip.MustParseAddr(addr), scope)
	require.NoError(tb, err)
	return found
}

func keys(bans ...ipdb.Ban) (keys []ipdb.Key) {
	for _, b := range bans {
		keys = append(keys, b.Key)
	}
	return keys
}

func list(tb testing.TB, entries ...string) *blacknets.Set {
	set, err := blacknets.Read("list", strings.NewReader(strings.Join(entries, "\n")))
	require.NoError(tb, err)
	return set
}

func dial(tb testing.TB, from *nstest.Host, network, addr, to string) net.Conn {
	conn, err := from.Dial(tb.Context(), network, netip.MustParseAddr(addr), netip.MustParseAddrPort(to))
	require.NoError(tb, err)
	tb.Cleanup(func() { _ = conn.Close() })
	return conn
}

func TestScopes(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family, server, peer *nstest.Host) {
		table := openTable(t, server, Options{})
		replace(t, table)
		for scope, blocked := range map[ipdb.Scope]string{
			{}:                             "tcp22 tcp80 udp22 udp80",
			{Protocol: ipdb.UDP}:           "udp22 udp80",
			{Port: 22}:                     "tcp22 udp22",
			{Protocol: ipdb.TCP, Port: 22}: "tcp22",
		} {
			for source, spared := range map[string]string{f.offender: f.neighbour, f.network: f.bystander} {
				b := ban(source, time.Hour, scope)
				add(t, table, b)
				require.Equal(t, keys(b), keys(readBack(t, table)...))
				for _, network := range []string{"tcp", "udp"} {
					for _, port := range []int{22, 80} {
						peer.Reaches(network, spared, f.port(port))
						asked := ipdb.Scope{Protocol: map[string]ipdb.Protocol{"tcp": ipdb.TCP, "udp": ipdb.UDP}[network], Port: uint16(port)}
						require.False(t, blocks(t, table, spared, asked))
						want := strings.Contains(blocked, fmt.Sprint(network, port))
						if require.Equal(t, want, blocks(t, table, f.offender, asked)); want {
							peer.Blocked(network, f.offender, f.port(port))
						} else {
							peer.Reaches(network, f.offender, f.port(port))
						}
					}
				}
				lift(t, table, b)
			}
		}
		peer.Reaches("tcp", f.offender, f.port(22))
	})
}

func TestABanCutsTheOffenderNotTheHost(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family, _, _ *nstest.Host) {
		server := nstest.NewHost(t, f.server)
		peer := server.Peer(f.offender) // with one address, for its UDP answers to come from
		table := openTable(t, server, Options{})
		replace(t, table)
		server.Serve(22)
		peer.Serve(443)
		theirs := net.JoinHostPort(f.offender, "443")
		var inbound, outbound []net.Conn
		for _, network := range []string{"tcp", "udp"} {
			inbound = append(inbound, dial(t, peer, network, f.offender, f.port(22)))
			outbound = append(outbound, dial(t, server, network, f.server, theirs))
		}
		for _, conn := range append(inbound, outbound...) {
			require.NoError(t, netlab.RoundTrip(conn, nstest.Patience))
		}

		add(t, table, ban(f.offender, 0))
		for i := range inbound {
			require.Error(t, netlab.RoundTrip(inbound[i], nstest.Silence))
			require.NoError(t, netlab.RoundTrip(outbound[i], nstest.Patience))
		}

		// With no neighbours cached, a new connection needs discovery too.
		for _, host := range []*nstest.Host{server, peer} {
			neighbours, err := host.Netlink.NeighList(0, 0)
			require.NoError(t, err)
			for _, n := range neighbours {
				_ = host.Netlink.NeighDel(&n)
			}
		}
		server.Reaches("tcp", f.server, theirs)
	})
}

func TestAConnectionOlderThanTheTableIsCut(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family, server, peer *nstest.Host) {
		listener, err := server.Listen("tcp", f.port(2222))
		require.NoError(t, err)
		defer listener.Close()
		client := dial(t, peer, "tcp", f.offender, f.port(2222))
		service, err := listener.Accept()
		require.NoError(t, err)
		defer service.Close()

		// Tracking starts with the table, and the first packet that it sees is the server's.
		table := openTable(t, server, Options{})
		replace(t, table)
		_, err = service.Write([]byte{1})
		require.NoError(t, err)
		_, err = client.Read(make([]byte, 1))
		require.NoError(t, err)

		add(t, table, ban(f.offender, 0))
		_, err = client.Write([]byte{1})
		require.NoError(t, err)
		require.NoError(t, service.SetReadDeadline(time.Now().Add(nstest.Silence)))
		_, err = service.Read(make([]byte, 1))
		require.ErrorIs(t, err, os.ErrDeadlineExceeded)
	})
}

func TestDHCPAndLoopbackGetThrough(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family, server, peer *nstest.Host) {
		from, to := 67, 68
		if strings.Contains(f.server, ":") {
			from, to = 547, 546
		}
		server.Serve(uint16(to))
		peer.Reaches("udp", f.offender, f.port(to))
		require.NoError(t, openTable(t, server, Options{}).SetBlockList(t.Context(), list(t, "0.0.0.0/0", "::/0")))
		server.Reaches("tcp", f.server, f.port(22))
		peer.Blocked("udp", f.offender, f.port(to))

		var conn net.Conn
		require.NoError(t, peer.Do(func() (err error) {
			dialer := net.Dialer{LocalAddr: &net.UDPAddr{IP: net.ParseIP(f.offender), Port: from}}
			conn, err = dialer.Dial("udp", f.port(to))
			return err
		}))
		defer conn.Close()
		require.NoError(t, netlab.RoundTrip(conn, nstest.Patience))
	})
}

func TestRulesAndNestedPrefixesAreSeparateBans(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family, server, peer *nstest.Host) {
		table := openTable(t, server, Options{})
		short, long := ban(f.offender, time.Hour, ipdb.Scope{Rule: "a"}), ban(f.offender, 0, ipdb.Scope{Rule: "b"})
		outer := ban(f.network, time.Hour)
		replace(t, table, long, short, outer)
		lift(t, table, outer)
		require.Equal(t, []ipdb.Ban{ban(f.offender, 0)}, readBack(t, table))
		lift(t, table, long)
		require.WithinDuration(t, short.Until, readBack(t, table)[0].Until, time.Minute)
		peer.Blocked("tcp", f.offender, f.port(22))
		lift(t, table, short)
		peer.Reaches("tcp", f.offender, f.port(22))
	})
}

func TestTheKernelEndsBansAfterClose(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family, server, peer *nstest.Host) {
		table := openTable(t, server, Options{})
		replace(t, table, ban(f.offender, time.Hour), ban(f.neighbour, time.Hour), ban(f.bystander, -time.Second))
		add(t, table, ban(f.offender, 300*time.Millisecond))
		require.NoError(t, table.Close())
		peer.Reaches("tcp", f.offender, f.port(22))
		peer.Reaches("tcp", f.bystander, f.port(22))
		peer.Blocked("tcp", f.neighbour, f.port(22))
	})
}

func TestRepair(t *testing.T) {
	const remade = "flush table inet nftward; delete chain inet nftward input; "
	for _, damage := range []string{
		"flush ruleset",
		"flush table inet nftward",
		"flush chain inet nftward nftward_drop_v1",
		"flush set inet nftward ban4_32.1",
		"flush set inet nftward list6.1",
		"delete element inet nftward ban4_32.1 { 198.51.100.7 }",
		"insert rule inet nftward input accept",
		"add table inet nftward { flags dormant; }",
		"add chain inet nftward input { policy drop; }",
		"table inet nftward { chain x { type filter hook input priority 0; policy drop; }; chain y {}; map m { type ipv4_addr : verdict; elements = { 10.0.0.1 : jump y }; }; }",
		remade + "add chain inet nftward input { type filter hook output priority 0; }",
		remade + "delete set inet nftward ban4_32.1; add set inet nftward ban4_32.1 { type mark; }",
	} {
		t.Run(damage, func(t *testing.T) {
			t.Parallel()
			server, peer := hosts(t)
			v4, v6 := families[0], families[1]
			table := openTable(t, server, Options{})
			replace(t, table, ban(v4.offender, 0))
			require.NoError(t, table.SetBlockList(t.Context(), list(t, v6.network)))
			require.NoError(t, table.Maintain(t.Context()))
			bothHeld := func() bool {
				return blocks(t, table, v4.offender, ipdb.Scope{}) && blocks(t, table, v6.offender, ipdb.Scope{})
			}
			require.True(t, bothHeld())
			require.Zero(t, table.Repairs())

			server.Nft(damage + "\ntable inet other { chain c { counter; }; }")
			require.False(t, bothHeld())
			require.NoError(t, table.Maintain(t.Context()))
			require.True(t, bothHeld())
			require.EqualValues(t, 1, table.Repairs())
			for _, f := range families {
				peer.Reaches("udp", f.bystander, f.port(22))
				peer.Blocked("udp", f.offender, f.port(22))
			}
			require.Contains(t, server.Nft("list table inet other"), "counter")
		})
	}
}

func TestABanAfterAFlushRestoresTheRest(t *testing.T) {
	host := nstest.NewHost(t)
	table := openTable(t, host, Options{})
	bans := manyBans(2)
	replace(t, table, bans[0])
	host.Nft("flush ruleset")
	add(t, table, bans[1])
	require.ElementsMatch(t, keys(bans...), keys(readBack(t, table)...))
}

func TestMaintainWritesNothingToASoundTable(t *testing.T) {
	host := nstest.NewHost(t)
	table := openTable(t, host, Options{})
	replace(t, table, manyBans(3*sampleSize)...)
	blocked := list(t, "192.0.2.0/24")
	require.NoError(t, table.SetBlockList(t.Context(), blocked))
	host.Nft("table inet other {}")
	before, err := table.kernel.Generation()
	require.NoError(t, err)
	require.NoError(t, table.Maintain(t.Context()))
	require.NoError(t, table.SetBlockList(t.Context(), blocked))
	after, err := table.kernel.Generation()
	require.NoError(t, err)
	require.Equal(t, before, after)
}

func TestEmptySetsGo(t *testing.T) {
	host := nstest.NewHost(t)
	table := openTable(t, host, Options{})
	replace(t, table, ban("192.0.2.0/24", 0), ban("192.0.2.7", 0))
	lift(t, table, ban("192.0.2.0/24", 0))
	table.linked = time.Time{}
	require.NoError(t, table.Maintain(t.Context()))
	require.NotContains(t, host.Nft("list ruleset"), "ban4_24")
	require.Len(t, readBack(t, table), 1)
}

func TestAFullTableKeepsItsBans(t *testing.T) {
	host := nstest.NewHost(t)
	bans := manyBans(40)
	table := openTable(t, host, Options{MaxBans: 10})
	replace(t, table, bans[:10]...)
	require.ErrorIs(t, table.Update(t.Context(), bans[10:], nil), ipdb.ErrPartial)
	require.ErrorIs(t, table.Maintain(t.Context()), ipdb.ErrPartial)
	require.ElementsMatch(t, keys(bans[:10]...), keys(readBack(t, table)...))

	restarted := openTable(t, host, Options{MaxBans: 10})
	require.ErrorIs(t, restarted.Replace(t.Context(), bans), ipdb.ErrPartial)
	require.ElementsMatch(t, keys(bans[:10]...), keys(readBack(t, restarted)...))

	require.NoError(t, restarted.Update(t.Context(), nil, keys(bans[:30]...)))
	require.ElementsMatch(t, keys(bans[30:]...), keys(readBack(t, restarted)...))
}

func TestARestartKeepsWhatItHasNotReplaced(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family, server, peer *nstest.Host) {
		first := openTable(t, server, Options{})
		replace(t, first, ban(f.bystander, 0))
		require.NoError(t, openTable(t, server, Options{}).SetBlockList(t.Context(), list(t, f.offender)))
		peer.Blocked("tcp", f.bystander, f.port(22))

		third := openTable(t, server, Options{})
		replace(t, third)
		peer.Reaches("tcp", f.bystander, f.port(22))
		peer.Reaches("tcp", f.neighbour, f.port(22))
		peer.Blocked("tcp", f.offender, f.port(22))

		require.NoError(t, third.SetBlockList(t.Context(), nil))
		peer.Reaches("tcp", f.offender, f.port(22))
		require.NoError(t, third.Remove(t.Context()))
		require.NoError(t, third.Remove(t.Context()))
		require.NoError(t, third.Maintain(t.Context()))
		require.Empty(t, server.Nft("list ruleset"))
	})
}

func TestOtherTablesAreLeftAlone(t *testing.T) {
	host := nstest.NewHost(t)
	host.Nft("table inet filter { chain input { accept; }; }; table inet later { chain nftward_drop_v2 {}; }")
	_, err := Open(Options{Table: "filter", NetNS: host.NetNS()})
	require.ErrorContains(t, err, "belongs to something else")
	_, err = Open(Options{Table: "later", NetNS: host.NetNS()})
	require.ErrorIs(t, err, ipdb.ErrNewerFormat)
	_, err = Open(Options{Table: "a b", NetNS: host.NetNS()})
	require.ErrorContains(t, err, "not a name")

	a, b := openTable(t, host, Options{Table: "a"}), openTable(t, host, Options{Table: "b"})
	require.ErrorContains(t, a.Update(t.Context(), nil, nil), "call Replace")
	require.ErrorIs(t, a.Replace(t.Context(), []ipdb.Ban{{}}), ipdb.ErrInvalid)
	replace(t, a, manyBans(1)...)
	replace(t, b, manyBans(2)...)
	require.Len(t, readBack(t, a), 1)
}

// People save their ruleset with "nft list ruleset" and load it at boot.
func TestNftCanSaveAndLoadTheTable(t *testing.T) {
	server, peer := hosts(t)
	table := openTable(t, server, Options{Forward: true})
	var bans []ipdb.Ban
	for _, f := range families {
		for _, scope := range []ipdb.Scope{{}, {Protocol: ipdb.TCP}, {Port: 22}, {Protocol: ipdb.TCP, Port: 22}} {
			bans = append(bans, ban(f.offender, time.Hour, scope), ban(f.network, 0, scope))
		}
	}
	replace(t, table, bans...)
	require.NoError(t, table.SetBlockList(t.Context(), list(t, "203.0.113.0/24", "2001:db8:9::/48")))
	saved := server.Nft("list ruleset")
	server.Nft("flush ruleset\n" + saved)
	require.ElementsMatch(t, keys(bans...), keys(readBack(t, openTable(t, server, Options{}))...))
	for _, f := range families {
		peer.Blocked("tcp", f.neighbour, f.port(22))
		peer.Reaches("tcp", f.bystander, f.port(22))
	}
}

func TestAClockJumpAsksForARebuild(t *testing.T) {
	var offset time.Duration
	table := openTable(t, nstest.NewHost(t), Options{Now: func() time.Time { return time.Now().Add(offset) }})
	b := ban("192.0.2.7", 3*time.Hour)
	replace(t, table, b)
	for _, offset = range []time.Duration{time.Hour, -time.Hour} {
		require.ErrorContains(t, table.Maintain(t.Context()), "clock jumped")
		replace(t, table, b)
		require.NoError(t, table.Maintain(t.Context()))
		require.WithinDuration(t, b.Until, readBack(t, table)[0].Until, time.Minute)
	}
}

func TestNoPacketSlipsThroughARebuild(t *testing.T) {
	for name, maxBatch := range map[string]int{"one transaction": 0, "small buffers": 100_000} {
		t.Run(name, func(t *testing.T) {
			server, peer := hosts(t)
			f := families[0]
			table := openTable(t, server, Options{})
			table.kernel.MaxBatch = maxBatch
			bans := append(manyBans(5000), ban(f.offender, time.Hour))
			entries := []string{f.bystander}
			for _, b := range bans[:4000] {
				entries = append(entries, b.Key.Prefix.String())
			}
			rebuild := func(i int) {
				replace(t, table, bans[i:]...)
				add(t, table, ban(f.offender, 2*time.Hour), ban(fmt.Sprintf("172.16.0.0/%d", 12+i), 0))
				require.NoError(t, table.SetBlockList(t.Context(), list(t, entries[:len(entries)-i]...)))
			}
			rebuild(0)
			server.Nft(`table inet spy { counter sent {}; counter passed {}
				chain before { type filter hook input priority -20; udp dport 9 counter name sent; }
				chain after { type filter hook input priority 0; udp dport 9 counter name passed; }; }`)

			ctx, stop := context.WithTimeout(t.Context(), nstest.Patience)
			var wg sync.WaitGroup
			banned, listed := dial(t, peer, "udp", f.offender, f.port(9)), dial(t, peer, "udp", f.bystander, f.port(9))
			wg.Go(func() {
				for ctx.Err() == nil {
					_, _ = banned.Write([]byte{0})
					_, _ = listed.Write([]byte{0})
				}
			})
			for i := range 10 {
				rebuild(i + 1)
			}
			stop()
			wg.Wait()
			require.NotContains(t, server.Nft("list counter inet spy sent"), "packets 0 ")
			require.Contains(t, server.Nft("list counter inet spy passed"), "packets 0 ")
			require.Len(t, readBack(t, table), len(bans)-10+1)
		})
	}
}
