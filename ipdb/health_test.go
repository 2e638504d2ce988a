package ipdb_test

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb"
)

func TestHealthJoinsItsPartsAndLogsEachChangeOnce(t *testing.T) {
	running(t, nil, nil, func(t *testing.T, w *world) {
		logs, kernel := errors.New("no log"), errors.New("kernel says no")
		w.with(func() { w.enforceErr = kernel })
		for range 3 {
			w.engine.SetHealth("logs", logs)
			w.after(time.Second)
		}
		w.engine.SetHealth("enforcement", nil)
		require.ErrorIs(t, w.engine.Stats().Err, logs)
		require.ErrorIs(t, w.engine.Stats().Err, kernel)

		w.with(func() { w.enforceErr = nil })
		w.after(time.Minute)
		require.EqualError(t, w.engine.Stats().Err, "no log")
		w.engine.SetHealth("logs", nil)
		w.engine.SetHealth("logs", nil)
		require.NoError(t, w.engine.Stats().Err)
		require.Equal(t, 2, strings.Count(w.log.String(), "part=logs"))
	})
}

func TestAFailingCommitIsIllHealth(t *testing.T) {
	w := newWorld(t, ipdb.Threshold{}, "127.0.0.0/8")
	offences := []ipdb.Offence{{Addr: netip.MustParseAddr("192.0.2.7")}}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	require.ErrorIs(t, w.engine.Report(ended, offences), context.Canceled)
	for key, want := range map[ipdb.Key]error{{}: ipdb.ErrInvalid, {Prefix: netip.MustParsePrefix("127.0.0.1/32")}: ipdb.ErrExempt} {
		_, err := w.engine.Apply(t.Context(), ipdb.Batch{Verdicts: []ipdb.Verdict{{Key: key}}})
		require.ErrorIs(t, err, want)
	}
	require.NoError(t, w.engine.Stats().Err, "the caller's mistakes")

	w.writeErr = ipdb.ErrDamaged
	require.Error(t, w.engine.Report(t.Context(), offences))
	require.NoError(t, w.engine.Sync(t.Context()))
	require.ErrorIs(t, w.engine.Stats().Err, ipdb.ErrDamaged, "a good read does not clear it")
	w.writeErr = nil
	require.NoError(t, w.engine.Report(t.Context(), offences))
	require.NoError(t, w.engine.Stats().Err)
}

func TestStatsGoByCount(t *testing.T) {
	w := newWorld(t, ipdb.Threshold{}, "127.0.0.0/8")
	require.NoError(t, w.engine.Report(t.Context(), []ipdb.Offence{
		{Addr: netip.MustParseAddr("192.0.2.7"), Count: 3}, {Addr: netip.MustParseAddr("192.0.2.8")}, {Addr: netip.MustParseAddr("127.0.0.1"), Count: 10},
	}))
	require.Equal(t, ipdb.Stats{Offences: 14, Exempted: 10}, w.engine.Stats())
}
