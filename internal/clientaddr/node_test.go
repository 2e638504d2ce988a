package clientaddr

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func slowNode(node string) netip.Addr {
	if rest, ok := strings.CutPrefix(node, "["); ok {
		node, _, _ = strings.Cut(rest, "]")
	} else if host, _, _ := strings.Cut(node, ":"); strings.Contains(host, ".") {
		node = host
	}
	addr, _ := netip.ParseAddr(node)
	return addr.Unmap().WithZone("")
}

func FuzzNode(f *testing.F) {
	for _, node := range []string{
		"203.0.113.1:80", "1.2.3", "1.2.3.04", "256.1.1.1", "1..2.3", "1.2.3.4.5", "[1.2.3.4]", "[::1]:80", "[fe80::1%eth0]:80", "1::", "1:::2",
		"1::2::3", "1:2:3:4:5:6:7:8", "1:2:3:4:5:6:7::", "1:2:3:4::5:6:7:8", "12345::", "0:0:0:0:0:ffff:102:304", "::ffff:1.2.3.4", "1:", "[]",
	} {
		f.Add(node)
	}
	f.Fuzz(func(t *testing.T, node string) { require.Equal(t, slowNode(node), parseNode(node), node) })
}

func TestParseNodeAgreesWithNetip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		for _, groups := range rapid.SliceOfN(rapid.SliceOfN(rapid.SampledFrom([]string{"", "0", "1", "aB", "0f0", "ffff", "255"}), 1, 9), 50, 50).Draw(t, "groups") {
			for _, node := range []string{strings.Join(groups, ":"), strings.Join(groups, ".") + ":80"} {
				require.Equal(t, slowNode(node), parseNode(node), node)
			}
		}
	})
}

func TestSetAgreesWithAList(t *testing.T) {
	addrs := rapid.Custom(func(t *rapid.T) netip.Addr {
		b := rapid.SliceOfN(rapid.SampledFrom([]byte{0, 1, 255}), 4, 4).Draw(t, "bytes")
		if rapid.Bool().Draw(t, "v4") {
			return netip.AddrFrom4([4]byte(b))
		}
		return netip.AddrFrom16([16]byte{0: b[0], 7: b[1], 8: b[2], 15: b[3]})
	})
	rapid.Check(t, func(t *rapid.T) {
		var list []netip.Prefix
		for _, addr := range rapid.SliceOfN(addrs, 0, 12).Draw(t, "list") {
			list = append(list, netip.PrefixFrom(addr, addr.BitLen()-rapid.IntRange(0, addr.BitLen()*3/4).Draw(t, "host bits")))
		}
		set := SetOf(list)
		require.False(t, set.Contains(netip.Addr{}))
		for _, addr := range rapid.SliceOfN(addrs, 30, 30).Draw(t, "probes") {
			require.Equal(t, slices.ContainsFunc(list, netip.PrefixFrom(addr, addr.BitLen()).Overlaps), set.Contains(addr))
			if addr.Is6() {
				require.Equal(t, slices.ContainsFunc(list, netip.PrefixFrom(addr, 64).Overlaps), set.Overlaps64(addr))
			}
		}
	})
}
