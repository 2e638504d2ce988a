package ipdb_test

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
)

func randomAddr(random *rand.Rand, ipv6 bool) netip.Addr {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:8], 1<<61|random.Uint64()>>3)
	binary.BigEndian.PutUint64(b[8:], random.Uint64())
	if ipv6 {
		return netip.AddrFrom16(b)
	}
	return netip.AddrFrom4([4]byte(b[12:]))
}

// BenchmarkBanned gives the same addresses to Banned and to a map with a key for each
// ban, in turns, and takes the fastest turn of each. In the mixed case, every fourth
// ban is of another length, from /20 or /32 on.
func BenchmarkBanned(b *testing.B) {
	for _, size := range []int{1, 8, 1000, 1_000_000} {
		for _, kind := range []string{"ipv4", "ipv6", "ipv4-mixed", "ipv6-mixed"} {
			b.Run(fmt.Sprint(kind, "/", size), func(b *testing.B) { benchmarkBanned(b, size, kind[3] == '6', len(kind) > 4) })
		}
	}
}

func benchmarkBanned(b *testing.B, size int, ipv6, mixed bool) {
	random := rand.New(rand.NewPCG(1, 2))
	engine, err := ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{MaxRecords: size}), nil, reserved.None{}, ipdb.Options{})
	require.NoError(b, err)
	banned, plain := make([]netip.Addr, size), map[netip.Addr]bool{}
	for some := range slices.Chunk(banned, 1000) {
		var batch ipdb.Batch
		for i := range some {
			some[i] = randomAddr(random, ipv6)
			plain[some[i]] = true
			prefix := reserved.Mask(some[i], 32, 64)
			if mixed && i%4 == 0 {
				prefix = reserved.Mask(some[i], 20+random.IntN(12), 32+random.IntN(97))
			}
			batch.Verdicts = append(batch.Verdicts, ipdb.Verdict{Key: ipdb.Key{Prefix: prefix}, Action: ipdb.ActionBan, Terms: ipdb.Terms{Ban: time.Hour}})
		}
		_, err := engine.Apply(b.Context(), batch)
		require.NoError(b, err)
	}
	before := heapInUse()
	require.NoError(b, engine.Sync(b.Context()))
	bytes := heapInUse() - before

	hits, misses := make([]netip.Addr, max(size, 1<<14)), make([]netip.Addr, max(size, 1<<14))
	for i := range hits {
		hits[i] = banned[random.IntN(size)]
		for !misses[i].IsValid() || engine.Banned(misses[i]) {
			misses[i] = randomAddr(random, ipv6)
		}
	}
	for name, addrs := range map[string][]netip.Addr{"hit": hits, "miss": misses} {
		b.Run(name, func(b *testing.B) {
			compareWithMap(b, engine, plain, addrs)
			b.ReportMetric(bytes/float64(size), "B/ban")
		})
	}
	b.Run("parallel", func(b *testing.B) {
		b.RunParallel(func(pb *testing.PB) {
			for i := rand.IntN(len(hits)); pb.Next(); i = (i + 1) % len(hits) {
				if !engine.Banned(hits[i]) {
					b.Error(hits[i], "is not banned")
				}
			}
		})
	})
}

func compareWithMap(b *testing.B, engine *ipdb.Engine, plain map[netip.Addr]bool, addrs []netip.Addr) {
	ours, theirs := time.Hour, time.Hour
	for b.Loop() {
		start, found := time.Now(), 0
		for _, addr := range addrs {
			if engine.Banned(addr) {
				found++
			}
		}
		middle := time.Now()
		for _, addr := range addrs {
			if plain[addr] {
				found--
			}
		}
		ours, theirs = min(ours, middle.Sub(start)), min(theirs, time.Since(middle))
		require.Zero(b, found)
	}
	b.ReportMetric(float64(ours)/float64(len(addrs)), "ns/op")
	b.ReportMetric(float64(ours)/float64(theirs), "x-map")
}

func heapInUse() float64 {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}
