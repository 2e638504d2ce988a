package banindex_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall/nftfw/internal/banindex"
)

func randomBan(random *rand.Rand) banindex.Ban {
	addr := netip.AddrFrom4([4]byte{192, 0, 2, byte(random.IntN(16))})
	if random.IntN(3) == 0 { // the same last bytes in the other family
		addr = netip.AddrFrom16([16]byte{0: 0x20, 1: 1, 12: 192, 14: 2, 15: byte(random.IntN(16))})
	}
	b := banindex.Ban{Prefix: netip.PrefixFrom(addr, addr.BitLen()-random.IntN(4)).Masked()}
	if random.IntN(3) == 0 {
		b.Name = "by hand " + b.Prefix.String()
	}
	return b
}

func fileNames(bans []banindex.Ban, keep func(netip.Prefix) bool) (names []string) {
	for _, b := range bans {
		if keep(b.Prefix) {
			names = append(names, b.FileName())
		}
	}
	return names
}

func TestAnIndexAndItsListenerAgreeWithAMap(t *testing.T) {
	var x banindex.Index
	random, files, heard := rand.New(rand.NewPCG(1, 2)), map[string]banindex.Ban{}, map[string]bool{}
	x.Enable()
	x.Listeners.Add(t.Context(), func(b banindex.Ban, change banindex.Change) {
		require.Equal(t, change != banindex.Began, heard[b.FileName()], "each ban begins and ends once")
		if heard[b.FileName()] = true; change != banindex.Began {
			delete(heard, b.FileName())
		}
	})
	x.Replace(maps.Values(files))
	all := func(netip.Prefix) bool { return true }
	for step := range 400 {
		switch b := randomBan(random); random.IntN(8) {
		case 0, 1:
			delete(files, b.FileName())
			x.Remove(b, banindex.Expired)
		case 2: // the directory has changed unseen
			gone := randomBan(random)
			files[b.FileName()] = b
			delete(files, gone.FileName())
			for _, added := range x.Replace(maps.Values(files)) {
				x.Put(added)
			}
		default:
			files[b.FileName()] = b
			x.Put(b)
		}
		want, asked, at := slices.Collect(maps.Values(files)), randomBan(random).Prefix, fmt.Sprint("step ", step)
		var overlapping []banindex.Ban
		for b := range x.Overlapping(asked) {
			overlapping = append(overlapping, *b)
		}
		require.ElementsMatch(t, fileNames(want, asked.Overlaps), fileNames(overlapping, all), at)
		covers := func(p netip.Prefix) bool { return p.Contains(asked.Addr()) }
		require.ElementsMatch(t, fileNames(want, covers), fileNames(x.Covering(asked.Addr()), all), at)
		require.Equal(t, slices.Sorted(maps.Keys(files)), slices.Sorted(maps.Keys(heard)), at)
	}
}
