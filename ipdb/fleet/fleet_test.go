package fleet_test

import (
	"context"
	"net/netip"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/redistest"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/fleet"
	"github.com/nftward/nftward/ipdb/redis"
	"github.com/nftward/nftward/ipdb/sqlite"
)

func pair(t *testing.T) (server *redistest.Server, a, b *member) {
	server = startServer(t)
	return server, behind(t, server).join(), behind(t, server).join()
}

func openSQLite(tb testing.TB, path string) *sqlite.Store {
	store, err := sqlite.Open(context.Background(), path, sqlite.Options{})
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, store.Close()) })
	return store
}

func byURL(tb testing.TB, url string) *member {
	return newMember(tb, func() goredis.UniversalClient {
		client, err := redis.NewClient(url)
		require.NoError(tb, err)
		return client
	})
}

func TestCountsAddUpOnce(t *testing.T) {
	server, a, b := pair(t)
	a.link.LoseReply("publish")
	a.do(ipdb.ActionCount, host(1), host(1))
	b.awaitCount(host(1), 2)
	require.False(t, a.link.Armed())
	b.do(ipdb.ActionCount, host(1), host(1), host(1))
	a.awaitCount(host(1), 5)

	name := a.node.Stats().Name
	a.kill()
	server.LoseData()
	a.join().do(ipdb.ActionBan, host(2))
	b.awaitBan(host(2))
	require.Equal(t, name, a.node.Stats().Name)
	require.Equal(t, []int{5, 5}, []int{a.count(host(1)), b.count(host(1))})
	require.False(t, b.enforces(host(1)))

	a.do(ipdb.ActionCount, host(1))
	b.awaitBan(host(1))
}

func TestCountsMadeApartBanOnReturn(t *testing.T) {
	server, a, b := pair(t)
	server.Stop()
	a.do(ipdb.ActionBan, host(2))
	a.awaitBan(host(2))
	for range 3 {
		a.do(ipdb.ActionCount, host(1))
		b.do(ipdb.ActionCount, host(1))
	}
	a.await("to miss Redis", func() bool { return a.node.Stats().Err != nil && !a.node.Stats().Joined })
	server.Start()
	a.awaitBan(host(1))
	b.awaitBan(host(1))
	b.awaitBan(host(2))
	require.EqualValues(t, 1, a.join().node.Stats().Resyncs, "a restart that loses nothing needs no resync")
}

func TestLiftOutranksALateBan(t *testing.T) {
	server, a, b := pair(t)
	late := behind(t, server).join()
	late.link.Cut()
	late.do(ipdb.ActionBan, host(1), host(2))
	a.do(ipdb.ActionBan, host(1))
	b.awaitBan(host(1))
	b.do(ipdb.ActionLift, host(1))
	a.awaitLift(host(1))

	late.link.Heal()
	late.awaitLift(host(1))
	for _, m := range []*member{a, b, behind(t, server).join()} {
		m.awaitBan(host(2))
		require.False(t, m.enforces(host(1)))
	}
	late.do(ipdb.ActionBan, host(1))
	b.awaitBan(host(1))
}

func TestForgivenessTravels(t *testing.T) {
	_, a, b := pair(t)
	a.do(ipdb.ActionCount, host(1))
	b.awaitCount(host(1), 1)
	b.do(ipdb.ActionForgive, host(1))
	a.awaitCount(host(1), 0)

	// Pruning must not take the news before Redis is back.
	a.do(ipdb.ActionCount, host(2))
	b.awaitCount(host(2), 1)
	a.link.Cut()
	a.do(ipdb.ActionForgive, host(2))
	require.NoError(t, a.store.Prune(t.Context(), time.Now().Add(terms.Window/2)))
	a.link.Heal()
	b.awaitCount(host(2), 0)
	require.NoError(t, a.store.Prune(t.Context(), time.Now().Add(terms.Window)))
	require.Zero(t, a.record(host(2)).Seq)
}

func TestEachNodeKeepsItsOwnNeverBanList(t *testing.T) {
	server, a, b := pair(t)
	office := behind(t, server)
	office.exempt = exempt{netip.MustParsePrefix("192.0.2.7/32")}
	office.join()
	a.do(ipdb.ActionBan, keyOf("192.0.2.7/32"), keyOf("192.0.2.0/24"), keyOf("192.0.2.8/32"))
	office.awaitBan(keyOf("192.0.2.8/32"))
	require.Len(t, office.banList.read(), 1)
	b.await("to ban all three", func() bool { return len(b.banList.read()) == 3 })
}

// Each case hides a ban from b in a way that only a resync mends.
func TestMissedEntries(t *testing.T) {
	for name, mishap := range map[string]func(*redistest.Server){
		"stream emptied": func(s *redistest.Server) { s.Do("XTRIM", streamKey, "MAXLEN", 0) },
		"stream cut":     func(s *redistest.Server) { s.Do("XTRIM", streamKey, "MAXLEN", 1) },
		"stream deleted": func(s *redistest.Server) { s.Do("DEL", streamKey) },
		"flushed":        func(s *redistest.Server) { s.Do("FLUSHALL") },
		"data lost":      (*redistest.Server).LoseData,
		"older snapshot": func(s *redistest.Server) { s.Kill(); s.Start() },
	} {
		t.Run(name, func(t *testing.T) {
			server, a, b := pair(t)
			server.Do("SAVE")
			b.link.Cut()
			a.do(ipdb.ActionBan, host(1))
			a.awaitPublished(1)
			a.do(ipdb.ActionBan, host(2))
			a.awaitPublished(2)
			mishap(server)
			b.link.Heal()
			b.awaitBan(host(1))
			b.awaitBan(host(2))
		})
	}
}

func TestBansOutliveTheirNodeAndRedis(t *testing.T) {
	server, a, b := pair(t)
	a.do(ipdb.ActionBan, hosts(1500)...)
	b.await("to ban them all", func() bool { return len(b.banList.read()) == 1500 })
	a.kill()
	server.Do("DEL", stateKey)
	c := behind(t, server).start()
	c.await("to ban them all", func() bool { return len(c.banList.read()) == 1500 })
}

func TestLostStoreIsRefilled(t *testing.T) {
	_, a, _ := pair(t)
	a.do(ipdb.ActionBan, host(1))
	a.awaitPublished(1)
	a.kill()
	a.store = ipdb.NewMemory(ipdb.MemoryOptions{})
	require.True(t, a.join().record(host(1)).Banned(time.Now()))
	require.Equal(t, 1, a.count(host(1)))
}

func TestCopiedStoreTakesANewName(t *testing.T) {
	server, a, b := pair(t)
	name, err := a.store.Checkpoint(t.Context(), "fleet.name")
	require.NoError(t, err)
	clone := behind(t, server)
	_, err = clone.store.Apply(t.Context(), ipdb.Batch{Checkpoints: []ipdb.Checkpoint{{Name: "fleet.name", Value: name}}})
	require.NoError(t, err)
	require.Equal(t, a.node.Stats().Name, clone.join().node.Stats().Name)

	a.do(ipdb.ActionBan, host(1))
	clone.awaitBan(host(1))
	require.NotEqual(t, a.node.Stats().Name, clone.node.Stats().Name)
	clone.do(ipdb.ActionCount, host(1))
	a.awaitCount(host(1), 2)
	b.awaitCount(host(1), 2)
}

func TestForgottenCountKeepsTheName(t *testing.T) {
	a := behind(t, startServer(t))
	a.store, a.opts.Host = ipdb.NewMemory(ipdb.MemoryOptions{MaxRecords: 1}), "web 1/"+strings.Repeat("x", 99)
	name := a.join().node.Stats().Name
	require.Regexp(t, `^web-1-x{47}-[a-z2-7]{10}$`, name)
	for n := range 2 {
		a.do(ipdb.ActionCount, host(n))
		a.awaitPublished(uint64(n + 1))
	}
	a.kill()
	require.Equal(t, name, a.join().node.Stats().Name)
}

func TestAnotherProcessesChangesTravel(t *testing.T) {
	server, path := startServer(t), filepath.Join(t.TempDir(), "bans.db")
	a, b := behind(t, server), behind(t, server).join()
	a.store = openSQLite(t, path)
	a.join()
	_, err := openSQLite(t, path).Apply(t.Context(), ipdb.Batch{Verdicts: []ipdb.Verdict{
		{Key: host(1), Action: ipdb.ActionBan, Time: time.Now(), Terms: terms, Label: "sshd", Ports: []uint16{22}, Sample: "Invalid user s3cret"},
	}})
	require.NoError(t, err)
	b.awaitBan(host(1))
	got := b.record(host(1)).Peers[0]
	require.Equal(t, []string{"sshd"}, got.Labels)
	require.Equal(t, []uint16{22}, got.Ports)
	require.NotContains(t, server.Dump(), "s3cret")
}

func TestFullRedisCanStillBeRead(t *testing.T) {
	server, a, b := pair(t)
	b.kill()
	a.do(ipdb.ActionBan, host(1))
	a.awaitPublished(1)
	b.do(ipdb.ActionBan, host(2))
	server.Do("CONFIG", "SET", "maxmemory", 1)
	b.start().awaitBan(host(1))
	b.await("to be refused", func() bool { return b.node.Stats().Err != nil })
	require.ErrorContains(t, b.node.Stats().Err, "OOM")
	server.Do("CONFIG", "SET", "maxmemory", 0)
	a.awaitBan(host(2))
}

type unpruned struct{ ipdb.Store }

func (unpruned) Prune(context.Context, time.Time) error { return nil }

func TestRedisForgetsWhatHasRunOut(t *testing.T) {
	server := startServer(t)
	a := behind(t, server)
	a.store = unpruned{a.store} // or a tally could go before it is published
	a.opts.Backlog = 10
	a.join()
	client := server.Client()
	for n := range 300 {
		a.apply(ipdb.Verdict{Key: host(n), Time: time.Now().Add(-2 * time.Hour), Weight: 1, Terms: terms})
		a.awaitPublished(uint64(n + 1))
	}
	require.EqualValues(t, 1, client.ZCard(t.Context(), expiryKey).Val())
	require.EqualValues(t, 3, client.HLen(t.Context(), stateKey).Val(), "format, head and the last tally")
	require.Less(t, client.XLen(t.Context(), streamKey).Val(), int64(150))
}

func TestRedisKeepsALiftAsLongAsTheBan(t *testing.T) {
	server, a, b := pair(t)
	a.link.Cut()
	a.apply(ipdb.Verdict{Key: host(1), Action: ipdb.ActionBan, Terms: ipdb.Terms{Ban: ipdb.Forever}})
	b.do(ipdb.ActionLift, host(1))
	b.awaitPublished(1)
	a.link.Heal()
	client, lift := server.Client(), b.node.Stats().Name+" "+host(1).String()
	b.await("to prolong its lift", func() bool {
		return client.ZScore(t.Context(), expiryKey, lift).Val() > float64(time.Now().AddDate(200, 0, 0).Unix())
	})
}

func TestReceivingPublishesNothing(t *testing.T) {
	server, a, b := pair(t)
	b.do(ipdb.ActionCount, host(1))
	a.awaitCount(host(1), 1)
	server.Do("CONFIG", "RESETSTAT")
	for n := range 3 {
		a.do(ipdb.ActionCount, host(1))
		b.awaitCount(host(1), n+2)
	}
	b.do(ipdb.ActionBan, host(2))
	a.awaitBan(host(2))
	require.Contains(t, server.Do("INFO", "commandstats"), "cmdstat_zadd:calls=4,", "one for each call to publish")
}

func TestCluster(t *testing.T) {
	url := redistest.StartCluster(t)
	for _, name := range []string{"a", "b", "c"} { // one on each server
		a, b := byURL(t, url), byURL(t, url)
		a.opts.Fleet, b.opts.Fleet = name, name
		b.join()
		a.start().do(ipdb.ActionBan, host(1))
		b.awaitBan(host(1))
		require.Equal(t, 1, b.count(host(1)))
	}
}

func TestSentinelFailsOverAndLosesWrites(t *testing.T) {
	group := redistest.StartSentinel(t)
	a := byURL(t, group.URL).join()
	group.Master.Do("ACL", "SETuser", "default", "-psync", "-sync")
	group.Master.Do("CLIENT", "KILL", "TYPE", "replica")
	a.do(ipdb.ActionBan, host(1))
	a.awaitPublished(1)
	require.NotContains(t, group.Replica.Dump(), host(1).String())
	group.Master.Kill()
	byURL(t, group.URL).start().awaitBan(host(1))
}

// leastRights is the rule in docs/fleets.md.
const leastRights = "USER nftward on >word ~nftward:fleet:* +@connection +eval +evalsha +time +hmget +hset +hdel +hscan +zadd +zrem +zrangebyscore +xadd +xread +xrevrange"

func TestLeastRights(t *testing.T) {
	server := redistest.Start(t, redistest.Options{Config: []string{leastRights}})
	url := "redis://nftward:word@" + server.Addr() + "/2"
	a, b := byURL(t, url).join(), byURL(t, url).join()
	a.apply(ipdb.Verdict{Key: host(1), Time: time.Now().Add(-2 * time.Hour), Weight: 1, Terms: terms})
	a.awaitPublished(1)
	a.do(ipdb.ActionBan, host(2))
	b.awaitBan(host(2))
}

func TestRun(t *testing.T) {
	engine, err := ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), nil, exempt{}, ipdb.Options{})
	require.NoError(t, err)
	client := startServer(t).Client()
	for _, bad := range []fleet.Options{{Fleet: "a b"}, {Backlog: -1}, {MaxSkew: -1}} {
		_, err := fleet.New(engine, client, bad)
		require.Error(t, err)
	}
	node, err := fleet.New(engine, client, fleet.Options{})
	require.NoError(t, err)

	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- node.Run(ctx) }()
	require.Eventually(t, func() bool { return node.Stats().Joined }, patience, time.Millisecond)
	require.ErrorContains(t, node.Run(ctx), "already")
	cancel()
	require.NoError(t, <-done)
	require.False(t, node.Stats().Joined)
	stacks := make([]byte, 1<<20)
	require.NotContains(t, string(stacks[:runtime.Stack(stacks, true)]), "ipdb/fleet.hub", "a read is left behind")
	require.NoError(t, client.Ping(t.Context()).Err())
}
