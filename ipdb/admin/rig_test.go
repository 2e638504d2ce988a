package admin_test

import (
	"context"
	"net/http/httptest"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
)

const patience = 20 * time.Second

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix
)

// A rig is an engine behind a running server.
type rig struct {
	*admin.Client
	t      testing.TB
	engine *ipdb.Engine
	server *admin.Server
	url    string
	stop   func()
}

func newEngine(t testing.TB, opts ipdb.Options) *ipdb.Engine {
	opts.Interval = 10 * time.Millisecond
	engine, err := ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), ipdb.Threshold{Limit: 2, Scope: ipdb.Scope{Rule: "ssh", Protocol: ipdb.TCP, Port: 22}}, reserved.None{}, opts)
	require.NoError(t, err)
	background(t, engine.Run)
	return engine
}

func background(t testing.TB, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- run(ctx) }()
	stop = sync.OnceFunc(func() { cancel(); require.NoError(t, <-ended) })
	t.Cleanup(stop)
	return stop
}

func newRig(t testing.TB, opts admin.Options) *rig {
	return rigOn(t, newEngine(t, ipdb.Options{}), opts)
}

func rigOn(t testing.TB, engine *ipdb.Engine, opts admin.Options) *rig {
	r := &rig{t: t, engine: engine, server: admin.NewServer(context.Background(), admin.ForEngine(engine, admin.EngineOptions{}), opts)}
	web := httptest.NewServer(r.server)
	t.Cleanup(web.Close)
	r.Client, r.url, r.stop = admin.NewClient(web.URL, nil), web.URL, background(t, r.server.Run)
	return r
}

func (r *rig) report(kind ipdb.Kind, addrs ...netip.Addr) {
	var offences []ipdb.Offence
	for _, a := range addrs {
		offences = append(offences, ipdb.Offence{Addr: a, Kind: kind, Sample: `bad "prefix":"9.9.9.9/32" from ` + a.String()})
	}
	require.NoError(r.t, r.engine.Report(r.t.Context(), offences))
}

func nth(i int) netip.Addr {
	return netip.AddrFrom4([4]byte{11 + byte(i>>24), byte(i >> 16), byte(i >> 8), byte(i)})
}

// flood bans so many addresses, and waits until their events are recorded.
func (r *rig) flood(from, n int) {
	before := r.status().Events[admin.EventBanned]
	addrs := make([]netip.Addr, n)
	for i := range addrs {
		addrs[i] = nth(from + i)
	}
	r.report(ipdb.Abuse, addrs...)
	r.await(func() bool { return r.status().Events[admin.EventBanned] == before+uint64(n) })
}

func (r *rig) await(done func() bool) {
	r.t.Helper()
	for end := time.Now().Add(patience); !done(); time.Sleep(2 * time.Millisecond) {
		require.True(r.t, time.Now().Before(end), "it never happened")
	}
}

func (r *rig) status() admin.Status { return must(r.Status(r.t.Context())) }

func (r *rig) history(q admin.HistoryQuery) []admin.Event {
	if q.Limit == 0 {
		q.Limit = admin.MaxLimit
	}
	return must(r.History(r.t.Context(), q)).Events
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func texts(events []admin.Event) (all []string) {
	for _, e := range events {
		if e.Ban != nil {
			e.Ban.Until = time.Time{}
		}
		all = append(all, e.String())
	}
	return all
}
