package enforce

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall/nftset"
	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/ipdb"
)

var (
	userSet4 = nftset.Set{Family: nftset.Inet, Table: "filter", Name: "ban4"}
	userSet6 = nftset.Set{Family: nftset.Inet, Table: "filter", Name: "ban6"}
)

// userFirewall is a ruleset whose two sets have this declaration after their type.
func userFirewall(declaration string) string {
	return fmt.Sprintf(`flush ruleset
table inet filter {
	set ban4 { type ipv4_addr; %[1]s }
	set ban6 { type ipv6_addr; %[1]s }
	chain input {
		type filter hook input priority 0
		meta l4proto ipv6-icmp accept
		ip saddr @ban4 drop
		ip6 saddr @ban6 drop
	}
}`, declaration)
}

func openSets(tb testing.TB, host *nstest.Host, declaration string) *Sets {
	host.Nft(userFirewall(declaration))
	sets, err := OpenSets(userSet4, SetsOptions{IPv6: userSet6, NetNS: host.NetNS()})
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, sets.Close()) })
	return sets
}

func inSets(t *testing.T, sets *Sets) []ipdb.Key {
	bans, err := sets.Bans(t.Context())
	require.NoError(t, err)
	return keys(bans...)
}

func TestSetsBanAndLift(t *testing.T) {
	for _, declaration := range []string{"", "flags timeout;", "flags interval;"} {
		server, peer := hosts(t)
		sets := openSets(t, server, declaration)
		server.Nft("add element inet filter ban4 { 203.0.113.9 }")
		replace(t, sets)
		require.Empty(t, inSets(t, sets), "a ban that ended while nothing ran")
		for _, f := range families {
			b := ban(f.offender, time.Hour)
			add(t, sets, b)
			require.Equal(t, keys(b), inSets(t, sets))
			peer.Blocked("tcp", f.offender, f.port(22))
			peer.Reaches("tcp", f.neighbour, f.port(22))
			require.True(t, blocks(t, sets, f.offender, ipdb.Scope{}))
			require.False(t, blocks(t, sets, f.neighbour, ipdb.Scope{}))
			lift(t, sets, b)
			peer.Reaches("tcp", f.offender, f.port(22))
		}
	}
}

func TestSetsKeepABanInsideALiftedNetwork(t *testing.T) {
	server, peer := hosts(t)
	sets := openSets(t, server, "flags interval;")
	for _, f := range families {
		inner, outer := ban(f.offender, time.Hour), ban(f.network, time.Minute)
		replace(t, sets, inner)
		add(t, sets, outer)
		peer.Blocked("tcp", f.neighbour, f.port(22))
		peer.Reaches("tcp", f.bystander, f.port(22))
		lift(t, sets, outer)
		peer.Reaches("tcp", f.neighbour, f.port(22))
		peer.Blocked("tcp", f.offender, f.port(22))
	}
}

func TestSetsEndBansThatTheKernelCannot(t *testing.T) {
	sets := openSets(t, nstest.NewHost(t), "")
	lasting := ban("198.51.100.8", 0)
	replace(t, sets, ban("198.51.100.7", 300*time.Millisecond), lasting)
	require.Eventually(t, func() bool {
		return sets.Maintain(t.Context()) == nil && len(inSets(t, sets)) == 1
	}, nstest.Patience, 50*time.Millisecond)
	require.Equal(t, keys(lasting), inSets(t, sets))
}

func TestSetsOverrideADefaultTimeout(t *testing.T) {
	sets := openSets(t, nstest.NewHost(t), "flags timeout; timeout 1m;")
	timed := ban("198.51.100.7", time.Hour)
	replace(t, sets, timed, ban("198.51.100.8", 0))
	bans, err := sets.Bans(t.Context())
	require.NoError(t, err)
	require.Len(t, bans, 2)
	require.WithinDuration(t, timed.Until, bans[0].Until, 5*time.Second)
	require.Greater(t, time.Until(bans[1].Until), longestTimeout/2)
}

func TestSetsAreRefilledAfterAReload(t *testing.T) {
	host := nstest.NewHost(t)
	sets := openSets(t, host, "")
	bans := []ipdb.Ban{ban("198.51.100.7", time.Hour), ban("2001:db8:1::7", 0)}
	replace(t, sets, bans...)
	for _, change := range []string{"flush set inet filter ban4", userFirewall("flags timeout;")} {
		host.Nft(change)
		require.NoError(t, sets.Maintain(t.Context()))
		require.Equal(t, keys(bans...), inSets(t, sets))
	}
	host.Nft("flush ruleset")
	require.ErrorIs(t, sets.Maintain(t.Context()), nftset.ErrNotFound)
	host.Nft(userFirewall(""))
	require.NoError(t, sets.Maintain(t.Context()))
	require.Equal(t, keys(bans...), inSets(t, sets))
}

func TestSetsReportWhatTheyCannotHold(t *testing.T) {
	sets := openSets(t, nstest.NewHost(t), "size 2;")
	first, second := ban("198.51.100.7", 0), ban("198.51.100.8", 0)
	for remedy, extra := range map[string]ipdb.Ban{
		"flags interval":   ban("203.0.113.0/24", 0),
		"protocol or port": ban("203.0.113.1", 0, ipdb.Scope{Protocol: ipdb.TCP, Port: 22}),
		"raise its size":   ban("203.0.113.1", 0),
	} {
		replace(t, sets, first, second)
		err := sets.Update(t.Context(), []ipdb.Ban{extra}, nil)
		require.ErrorIs(t, err, ipdb.ErrPartial)
		require.ErrorContains(t, err, remedy)
		require.Equal(t, keys(first, second), inSets(t, sets))
	}

	third := ban("203.0.113.1", 0)
	require.ErrorIs(t, sets.Replace(t.Context(), []ipdb.Ban{third, first, second}), ipdb.ErrPartial)
	require.Equal(t, keys(first, second), inSets(t, sets), "bans in force go first")
	lift(t, sets, first)
	require.Equal(t, keys(second, third), inSets(t, sets))
}

func TestOpenSetsChecksTheType(t *testing.T) {
	host := nstest.NewHost(t)
	_, err := OpenSets(userSet4, SetsOptions{NetNS: host.NetNS()})
	require.ErrorIs(t, err, nftset.ErrNotFound)
	host.Nft(userFirewall(""))
	_, err = OpenSets(userSet6, SetsOptions{NetNS: host.NetNS()})
	require.ErrorIs(t, err, nftset.ErrWrongType)
}
