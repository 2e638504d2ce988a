package fleet_test

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/redistest"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/fleet"
)

const floodWidth = 1500

// smallRedis starts a server of 8 MB, and returns a URL with the least rights.
func smallRedis(t *testing.T) (*redistest.Server, string) {
	server := redistest.Start(t, redistest.Options{Config: []string{"maxmemory 8mb", leastRights}})
	return server, "redis://nftward:word@" + server.Addr()
}

// firstRelease makes a member that writes with the script of the first release.
func firstRelease(t *testing.T, url string) *member {
	script, err := os.ReadFile("testdata/format1.lua")
	require.NoError(t, err)
	m := byURL(t, url)
	m.prepare = func(node *fleet.Node) { node.UseScript(string(script)) }
	return m
}

// flood commits an offence of every address, and waits until Redis has taken or refused them.
func (m *member) flood() {
	m.tb.Helper()
	want := m.node.Stats().Published + floodWidth
	m.do(ipdb.ActionCount, hosts(floodWidth)...)
	m.await("to publish", func() bool { stats := m.node.Stats(); return stats.Published >= want || stats.Err != nil })
}

func (m *member) awaitFlood(rounds int) {
	m.tb.Helper()
	for _, key := range hosts(floodWidth) {
		m.awaitCount(key, rounds)
	}
}

func streamBytes(t *testing.T, server *redistest.Server) int64 {
	size, err := server.Client().MemoryUsage(t.Context(), streamKey, 0).Result()
	require.NoError(t, err)
	return size
}

func TestAFloodDoesNotFillRedis(t *testing.T) {
	const rounds = 60 // 11 MB of entries
	server, url := smallRedis(t)
	a, b, old := byURL(t, url).join(), byURL(t, url).join(), firstRelease(t, url).join()
	for range rounds {
		a.flood()
		require.NoError(t, a.node.Stats().Err)
		require.Less(t, streamBytes(t, server), int64(3<<20))
	}
	old.do(ipdb.ActionBan, host(floodWidth))
	for _, m := range []*member{b, old} {
		m.awaitFlood(rounds)
		m.awaitBan(host(floodWidth))
		require.Zero(t, m.node.Stats().Refused)
	}
}

func TestOneNodeTrimsForThoseOfTheFirstRelease(t *testing.T) {
	server, url := smallRedis(t)
	old := firstRelease(t, url).join()
	rounds := 0
	for ; old.node.Stats().Err == nil; rounds++ {
		require.Less(t, rounds, 200, "the first release fills Redis")
		old.flood()
	}
	require.ErrorContains(t, old.node.Stats().Err, "OOM")

	reader := byURL(t, url).join()
	reader.awaitFlood(rounds)
	old.join()
	for range 20 {
		old.flood()
		rounds++
		reader.awaitFlood(rounds)
		require.NoError(t, old.node.Stats().Err)
	}
	require.Less(t, streamBytes(t, server), int64(3<<20))
}

func TestTheStreamGivesWayInAFullRedis(t *testing.T) {
	server, a, b := pair(t)
	for range 8 {
		a.flood()
	}
	b.awaitFlood(8)
	server.Do("CONFIG", "SET", "maxmemory", int(server.Figure("used_memory"))-(600<<10))
	a.do(ipdb.ActionBan, host(floodWidth))
	b.awaitBan(host(floodWidth))
}

func TestPruningLetsNothingIntoAFullRedis(t *testing.T) {
	server, a, _ := pair(t)
	server.Do("ZADD", expiryKey, 1, "run out")
	server.Do("CONFIG", "SET", "maxmemory", 1)
	a.do(ipdb.ActionBan, host(1))
	a.await("to be refused", func() bool { return a.node.Stats().Err != nil })
	require.ErrorContains(t, a.node.Stats().Err, "raise maxmemory")
	require.Zero(t, server.Client().ZCard(t.Context(), expiryKey).Val(), "what has run out is gone, and nothing came")
}

func TestANodeBehindTheTrimmedStreamCatchesUp(t *testing.T) {
	server := startServer(t)
	a, b := behind(t, server), behind(t, server).join()
	a.opts.BacklogBytes = 64 << 10
	a.join().do(ipdb.ActionBan, host(floodWidth))
	b.awaitBan(host(floodWidth))
	b.link.Cut()
	a.do(ipdb.ActionLift, host(floodWidth))
	for range 3 {
		a.flood()
	}
	b.link.Heal()
	b.awaitFlood(3)
	b.awaitLift(host(floodWidth))
	b.await("to resync", func() bool { return b.node.Stats().Resyncs > 1 })
}

// An overtaken store is slow to read, and runs a function whenever it takes in other nodes' tallies.
type overtaken struct {
	ipdb.Store
	meanwhile func()
}

func (s overtaken) Apply(ctx context.Context, batch ipdb.Batch) ([]ipdb.Change, error) {
	if len(batch.Shares) > 0 {
		s.meanwhile()
	}
	return s.Store.Apply(ctx, batch)
}

func (s overtaken) Changes(ctx context.Context, after uint64, limit int) ([]ipdb.Record, error) {
	time.Sleep(10 * time.Millisecond)
	return s.Store.Changes(ctx, after, limit)
}

func TestANodeThatNeverCatchesUpStillPublishes(t *testing.T) {
	server := startServer(t)
	a, slow := behind(t, server).join(), behind(t, server)
	a.do(ipdb.ActionCount, hosts(20*512)...)
	a.awaitPublished(20 * 512)

	// The slow node finds a gap after every resync, and its ban is at the end of a long feed.
	client := server.Client()
	slow.store = overtaken{slow.store, func() {
		client.Eval(context.Background(), strings.Repeat(`redis.call('HSET', KEYS[1], 'head', redis.call('XADD', KEYS[2], 'MAXLEN', 1, '*',
			'prev', redis.call('HGET', KEYS[1], 'head'), 'v1', '')) `, 2), []string{stateKey, streamKey})
	}}
	a.kill()
	slow.start().await("to resync twice", func() bool { return slow.node.Stats().Resyncs >= 2 })
	slow.do(ipdb.ActionBan, host(1<<20))
	field := fmt.Sprint(slow.node.Stats().Name, " ", host(1<<20))
	slow.await("to publish its ban", func() bool { return client.HExists(t.Context(), stateKey, field).Val() })
}
