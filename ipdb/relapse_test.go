package ipdb_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb"
)

func TestStillOffending(t *testing.T) {
	running(t, ipdb.Threshold{Limit: 3}, nil, func(t *testing.T, w *world) {
		const offender = "192.0.2.7"
		fail := func(times int) string {
			for range times {
				time.Sleep(100 * time.Millisecond)
				require.NoError(t, w.engine.Report(t.Context(), []ipdb.Offence{{Addr: netip.MustParseAddr(offender)}}))
			}
			return fmt.Sprint(w.engine.StillOffending())
		}
		found := fmt.Sprint([]ipdb.Key{{Prefix: netip.MustParsePrefix(offender + "/32")}})
		require.Equal(t, "[]", fail(50), "lines that were on their way")
		time.Sleep(time.Minute)
		require.Equal(t, "[]", fail(9), "connections that time out")
		require.Equal(t, found, fail(1))

		time.Sleep(11 * time.Minute)
		require.Equal(t, "[]", fail(0), "it has stopped")
		require.Equal(t, found, fail(10))

		_, err := w.engine.Unban(t.Context(), netip.MustParsePrefix(offender+"/32"))
		require.NoError(t, err)
		require.Equal(t, "[]", fail(0), "it is free")
	})
}
