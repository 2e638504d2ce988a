package netban

import (
	"errors"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb/admin"
)

func TestAdminFollowsTheRounds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, events := newWorld(), make(chan string, 10)
		g := w.guard(t, Options{})
		s := g.Admin()
		s.Watch(t.Context(), func(e admin.Event) { events <- string(e.Kind) + " " + e.Ban.Prefix.String() + " " + e.Ban.Rule })
		round := func(offenders counts) (told []string) {
			w.round(t, g, offenders)
			for pass(2 * time.Second); len(events) > 0; {
				told = append(told, <-events)
			}
			return told
		}
		require.Equal(t, []string{"banned 203.0.113.0/24 network AS3"}, round(counts{3: 11}))
		require.Empty(t, round(counts{3: 12}))
		require.Equal(t, []string{
			"lifted 203.0.113.0/24 network AS3", "banned 192.0.2.0/24 network AS1", "banned 2001:db8:1::/48 network AS1",
		}, round(counts{1: 11}))

		page, err := s.Bans(t.Context(), admin.Query{Within: netip.MustParsePrefix("192.0.2.9/32")})
		require.NoError(t, err)
		require.Equal(t, []admin.Ban{{Prefix: netip.MustParsePrefix("192.0.2.0/24"), Rule: "network AS1", Count: 22, Note: "Net"}}, page.Bans)
		for addr, blocked := range map[string]bool{"2001:db8:1::9/128": true, "192.0.0.0/16": true, "203.0.113.9/32": false} {
			answer, err := s.Why(t.Context(), netip.MustParsePrefix(addr), 22)
			require.NoError(t, err)
			require.Equal(t, blocked, answer.Blocks(), addr)
		}
		require.ErrorIs(t, s.Ban(t.Context(), admin.BanRequest{}), errors.ErrUnsupported)

		w.rankErr = errAway
		require.ErrorIs(t, g.Update(t.Context()), errAway)
		status, err := s.Status(t.Context())
		require.NoError(t, err)
		require.Len(t, status.Problems, 1)
		require.Contains(t, status.Problems[0].Cause, errAway.Error())
	})
}
