package ruledir_test

import (
	"fmt"
	"net/netip"
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/ruledir"
	"github.com/nftward/nftward/internal/testenv"
)

func countries(b *testing.B) string {
	return string(testenv.Data(b, "countries.nets.gz", func() (text []byte) {
		for i := range 246_358 {
			text = fmt.Appendf(text, "2001:db8:%x:%x::/64\n", i>>15, 2*i&0xffff)
		}
		return text
	}))
}

func BenchmarkBanFiles(b *testing.B) {
	for _, n := range []int{10_000, 100_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			content := files{"blacknets.d/countries.nets": countries(b)}
			for i := range n {
				content["blacklist.d/"+netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)}).String()+".auto"] = "22\n"
			}
			tr := newTree(b, content)
			_, err := tr.Init()
			require.NoError(b, err)
			benchmarkTree(b, tr)
		})
	}
}

func benchmarkTree(b *testing.B, tr tree) {
	res := tr.read()
	b.Run("ListAndStat", func(b *testing.B) {
		for b.Loop() {
			entries, err := os.ReadDir(tr.at("blacklist.d"))
			for i := 0; i < len(entries) && err == nil; i++ {
				_, err = entries[i].Info()
			}
			require.NoError(b, err)
		}
	})
	b.Run("NothingChanged", func(b *testing.B) {
		for b.Loop() {
			require.Empty(b, tr.reread(new(*res)))
		}
	})
	for _, s := range []firewall.Section{firewall.Blacklist, firewall.Blacknets} {
		b.Run("ReadAndRender/"+s.String(), func(b *testing.B) {
			for b.Loop() {
				res, err := tr.Read(b.Context(), s)
				require.NoError(b, err)
				rendered, err := res.Render()
				require.NoError(b, err)
				rendered.Script()
			}
		})
	}
	b.Run("TrackOneBan", func(b *testing.B) {
		tracker, err := res.Track(firewall.Blacklist)
		require.NoError(b, err)
		update := func() {
			edits, err := tracker.Update("9.0.0.1.auto") // sorts first, which moves the most
			require.NoError(b, err)
			require.Len(b, edits, 1)
		}
		for b.Loop() {
			b.StopTimer()
			tr.write(files{"blacklist.d/9.0.0.1.auto": "22\n"})
			b.StartTimer()
			update()
			b.StopTimer()
			require.NoError(b, os.Remove(tr.at("blacklist.d/9.0.0.1.auto")))
			update()
			b.StartTimer()
		}
	})
}

// BenchmarkWriteAuto writes a thousand new files.
func BenchmarkWriteAuto(b *testing.B) {
	dir := ruledir.New(b.TempDir(), ruledir.Options{})
	addr, entries := netip.MustParseAddr("198.18.0.0"), make([]firewall.Entry, 1000)
	for b.Loop() {
		for i := range entries {
			addr = addr.Next()
			entries[i] = firewall.Entry{Prefix: netip.PrefixFrom(addr, 32), Ports: firewall.Port(22)}
		}
		require.NoError(b, dir.WriteAuto(firewall.Blacklist, entries...))
	}
}
