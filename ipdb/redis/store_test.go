package redis_test

import (
	"flag"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9/logging"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/redistest"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/redis"
	"github.com/nftward/nftward/ipdb/storetest"
)

var update = flag.Bool("update", false, "write the fixture, if the format has none yet")

func TestMain(m *testing.M) {
	logging.Disable()
	os.Exit(m.Run())
}

const keyPrefix = "nftward:store:{default}:"

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

func open(tb testing.TB, url, name string) *redis.Store {
	store, err := redis.Open(tb.Context(), url, redis.Options{Name: name})
	require.NoError(tb, err)
	tb.Cleanup(func() { require.NoError(tb, store.Close()) })
	return store
}

func key(n int) ipdb.Key {
	return ipdb.Key{Prefix: netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, 0, byte(n >> 16), byte(n >> 8), byte(n)}), 64)}
}

func offences(from, to int) (batch ipdb.Batch) {
	for n := from; n < to; n++ {
		batch.Verdicts = append(batch.Verdicts, ipdb.Verdict{
			Key: key(n), Time: noon, Weight: 1, Terms: ipdb.Terms{Limit: 3, Window: time.Minute, Ban: time.Hour},
		})
	}
	return batch
}

func apply(t *testing.T, store ipdb.Store, batch ipdb.Batch) []ipdb.Change {
	t.Helper()
	changes, err := store.Apply(t.Context(), batch)
	require.NoError(t, err)
	return changes
}

func records(t *testing.T, store ipdb.Store, after uint64) []ipdb.Record {
	t.Helper()
	list, err := store.Changes(t.Context(), after, 10_000)
	require.NoError(t, err)
	return list
}

func conform(t *testing.T, url string) {
	stores := 0
	storetest.Run(t, func(t *testing.T) storetest.Opener {
		stores++
		name := strconv.Itoa(stores) // in a cluster, these fall to different servers
		return func() ipdb.Store { return open(t, url, name) }
	})
}

func TestStore(t *testing.T) {
	conform(t, redistest.Start(t, redistest.Options{TLS: true, Password: "p@ss /word"}).URL())
}

func TestCluster(t *testing.T) { conform(t, redistest.StartCluster(t)) }

func TestSentinel(t *testing.T) {
	group := redistest.StartSentinel(t)
	conform(t, group.URL)

	store := open(t, group.URL, "")
	before := apply(t, store, offences(0, 1))[0].New
	require.Eventually(t, func() bool { return group.Replica.Do("HGET", keyPrefix+"meta", "format") == "1" }, time.Minute, 10*time.Millisecond)
	group.Master.Kill()
	require.Eventually(t, func() bool {
		_, err := store.Apply(t.Context(), offences(0, 1))
		return err == nil
	}, time.Minute, 50*time.Millisecond)
	require.Equal(t, 2, records(t, store, before.Seq)[0].Count(noon))
}

func TestCallersClientStaysOpen(t *testing.T) {
	client := redistest.Start(t, redistest.Options{Unix: true}).Client()
	store, err := redis.New(client, redis.Options{})
	require.NoError(t, err)
	apply(t, store, offences(0, 1))
	require.NoError(t, store.Close())
	require.NoError(t, client.Ping(t.Context()).Err())

	_, err = redis.New(client, redis.Options{Name: "}"})
	require.ErrorContains(t, err, "braces")
	_, err = redis.New(nil, redis.Options{})
	require.Error(t, err)
}

func TestLostReplyCountsOnce(t *testing.T) {
	proxy := redistest.NewProxy(t, redistest.Start(t, redistest.Options{}))
	store := open(t, "redis://"+proxy.Addr(), "")
	proxy.LoseReply("commit")
	changes := apply(t, store, offences(0, 1))
	require.False(t, proxy.Armed())
	require.Equal(t, []ipdb.Record{changes[0].New}, records(t, store, 0))
	require.Equal(t, 1, changes[0].New.Count(noon))
}

func TestFeedGoesOnAfterLostData(t *testing.T) {
	server := redistest.Start(t, redistest.Options{Unix: true})
	store := open(t, server.URL(), "")
	cursor := apply(t, store, offences(0, 100))[99].New.Seq
	server.Restart()
	require.Len(t, records(t, store, 0), 100)
	server.LoseData()
	apply(t, store, offences(0, 1))
	require.Len(t, records(t, store, cursor), 1)
}

func TestPruneLeavesNothing(t *testing.T) {
	server := redistest.Start(t, redistest.Options{Unix: true})
	store := open(t, server.URL(), "")
	apply(t, store, offences(0, 2500))
	require.NoError(t, store.Prune(t.Context(), noon.Add(time.Minute)))
	require.NotContains(t, server.Dump(), "2001:db8")
}

func TestRefusedBatchChangesNothing(t *testing.T) {
	for name, tc := range map[string]struct {
		spoil []any
		want  string
	}{
		"newer format":   {[]any{"HSET", keyPrefix + "meta", "format", 2}, ipdb.ErrNewerFormat.Error()},
		"unknown format": {[]any{"HSET", keyPrefix + "meta", "format", "x"}, "no known format"},
		"full server":    {[]any{"CONFIG", "SET", "maxmemory", 1}, "raise the server's maxmemory"},
		"wrong type":     {[]any{"SET", keyPrefix + "checkpoints", "x"}, "WRONGTYPE"},
		"damaged record": {[]any{"HSET", keyPrefix + "records", key(0).String(), "7:\x01"}, "restore them"},
		"newer record":   {[]any{"HSET", keyPrefix + "records", key(0).String(), "7:\x03"}, ipdb.ErrNewerFormat.Error()},
	} {
		t.Run(name, func(t *testing.T) {
			server := redistest.Start(t, redistest.Options{Unix: true})
			store := open(t, server.URL(), "")
			apply(t, store, offences(0, 2))
			server.Do(tc.spoil...)
			before := server.Dump()

			batch := offences(0, 3)
			batch.Checkpoints = []ipdb.Checkpoint{{Name: "log", Value: []byte("1")}}
			_, err := store.Apply(t.Context(), batch)
			require.ErrorContains(t, err, tc.want)
			require.Equal(t, before, server.Dump())
		})
	}
}

func TestFixture(t *testing.T) {
	const path = "testdata/format1.txt"
	batch := offences(0, 3)
	batch.Verdicts[0].Label, batch.Verdicts[0].Sample, batch.Verdicts[0].Ports = "ssh", "Failed password", []uint16{22}
	batch.Verdicts[1].Action, batch.Verdicts[1].Terms.Ban = ipdb.ActionBan, ipdb.Forever
	batch.Verdicts[1].Key = ipdb.Key{Prefix: netip.MustParsePrefix("192.0.2.0/24"), Scope: ipdb.Scope{Rule: "mail", Protocol: ipdb.TCP, Port: 25}}
	batch.Verdicts[2].Action = ipdb.ActionClear
	batch.Shares = []ipdb.Share{{Key: key(0), Tally: ipdb.Tally{Node: "peer", Version: 1, BanAt: noon, BanFor: time.Hour}}}
	batch.Checkpoints = []ipdb.Checkpoint{{Name: "log", Value: []byte("\x00\xff")}}
	server := redistest.Start(t, redistest.Options{Unix: true})
	store := open(t, server.URL(), "")
	if _, err := os.Stat(path); err != nil && *update {
		apply(t, store, batch)
		require.NoError(t, os.WriteFile(path, []byte(server.Dump()), 0o644))
		server.LoseData()
	}
	server.Load(path)

	model := ipdb.NewMemory(ipdb.MemoryOptions{})
	apply(t, model, batch)
	unnumbered := func(store ipdb.Store) []ipdb.Record {
		list := slices.Clone(records(t, store, 0))
		for i := range list {
			list[i].Seq = 0
		}
		return list
	}
	require.Equal(t, unnumbered(model), unnumbered(store))
	value, err := store.Checkpoint(t.Context(), "log")
	require.NoError(t, err)
	require.Equal(t, "\x00\xff", string(value))
	require.NoError(t, store.Prune(t.Context(), noon.Add(time.Hour)))
	require.Len(t, records(t, store, 0), 2)

	server.Do("HSET", keyPrefix+"meta", "format", 2)
	_, err = redis.Open(t.Context(), server.URL(), redis.Options{})
	require.ErrorIs(t, err, ipdb.ErrNewerFormat)
	require.ErrorIs(t, store.Prune(t.Context(), noon), ipdb.ErrNewerFormat)
}

func BenchmarkApply(b *testing.B) {
	for _, size := range []int{1, 1000} {
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			server := redistest.Start(b, redistest.Options{})
			store, n := open(b, server.URL(), ""), 0
			for ; b.Loop(); n += size {
				_, err := store.Apply(b.Context(), offences(n, n+size))
				require.NoError(b, err)
			}
			b.ReportMetric(float64(n)/b.Elapsed().Seconds(), "offences/s")
		})
	}
}
