//go:build linux

package nftfw

import (
	"context"
	"fmt"
	"math"
	"net/netip"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/install"
	"github.com/nftward/nftward/internal/testenv"
	"github.com/nftward/nftward/patterns/stock"
)

// Each benchmark fills the kernel once, outside its loops.

// benchAddr returns the nth address of 198.18.0.0/15, the range for benchmarks.
func benchAddr(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{198, 18 + byte(n>>16), byte(n >> 8), byte(n)})
}

func banFile(n int) string { return "etc/blacklist.d/" + benchAddr(n).String() + ".auto" }

// addBans gives the installation so many bans, each with its file and its row.
func (l *lab) addBans(n int) {
	l.write("etc/blacklist.d/README", "")
	for i := range n {
		require.NoError(l, os.WriteFile(l.path(banFile(i)), []byte("22\n"), 0o644))
	}
	l.exec(databaseFile, createTable)
	l.exec(databaseFile, `WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i+1 FROM n WHERE i+1 < ?1) INSERT INTO blacklist
		SELECT format('198.%d.%d.%d', 18+(i>>16), i>>8&255, i&255), 'ssh', 1, 3, ?2, ?2, '22', 0, 0, 0 FROM n`, n, time.Now().Unix())
	dir, err := os.Open(l.root)
	require.NoError(l, err)
	defer dir.Close()
	require.NoError(l, unix.Syncfs(int(dir.Fd()))) // or the first bans would wait for all this
}

func (l *lab) addCountries() {
	l.write("etc/blacknets.d/countries.nets", string(testenv.Data(l, "countries.nets.gz", func() (text []byte) {
		for i := range 70_047 {
			text = fmt.Appendf(text, "2001:db8:%x:%x::/64\n", 16+i>>15, 2*i&0xffff)
		}
		return text
	})))
}

// once reports what was measured outside a loop.
func once(b *testing.B, name string, metrics map[string]float64) {
	b.Run(name, func(b *testing.B) {
		for unit, value := range metrics {
			b.ReportMetric(value, unit)
		}
		b.ReportMetric(0, "ns/op")
	})
}

func ms(d time.Duration) float64 { return d.Seconds() * 1000 }

func BenchmarkCommands(b *testing.B) {
	for _, n := range []int{10_000, 100_000} {
		b.Run(strconv.Itoa(n), func(b *testing.B) {
			l := newLab(b)
			l.addBans(n - 1)
			l.addCountries()
			require.NoError(b, os.CopyFS(l.path("etc/patterns.d"), stock.FS()))
			l.mustLoad()
			benchmarkCommands(b, l)
		})
	}
}

func benchmarkCommands(b *testing.B, l *lab) {
	b.Run("ListAndStat", func(b *testing.B) {
		for b.Loop() {
			entries, err := os.ReadDir(l.path("etc/blacklist.d"))
			for i := 0; i < len(entries) && err == nil; i++ {
				_, err = entries[i].Info()
			}
			require.NoError(b, err)
		}
	})
	b.Run("NothingChanged", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			l.configure(func(*Config) {})
			require.Equal(b, install.Nothing, l.mustLoad().Scope)
		}
	})
	b.Run("OneBan", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			l.ban(offender4, firewall.Port(22))
			b.StopTimer()
			l.remove(offenderFile)
			result := l.mustLoad()
			require.Equal(b, install.Elements, result.Scope)
			require.Len(b, result.Changes, 1, "blacknets is not rewritten")
			b.StartTimer()
		}
	})
}

// BenchmarkRepair has the kernel empty, as after a flush, and the rest installed.
func BenchmarkRepair(b *testing.B) {
	l := newLab(b)
	l.addBans(100_000)
	l.opts.Nft = testenv.Tool(b, "true")
	l.configure(func(*Config) {})
	l.mustLoad()
	l.opts.Nft = ""
	l.configure(func(*Config) {})
	start := time.Now()
	require.NoError(b, l.locked(b.Context(), func(ctx context.Context) error {
		_, err := l.in.Repair(ctx)
		return err
	}))
	once(b, "100000", map[string]float64{"ms": ms(time.Since(start))})
	require.True(b, l.inKernel("blacklist", benchAddr(99_999).String()))
}

// BenchmarkCommit takes the offences of 1,000 addresses to records, rows, lines, files and the kernel.
func BenchmarkCommit(b *testing.B) {
	for name, step := range map[string]int{"New": 1000, "Banned": 0} {
		b.Run(name, func(b *testing.B) {
			l := newLab(b)
			l.configure(func(c *Config) { c.BlockAllAfter = math.MaxInt32 })
			s := l.idleService()
			first := 0
			commit := func() {
				require.NoError(b, s.commit(b.Context(), offencesOf(first, 1000)))
				l.catchUp(s)
				first += step
			}
			commit()
			before := processorTime()
			for b.Loop() {
				commit()
			}
			b.ReportMetric(ms(processorTime()-before)/float64(b.N), "CPU-ms/op")
		})
	}
}

func processorTime() time.Duration {
	var usage unix.Rusage
	_ = unix.Getrusage(unix.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
