package admin_test

import (
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/benchdata"
	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
)

// BenchmarkMillion is of the engine's service alone. internal/bench times whole programs.
func BenchmarkMillion(b *testing.B) {
	const n = 1_000_000
	engine := must(ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{MaxRecords: n}), nil, reserved.None{}, ipdb.Options{}))
	for batch := range benchdata.Bans(n) {
		must(engine.Store().Apply(b.Context(), batch))
	}
	require.NoError(b, engine.Sync(b.Context()))
	service := admin.ForEngine(engine, admin.EngineOptions{})
	for name, q := range map[string]admin.Query{"bans": {}, "later": {After: prefix("48.0.0.0/32")}, "search": {Rule: "list"}} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				require.Equal(b, n, must(service.Bans(b.Context(), q)).Total)
			}
		})
	}
	b.Run("why", func(b *testing.B) {
		for b.Loop() {
			require.Len(b, must(service.Why(b.Context(), netip.PrefixFrom(benchdata.Scattered(n/2), 32), 0)).Reasons, 1)
		}
	})
}
