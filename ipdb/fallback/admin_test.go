package fallback

import (
	"net/netip"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
)

func TestAdminTellsOfAndLiftsUnsavedBans(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, ctx, events := afterOutage(t), t.Context(), make(chan string, 10)
		require.NoError(t, r.handOver(ctx))
		s := r.Admin(admin.EngineOptions{})
		s.Watch(ctx, func(e admin.Event) { events <- string(e.Kind) + " " + e.Ban.Source() })
		told := func() (all []string) {
			for synctest.Wait(); len(events) > 0; {
				all = append(all, <-events)
			}
			return all
		}

		r.store.err = errFull
		kept, freed := netip.MustParsePrefix("192.0.2.8/32"), netip.MustParsePrefix("192.0.2.9/32")
		for _, p := range []netip.Prefix{kept, freed} {
			require.NoError(t, r.Report(ctx, []ipdb.Offence{{Addr: p.Addr(), Count: 2}}))
		}
		require.Equal(t, []string{"banned 192.0.2.8", "banned 192.0.2.9"}, told())
		cleared, err := s.Unban(ctx, freed)
		require.NoError(t, err)
		require.Equal(t, []netip.Prefix{freed}, cleared)
		require.NotContains(t, r.unsaved.bans, ipdb.Key{Prefix: freed})
		require.Equal(t, []string{"lifted 192.0.2.9"}, told())

		r.store.err = nil
		require.NoError(t, r.handOver(ctx))
		require.Contains(t, r.own.bans, ipdb.Key{Prefix: kept})
		require.NotContains(t, r.own.bans, ipdb.Key{Prefix: freed})
		require.Empty(t, told())
	})
}
