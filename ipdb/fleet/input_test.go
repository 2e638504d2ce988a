package fleet_test

import (
	"bytes"
	"flag"
	"log/slog"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb"
)

var update = flag.Bool("update", false, "write the fixture, if the format has none yet")

func TestLimitsOnWhatIsReceived(t *testing.T) {
	server := startServer(t)
	var log bytes.Buffer
	a, b := behind(t, server).join(), behind(t, server)
	b.opts.Accept = func(key ipdb.Key) bool { return key.Port == 0 }
	b.opts.Logger = slog.New(slog.NewTextHandler(&log, nil))
	b.join()
	scoped := host(1)
	scoped.Port = 22
	a.do(ipdb.ActionBan, keyOf("0.0.0.0/0"), keyOf("198.18.0.0/15"), keyOf("2001:db8::/31"), scoped, keyOf("198.18.0.0/16"), keyOf("2001:db8::/32"))
	b.awaitBan(keyOf("2001:db8::/32"))
	require.True(t, b.enforces(keyOf("198.18.0.0/16")))
	require.Len(t, b.banList.read(), 2)
	require.EqualValues(t, 3, b.node.Stats().Refused)
	b.kill()
	require.Equal(t, 1, strings.Count(log.String(), "level=WARN"))
	require.Contains(t, log.String(), "0.0.0.0/0 from "+a.node.Stats().Name+" is wider than /16")
}

func TestTallyFromAFastClockWaitsForItsTime(t *testing.T) {
	server := startServer(t)
	var ahead atomic.Int64
	a, b := behind(t, server).join(), behind(t, server)
	b.opts.Now = func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }
	b.join().do(ipdb.ActionBan, host(1))
	b.awaitBan(host(1))
	// Straight into the store, since the engine would clamp these times.
	_, err := a.store.Apply(t.Context(), ipdb.Batch{Verdicts: []ipdb.Verdict{
		{Key: host(1), Action: ipdb.ActionLift, Time: time.Now().Add(20 * time.Minute)},
		{Key: host(2), Action: ipdb.ActionBan, Time: time.Now().Add(4 * time.Minute), Terms: terms},
	}})
	require.NoError(t, err)
	b.awaitBan(host(2))
	require.True(t, b.enforces(host(1)))
	require.EqualValues(t, 1, b.node.Stats().Refused)
	ahead.Store(int64(16 * time.Minute))
	b.awaitLift(host(1))
}

func TestStrangersWritesDoNotStopSharing(t *testing.T) {
	server, a, b := pair(t)
	head := func() string { return server.Do("HGET", stateKey, "head") }
	for n, write := range []func(){
		func() { server.Do("XADD", streamKey, "*", "hello", "world") },
		func() { server.Do("XADD", streamKey, "*", "prev", head(), "v1", "\x00\xffnot a frame") },
		func() { server.Do("XADD", streamKey, "*", "prev", head(), "v1", strings.Repeat("1", 1<<20)) },
		func() { server.Do("XADD", streamKey, "*", "prev", "nonsense", "v1", "") },
		func() { server.Do("XADD", streamKey, "*", "prev", head(), "v9", "x") },
		func() { server.Do("HSET", stateKey, "head", "nonsense", "junk", "junk") },
		func() { server.Do("HSET", stateKey, a.node.Stats().Name+" "+host(6).String(), "junk") },
		func() {
			server.Do("XADD", streamKey, "18446744073709551615-18446744073709551615", "last", "possible")
			a.do(ipdb.ActionBan, host(7))
			a.await("to be refused", func() bool { return a.node.Stats().Err != nil })
			server.Do("DEL", streamKey)
		},
	} {
		write()
		a.do(ipdb.ActionBan, host(n))
		b.awaitBan(host(n))
		require.Len(t, b.banList.read(), n+1)
	}
	require.GreaterOrEqual(t, b.node.Stats().Refused, uint64(2))
}

func TestLargestTalliesTravel(t *testing.T) {
	_, a, b := pair(t)
	ports := make([]uint16, 1<<16)
	for i := range ports {
		ports[i] = uint16(i)
	}
	var verdicts []ipdb.Verdict
	for n := range 5 {
		verdicts = append(verdicts, ipdb.Verdict{Key: host(n), Action: ipdb.ActionBan, Terms: terms, Ports: ports})
	}
	a.apply(verdicts...)
	b.awaitBan(host(4))
	require.Len(t, b.banList.read(), 5)
	require.Equal(t, ports, b.record(host(4)).Peers[0].Ports)
}

func TestFixture(t *testing.T) {
	const path = "testdata/format1.txt"
	noon := time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)
	mail := ipdb.Key{Prefix: keyOf("192.0.2.0/24").Prefix, Scope: ipdb.Scope{Rule: "mail", Protocol: ipdb.TCP, Port: 25}}
	verdicts := []ipdb.Verdict{
		{Key: host(1), Time: noon, Weight: 2, Terms: terms, Label: "sshd", Ports: []uint16{22}},
		{Key: mail, Time: noon, Action: ipdb.ActionBan, Terms: ipdb.Terms{Ban: ipdb.Forever}},
		{Key: host(2), Time: noon, Action: ipdb.ActionClear},
	}
	server := startServer(t)
	if _, err := os.Stat(path); err != nil && *update {
		writer := behind(t, server).join()
		writer.apply(verdicts...)
		writer.awaitPublished(3)
		writer.kill()
		require.NoError(t, os.WriteFile(path, []byte(server.Dump()), 0o644))
		server.LoseData()
	}
	want, err := ipdb.NewMemory(ipdb.MemoryOptions{}).Apply(t.Context(), ipdb.Batch{Verdicts: verdicts})
	require.NoError(t, err)
	server.Load(path)

	reader := func() *member {
		m := behind(t, server)
		m.opts.Now = func() time.Time { return noon }
		return m
	}
	check := func(m *member) {
		m.awaitBan(mail)
		for _, change := range want {
			got := m.record(change.New.Key).Peers[0]
			got.Node = ""
			require.Equal(t, change.New.Own, got)
		}
		require.Zero(t, m.node.Stats().Refused)
		m.kill()
	}
	check(reader().join())

	// The same from the stream alone, for a node that joined at its first entry.
	entries := server.Client().XRange(t.Context(), streamKey, "-", "+").Val()
	server.LoseData()
	follower := reader().join()
	server.Do("EVAL", `local head = redis.call('HGET', KEYS[1], 'head')
		redis.call('HSET', KEYS[1], 'head', redis.call('XADD', KEYS[2], '*', 'prev', head, 'v1', ARGV[1]))`,
		2, stateKey, streamKey, entries[1].Values["v1"])
	check(follower)
}

func TestNewerFormatIsLeftUntouched(t *testing.T) {
	server, a, _ := pair(t)
	server.Do("HSET", stateKey, "format", 2)
	before := server.Dump()
	for _, m := range []*member{a, behind(t, server).start()} {
		m.do(ipdb.ActionBan, host(1))
		m.await("to refuse", func() bool { return m.node.Stats().Err != nil })
		require.ErrorIs(t, m.node.Stats().Err, ipdb.ErrNewerFormat)
	}
	require.Equal(t, before, server.Dump())
}
