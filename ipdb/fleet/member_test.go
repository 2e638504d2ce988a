package fleet_test

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/redistest"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/fleet"
)

func init() { logging.Disable() }

const (
	patience = 30 * time.Second
	interval = 20 * time.Millisecond

	stateKey  = "nftward:fleet:{default}:state"
	expiryKey = "nftward:fleet:{default}:expiry"
	streamKey = "nftward:fleet:{default}:stream"
)

var terms = ipdb.Terms{Limit: 6, Window: time.Hour, Ban: time.Hour}

func host(n int) ipdb.Key {
	return ipdb.Key{Prefix: netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, 0, byte(n >> 16), byte(n >> 8), byte(n)}), 64)}
}

func keyOf(prefix string) ipdb.Key { return ipdb.Key{Prefix: netip.MustParsePrefix(prefix)} }

// exempt is a never-ban list of fixed prefixes.
type exempt []netip.Prefix

func (e exempt) Overlaps(p netip.Prefix) bool { return slices.ContainsFunc(e, p.Overlaps) }
func (exempt) Refresh() (uint64, error)       { return 0, nil }

// banList is an enforcer that only remembers.
type banList struct {
	mu   sync.Mutex
	bans map[ipdb.Key]time.Time
}

func (l *banList) Replace(ctx context.Context, bans []ipdb.Ban) error {
	return l.Update(ctx, bans, slices.Collect(maps.Keys(l.read())))
}

func (l *banList) Update(_ context.Context, bans []ipdb.Ban, lifted []ipdb.Key) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, key := range lifted {
		delete(l.bans, key)
	}
	for _, ban := range bans {
		l.bans[ban.Key] = ban.Until
	}
	return nil
}

func (*banList) Maintain(context.Context) error { return nil }

func (l *banList) read() map[ipdb.Key]time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.bans)
}

// A member is one machine of a fleet. Set what matters, then call start.
type member struct {
	tb       testing.TB
	connect  func() goredis.UniversalClient
	link     *redistest.Proxy
	store    ipdb.Store
	exempt   ipdb.Exempt
	enforcer ipdb.Enforcer
	opts     fleet.Options
	prepare  func(*fleet.Node)

	banList banList
	engine  *ipdb.Engine
	node    *fleet.Node
	halt    func()
}

func newMember(tb testing.TB, connect func() goredis.UniversalClient) *member {
	m := &member{
		tb: tb, connect: connect, store: ipdb.NewMemory(ipdb.MemoryOptions{}), exempt: exempt{},
		opts: fleet.Options{Interval: interval}, banList: banList{bans: make(map[ipdb.Key]time.Time)},
	}
	m.enforcer = &m.banList
	return m
}

// behind makes a member with a link of its own to the server, which the test can cut.
func behind(tb testing.TB, server *redistest.Server) *member {
	link := redistest.NewProxy(tb, server)
	m := newMember(tb, func() goredis.UniversalClient {
		return goredis.NewClient(&goredis.Options{Addr: link.Addr(), MaxRetryBackoff: interval})
	})
	m.link = link
	return m
}

func startServer(tb testing.TB) *redistest.Server {
	return redistest.Start(tb, redistest.Options{Unix: true})
}

func (m *member) start() *member {
	if m.halt != nil {
		return m
	}
	var err error
	m.engine, err = ipdb.New(m.store, nil, m.exempt, ipdb.Options{Enforcer: m.enforcer, Now: m.opts.Now})
	require.NoError(m.tb, err)
	client := m.connect()
	m.node, err = fleet.New(m.engine, client, m.opts)
	require.NoError(m.tb, err)
	if m.prepare != nil {
		m.prepare(m.node)
	}

	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() { assert.NoError(m.tb, m.engine.Run(ctx)) })
	wg.Go(func() { assert.NoError(m.tb, m.node.Run(ctx)) })
	m.halt = func() {
		cancel()
		_ = client.Close()
		wg.Wait()
	}
	m.tb.Cleanup(m.kill)
	return m
}

// kill leaves only the store, like the end of a process: a node does nothing on its way out.
func (m *member) kill() {
	if m.halt != nil {
		m.halt()
		m.halt = nil
	}
}

// join starts the member, and waits until it is part of the fleet.
func (m *member) join() *member {
	m.tb.Helper()
	m.start().await("to join", func() bool { return m.node.Stats().Joined })
	return m
}

func (m *member) do(action ipdb.Action, keys ...ipdb.Key) {
	m.tb.Helper()
	var batch ipdb.Batch
	for _, key := range keys {
		batch.Verdicts = append(batch.Verdicts, ipdb.Verdict{Key: key, Action: action, Weight: 1, Terms: terms, Label: "sshd", Ports: []uint16{22}})
	}
	m.apply(batch.Verdicts...)
}

func (m *member) apply(verdicts ...ipdb.Verdict) {
	m.tb.Helper()
	_, err := m.engine.Apply(context.Background(), ipdb.Batch{Verdicts: verdicts})
	require.NoError(m.tb, err)
}

func (m *member) record(key ipdb.Key) ipdb.Record {
	r, err := m.store.Get(context.Background(), key)
	require.NoError(m.tb, err)
	return r
}

func (m *member) count(key ipdb.Key) int { return m.record(key).Count(time.Now()) }

func (m *member) enforces(key ipdb.Key) bool {
	_, banned := m.banList.read()[key]
	return banned
}

func (m *member) await(what string, reached func() bool) {
	m.tb.Helper()
	for deadline := time.Now().Add(patience); !reached(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			m.tb.Fatalf("waited in vain for a node %s: %+v", what, m.node.Stats())
		}
	}
}

func (m *member) awaitBan(key ipdb.Key) {
	m.tb.Helper()
	m.await("to ban "+key.String(), func() bool { return m.enforces(key) })
}

func (m *member) awaitLift(key ipdb.Key) {
	m.tb.Helper()
	m.await("to lift "+key.String(), func() bool { return !m.enforces(key) })
}

func (m *member) awaitCount(key ipdb.Key, n int) {
	m.tb.Helper()
	m.await("to count "+key.String(), func() bool { return m.count(key) == n })
}

func (m *member) awaitPublished(n uint64) {
	m.tb.Helper()
	m.await("to publish", func() bool { return m.node.Stats().Published >= n })
}

func hosts(count int) (keys []ipdb.Key) {
	for n := range count {
		keys = append(keys, host(n))
	}
	return keys
}
