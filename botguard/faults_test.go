package botguard

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb/neverban"
)

func TestAHalfWrittenNeverBanFileExposesNobody(t *testing.T) {
	path := filepath.Join(t.TempDir(), "never-ban.nets")
	require.NoError(t, os.WriteFile(path, []byte("203.0.113.1\n"), 0o600))
	synctest.Test(t, func(t *testing.T) {
		list, err := neverban.New(neverban.Options{File: path})
		require.NoError(t, err)
		g, err := New(Options{Exempt: list, NoDNS: true})
		require.NoError(t, err)
		require.NoError(t, os.Truncate(path, 0))
		for range 3 {
			require.NoError(t, g.Tick(t.Context()))
		}
		_, err = g.Ban(t.Context(), ip("203.0.113.1"), 0, "")
		require.ErrorIs(t, err, ErrExempt)
	})
}

func TestASignalDatedAheadLastsTheUsualTime(t *testing.T) {
	r := newRig(t, Options{})
	require.NoError(t, r.Signal(Signal{Addr: ip("203.0.113.1"), Action: ActionBan, Unix: epoch.AddDate(10, 0, 0).Unix()}))
	require.Equal(t, epoch.Add(96*time.Hour), r.record("203.0.113.1").Expires)
}

func TestStatsShowWhatFails(t *testing.T) {
	var log strings.Builder
	dir := filepath.Join(t.TempDir(), "state")
	r := newRig(t, Options{StateFile: filepath.Join(dir, "state"), Logger: slog.New(slog.NewTextHandler(&log, nil))})
	require.NoError(t, os.WriteFile(dir, nil, 0o600))
	r.kernel.err = errBroken
	r.SetHealth("enforcement", errors.New("the caller's part"))
	require.NoError(t, r.Signal(Signal{Addr: ip("203.0.113.1"), Action: ActionBan}))
	for range 3 {
		require.Error(t, r.Tick(t.Context()))
	}
	for _, want := range []string{"the caller's part", "count connections", "read suspects", "save the state", "enforce states"} {
		require.ErrorContains(t, r.Stats().Err, want)
	}
	require.Equal(t, 1, strings.Count(log.String(), "read suspects"))

	r.kernel.err = nil
	require.NoError(t, os.Remove(dir))
	r.round()
	require.EqualError(t, r.Stats().Err, "the caller's part")
}
