package enforce

import (
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/ipdb"
)

func TestARulesBansBlockItsTraffic(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family, server, peer *nstest.Host) {
		server.Serve(443, 8080)
		rules := map[string][]Traffic{
			"jail:web": {{Protocol: ipdb.TCP, Ports: []PortRange{{Low: 80}, {8000, 8100}}}},
			"jail:udp": {{Protocol: ipdb.UDP}},
			"nothing":  nil,
		}
		table := openTable(t, server, Options{Rules: rules})
		web, udp := ban(f.offender, time.Hour, ipdb.Scope{Rule: "jail:web"}), ban(f.offender, 0, ipdb.Scope{Rule: "jail:udp"})
		replace(t, table, web, ban(f.bystander, 0, ipdb.Scope{Rule: "nothing"}), ban(f.neighbour, 0, ipdb.Scope{Rule: "other"}))
		peer.Blocked("tcp", f.offender, f.port(80))
		peer.Blocked("tcp", f.offender, f.port(8080))
		peer.Reaches("tcp", f.offender, f.port(443))
		peer.Reaches("udp", f.offender, f.port(80))
		peer.Reaches("tcp", f.bystander, f.port(80))
		peer.Blocked("tcp", f.neighbour, f.port(443))

		require.NoError(t, table.Update(t.Context(), []ipdb.Ban{udp}, []ipdb.Key{web.Key}))
		peer.Reaches("tcp", f.offender, f.port(80))
		peer.Blocked("udp", f.offender, f.port(80))

		// People save their rules with nft, and load them again.
		server.Nft("flush ruleset\n" + server.Nft("list ruleset"))
		bans, err := openTable(t, server, Options{}).Bans(t.Context())
		require.NoError(t, err)
		require.Contains(t, bans, udp)
	})
}

func TestAnswers(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, f family, server, peer *nstest.Host) {
		v6 := netip.MustParseAddr(f.server).Is6()
		// A bystander's ban for the other family must not apply.
		other, prohibited := 6, syscall.EHOSTUNREACH
		if v6 {
			other, prohibited = 4, syscall.EACCES
		}
		want := map[Answer]error{
			PortUnreachable: syscall.ECONNREFUSED, Reset: syscall.ECONNREFUSED,
			HostUnreachable: syscall.EHOSTUNREACH, NoRoute: syscall.ENETUNREACH, Prohibited: prohibited,
		}
		var traffic []Traffic
		for answer := range want {
			server.Serve(100 + uint16(answer))
			traffic = append(traffic, Traffic{Ports: []PortRange{{Low: 100 + uint16(answer)}}, Answer: answer})
		}
		table := openTable(t, server, Options{Rules: map[string][]Traffic{"a": traffic, "b": {{IPVersion: other}}}})
		replace(t, table, ban(f.offender, 0, ipdb.Scope{Rule: "a"}), ban(f.bystander, 0, ipdb.Scope{Rule: "b"}))
		for answer, errno := range want {
			err := peer.Probe("tcp", netip.MustParseAddr(f.offender), netip.MustParseAddrPort(f.port(100+int(answer))), nstest.Patience)
			require.ErrorIs(t, err, errno, answer)
		}
		peer.Reaches("tcp", f.bystander, f.port(22))
	})
}

func TestTrafficCoversPublishedPortsButNotRouting(t *testing.T) {
	t.Parallel()
	const offender, inside = "198.51.100.7", "203.0.113.2"
	router := nstest.NewHost(t, "192.0.2.1")
	client, container := router.Peer(offender), router.Peer(inside)
	client.Route(inside+"/32", "192.0.2.1")
	container.Route(offender+"/32", "192.0.2.1")
	container.Serve(22, 80)
	require.NoError(t, router.Sysctl("net.ipv4.ip_forward", "1"))
	router.Nft(`table ip nat { chain in { type nat hook prerouting priority -100; tcp dport 2222 dnat to ` + inside + `:22; tcp dport 8080 dnat to ` + inside + `:80; }; }`)
	table := openTable(t, router, Options{Rules: map[string][]Traffic{
		"outside": {{Ports: []PortRange{{Low: 2222}}}},
		"inside":  {{Ports: []PortRange{{Low: 22}}}},
		"routed":  {{Ports: []PortRange{{Low: 22}}, Routed: true}},
	}})
	for _, rule := range []string{"outside", "inside", "routed"} {
		replace(t, table, ban(offender, 0, ipdb.Scope{Rule: rule}))
		client.Blocked("tcp", offender, "192.0.2.1:2222")
		client.Reaches("tcp", offender, "192.0.2.1:8080")
		if rule == "routed" {
			client.Blocked("tcp", offender, inside+":22")
		} else {
			client.Reaches("tcp", offender, inside+":22")
		}
	}
}
