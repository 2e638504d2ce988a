//go:build linux

package main

import (
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/benchdata"
)

func TestTallyAgreesWithAMap(t *testing.T) {
	r, want := rand.New(rand.NewPCG(1, 1)), map[netip.Addr]int{}
	var counted tally
	add := func(addr netip.Addr, n int) {
		counted.add(addr, n)
		want[addr] += n
	}
	for range 4 << slotBits {
		add(benchdata.Scattered(r.IntN(2<<slotBits)), 1+r.IntN(1000)) // more addresses than slots
	}
	add(netip.IPv4Unspecified(), 1)
	add(netip.MustParseAddr("2001:db8::1"), 2)
	got := map[netip.Addr]int{}
	for _, c := range counted.sorted() {
		got[c.Address] = c.Count
	}
	require.Equal(t, want, got)
}
