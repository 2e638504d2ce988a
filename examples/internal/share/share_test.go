package share_test

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/examples/internal/metrics"
	"github.com/nftward/nftward/examples/internal/share"
	"github.com/nftward/nftward/internal/redistest"
	"github.com/nftward/nftward/ipdb"
)

const patience = time.Minute

type nobody struct{}

func (nobody) Overlaps(netip.Prefix) bool { return false }
func (nobody) Refresh() (uint64, error)   { return 0, nil }

// start runs a daemon's worth of sharing until stop or the test's end.
func start(t *testing.T, url string, opts share.Options) (engine *ipdb.Engine, s *share.Share, stop func()) {
	engine, err := ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), ipdb.Threshold{}, nobody{}, ipdb.Options{})
	require.NoError(t, err)
	s, err = share.Open(url, engine, opts)
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	wg.Go(func() { assert.NoError(t, s.Run(ctx)) })
	wg.Go(func() { assert.NoError(t, opts.Metrics.Run(ctx)) })
	stop = func() { cancel(); wg.Wait() }
	t.Cleanup(stop)
	return engine, s, stop
}

func TestBanTravelsWithinItsFleet(t *testing.T) {
	url := redistest.Start(t, redistest.Options{TLS: true, Password: "s3cret/@"}).URL()
	free, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	require.NoError(t, free.Close())
	endpoint, err := metrics.Listen("demo", free.Addr().String())
	require.NoError(t, err)

	sender, _, _ := start(t, url+"&fleet=web", share.Options{})
	require.NoError(t, sender.Report(t.Context(), []ipdb.Offence{{Addr: netip.MustParseAddr("192.0.2.7"), Kind: ipdb.Abuse}}))
	receiver, s, _ := start(t, url+"&fleet=web", share.Options{Metrics: endpoint})
	require.Eventually(t, func() bool { return s.Stats().Received == 1 && s.Stats().Joined }, patience, time.Millisecond)
	require.EqualValues(t, 1, receiver.Stats().Bans)

	_, other, _ := start(t, url, share.Options{})
	require.Eventually(t, func() bool { return other.Stats().Joined }, patience, time.Millisecond)
	require.Zero(t, other.Stats().Received)

	reply, err := http.Get("http://" + free.Addr().String() + "/metrics")
	require.NoError(t, err)
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	require.NoError(t, err)
	for _, line := range []string{"joined 1", "received_total 1", "published_total 0", "refused_total 0", "resyncs_total 1"} {
		require.Contains(t, string(body), "\ndemo_fleet_"+line+"\n")
	}
}

func TestWrongPasswordIsLoggedOnceAndNotShown(t *testing.T) {
	url := redistest.Start(t, redistest.Options{Unix: true, Password: "right"}).URL()
	var log bytes.Buffer
	logger := slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	_, s, stop := start(t, strings.Replace(url, "right", "s3cret", 1), share.Options{Logger: logger})
	require.Eventually(t, func() bool { return s.Stats().Err != nil }, patience, time.Millisecond)
	stop()
	require.Equal(t, 1, strings.Count(log.String(), "level=ERROR"))
	require.Contains(t, log.String(), "WRONGPASS")
	require.NotContains(t, log.String(), "s3cret")
}

func TestSetting(t *testing.T) {
	_, off, _ := start(t, "", share.Options{})
	require.Nil(t, off)
	require.Zero(t, off.Stats())
	require.Empty(t, share.Redact(""))
	require.NoError(t, share.Check(""))
	require.NoError(t, share.Check(" REDIS://:s3cret@127.0.0.1:1/2?fleet=web \r"))
	require.Equal(t, "redis://127.0.0.1:1/2", share.Redact("redis://:s3cret@127.0.0.1:1/2"))
	require.ErrorContains(t, share.Check("redis://127.0.0.1:1?fleet={x}"), "fleet name")
	require.ErrorContains(t, share.Check("redis://127.0.0.1:1?flete=x"), "flete")
	require.ErrorContains(t, share.Check("127.0.0.1:6379"), "must begin with redis://")
}

func TestHookServesOneEngineAfterAnother(t *testing.T) {
	off, problem := share.Hook("", share.Options{})
	require.Nil(t, off)
	require.NoError(t, problem())
	url := redistest.Start(t, redistest.Options{Unix: true}).URL()
	sender, _, _ := start(t, url, share.Options{})
	require.NoError(t, sender.Report(t.Context(), []ipdb.Offence{{Addr: netip.MustParseAddr("192.0.2.7"), Kind: ipdb.Abuse}}))
	endpoint, err := metrics.Listen("demo", "127.0.0.1:0")
	require.NoError(t, err)
	start(t, "", share.Options{Metrics: endpoint})

	hook, _ := share.Hook(url, share.Options{Metrics: endpoint})
	for range 2 {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		engine, err := ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), nil, nobody{}, ipdb.Options{OnChange: func([]ipdb.Change) { cancel() }})
		require.NoError(t, err)
		require.NoError(t, hook(ctx, engine))
		require.EqualValues(t, 1, engine.Stats().Bans)
	}
}
