package reserved

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestNarrow(t *testing.T) {
	exempt := netip.MustParsePrefix("192.0.2.1/32")
	for addr, want := range map[string]string{
		"192.0.2.200": "192.0.2.128/25",
		"192.0.2.2":   "192.0.2.2/31",
		"192.0.2.0":   "192.0.2.0/32",
		"192.0.2.1":   "invalid Prefix",
	} {
		got, ok := Narrow(netip.MustParsePrefix("192.0.2.0/24"), netip.MustParseAddr(addr), exempt.Overlaps)
		require.Equal(t, want, got.String())
		require.Equal(t, got.IsValid(), ok)
	}
}

func TestHostAddrsIncludeLoopback(t *testing.T) {
	addrs, err := HostAddrs()
	require.NoError(t, err)
	require.Contains(t, addrs, netip.MustParseAddr("127.0.0.1"))
}

func TestMask(t *testing.T) {
	for _, c := range []struct {
		addr   string
		v4, v6 int
		want   string
	}{
		{"192.0.2.7", 24, 64, "192.0.2.0/24"},
		{"::ffff:192.0.2.7", 32, 64, "192.0.2.7/32"},
		{"192.0.2.7", 33, 64, "192.0.2.7/32"},
		{"2001:db8::7%eth0", 32, 64, "2001:db8::/64"},
		{"2001:db8::7%eth0", 32, -1, "2001:db8::7/128"},
		{"64:ff9b::c000:207", 24, 64, "64:ff9b::c000:207/128"},
		{"64:ff9b::c000:207", 32, 112, "64:ff9b::c000:207/128"},
		{"64:ff9b::1:0:0:7", 32, 64, "64:ff9b::1:0:0:7/128"},
		{"64:ff9b:1:2::7", 32, 64, "64:ff9b:1:2::7/128"},
		{"2001:0:4136:e378::7", 32, 48, "2001:0:4136:e378::7/128"},
		{"2001:db8::7", 32, 16, "2001:800::/21"},
	} {
		require.Equal(t, c.want, Mask(netip.MustParseAddr(c.addr), c.v4, c.v6).String())
	}
	require.False(t, Mask(netip.Addr{}, 32, 64).IsValid())
}
