package guardadmin_test

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/botguard/guardadmin"
	"github.com/nftward/nftward/internal/benchdata"
	"github.com/nftward/nftward/ipdb/admin"
)

// The service with a kernel is tested in internal/faults.

func TestAGuardWithoutAKernel(t *testing.T) {
	now, ctx := time.Now(), t.Context()
	guard, err := botguard.New(botguard.Options{Now: func() time.Time { return now }})
	require.NoError(t, err)
	service := guardadmin.New(guard, guardadmin.Options{Ports: []uint16{8443}})
	var events []admin.Event
	service.Watch(ctx, func(e admin.Event) { events = append(events, e) })
	ban := func(prefix string) error {
		return service.Ban(ctx, admin.BanRequest{Prefix: netip.MustParsePrefix(prefix), For: time.Hour, Note: "scraper"})
	}
	require.NoError(t, errors.Join(ban("2001:db8::7/128"), ban("2001:db8:1::/64"), ban("198.51.100.7/32")))
	require.ErrorIs(t, ban("2001:db8::/48"), errors.ErrUnsupported)
	require.ErrorIs(t, ban("10.0.0.1/32"), admin.ErrExempt)

	page, err := service.Bans(ctx, admin.Query{Within: netip.MustParsePrefix("2001:db8::/32"), Rule: "MAN", Limit: 1})
	require.NoError(t, err)
	require.Equal(t, 2, page.Total)
	b := page.Bans[0]
	require.Equal(t, []any{"2001:db8::/64", "manual", "scraper", "8443/tcp", true}, []any{b.Source(), b.Rule, b.Note, b.Ports(), b.External})
	for port, blocks := range map[uint16]bool{0: true, 8443: true, 443: false} {
		answer, err := service.Why(ctx, netip.MustParsePrefix("2001:db8::9/128"), port)
		require.NoError(t, err)
		require.Equal(t, blocks, answer.Blocks())
	}
	cleared, err := service.Unban(ctx, netip.MustParsePrefix("2001:db8::/32"))
	require.NoError(t, err)
	require.Len(t, cleared, 2)

	now = now.Add(2 * time.Hour)
	page, _ = service.Bans(ctx, admin.Query{})
	require.Zero(t, page.Total)
	require.NoError(t, guard.Tick(ctx))
	var kinds []admin.EventKind
	for _, e := range events {
		require.Equal(t, "manual", e.Ban.Rule)
		kinds = append(kinds, e.Kind)
	}
	require.Equal(t, []admin.EventKind{"banned", "banned", "banned", "lifted", "lifted", "expired"}, kinds)
}

func BenchmarkMillion(b *testing.B) {
	const n = 1_000_000
	guard, err := botguard.New(botguard.Options{MaxBans: n})
	require.NoError(b, err)
	bans := make([]botguard.Placement, n)
	for i := range bans {
		bans[i] = botguard.Placement{Source: netip.PrefixFrom(benchdata.Scattered(i), 32), State: botguard.Ban, TTL: time.Hour}
	}
	adopted, service := guard.Adopt(bans), guardadmin.New(guard, guardadmin.Options{})
	for name, q := range map[string]admin.Query{"bans": {}, "search": {Rule: "adopt"}} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				page, _ := service.Bans(b.Context(), q)
				require.Equal(b, adopted, page.Total)
			}
		})
	}
	b.Run("why", func(b *testing.B) {
		for b.Loop() {
			answer, _ := service.Why(b.Context(), netip.PrefixFrom(benchdata.Scattered(n/2), 32), 0)
			require.True(b, answer.Blocks())
		}
	})
}
