package admin_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/fixture"
	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
)

const century = 100 * 365 * 24 * time.Hour

func filesIn(dir string) (paths []string, size int64) {
	paths = must(filepath.Glob(filepath.Join(dir, "*.jsonl")))
	for _, path := range paths {
		size += must(os.Stat(path)).Size()
	}
	return paths, size
}

func TestHistoryOfVersion1Opens(t *testing.T) {
	dir := fixture.Dir(t, "history-v1", func(dir string) {
		r := newRig(t, admin.Options{Name: "shop", HistoryDir: dir})
		r.report(ipdb.Abuse, addr("192.0.2.1"))
		require.NoError(t, r.Ban(t.Context(), admin.BanRequest{Prefix: prefix("2001:db8::/48"), For: ipdb.Forever, Note: "scans", By: "operator"}))
		must(r.Unban(t.Context(), prefix("192.0.2.1/32"), "operator"))
		r.engine.SetHealth("disk", admin.Problem{Kind: admin.ProblemLogStale, Cause: "old", Remedy: "mend it", Evidence: "seen"})
		r.await(func() bool { return r.status().Events[admin.EventProblem] == 1 })
	})
	events := newRig(t, admin.Options{HistoryDir: dir, MaxAge: century}).history(admin.HistoryQuery{})
	require.Equal(t, time.Hour, events[0].Ban.Until.Sub(events[0].Time).Round(time.Minute))
	require.Equal(t, []any{"shop", `bad "prefix":"9.9.9.9/32" from 192.0.2.1`, true, "seen"}, []any{events[0].Service, events[0].Evidence, events[1].Ban.ByHand, events[3].Problem.Evidence})
	require.Equal(t, []string{
		"banned 192.0.2.1 on 22/tcp for ever, rule ssh, count 1", "banned 2001:db8::/48 for ever, rule manual, by operator, note: scans",
		"lifted 192.0.2.1 on 22/tcp, rule ssh, count 1, by operator", "problem: old; mend it",
	}, texts(events))
}

func TestANewerHistoryIsLeftAlone(t *testing.T) {
	dir, text := t.TempDir(), "{\"version\":2}\nsomething else\n"
	path := filepath.Join(dir, fmt.Sprintf("%020d.jsonl", 5))
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	r := newRig(t, admin.Options{HistoryDir: dir})
	r.flood(0, 3)
	require.Contains(t, r.status().Problems[0].Cause, "a newer version wrote it")
	require.Len(t, r.history(admin.HistoryQuery{}), 3)
	r.stop()
	paths, _ := filesIn(dir)
	require.Equal(t, []string{path}, paths)
	require.Equal(t, text, string(must(os.ReadFile(path))))
}

func TestHistoryQueriesAgreeWithFiltering(t *testing.T) {
	opts := admin.Options{HistoryDir: t.TempDir(), MaxBytes: 2 << 20}
	r := newRig(t, opts)
	r.flood(0, 1500)
	r.stop()
	r = rigOn(t, r.engine, opts)
	r.flood(1500, 1500)
	all := r.history(admin.HistoryQuery{})
	require.Len(t, all, 3000)
	for i, e := range all {
		require.Equal(t, nth(i), e.Ban.Prefix.Addr())
	}
	for _, from := range []int{0, 700, 1499, 1970, 1976, 2999} {
		for _, limit := range []int{1, 1023, 1024, 1025, 2500} {
			rest := all[from+1:]
			n := min(limit, len(rest))
			require.Equal(t, admin.History{Events: rest[:n], More: n < len(rest)}, must(r.History(t.Context(), admin.HistoryQuery{After: all[from].ID, Limit: limit})))
			require.Equal(t, admin.History{Events: rest[len(rest)-n:], More: n < len(rest)}, must(r.History(t.Context(), admin.HistoryQuery{After: all[from].ID, Limit: limit, Newest: true})))
		}
	}
	require.Equal(t, all[1500:], r.history(admin.HistoryQuery{Since: all[1500].Time}))
	require.Equal(t, all[256:512], r.history(admin.HistoryQuery{Within: prefix("11.0.1.0/24")}))
	require.Empty(t, r.history(admin.HistoryQuery{Within: prefix("9.9.9.9/32")}), "a log line cannot pass for a field")
}

func TestHistoryIsBoundedBySize(t *testing.T) {
	const bound = 64 << 10
	dir := t.TempDir()
	r := newRig(t, admin.Options{HistoryDir: dir, MaxBytes: bound})
	r.flood(0, 3000)
	_, size := filesIn(dir)
	require.InDelta(t, 0.95*bound, size, 0.05*bound)
	r.stop()
	kept := rigOn(t, r.engine, admin.Options{HistoryDir: dir}).history(admin.HistoryQuery{})
	require.Equal(t, nth(2999), kept[len(kept)-1].Ban.Prefix.Addr())
}

func TestHistoryIsBoundedByAge(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		engine := must(ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), nil, reserved.None{}, ipdb.Options{}))
		defer background(t, admin.NewServer(t.Context(), admin.ForEngine(engine, admin.EngineOptions{}), admin.Options{HistoryDir: dir, MaxAge: time.Hour}).Run)()
		for i := range 30 {
			require.NoError(t, engine.Ban(t.Context(), netip.PrefixFrom(nth(i), 32), ipdb.Forever, ""))
			time.Sleep(10 * time.Minute)
		}
		paths, _ := filesIn(dir)
		require.Len(t, paths, 6)
		time.Sleep(time.Hour)
		paths, _ = filesIn(dir)
		require.Empty(t, paths)
	})
}

func TestHistoryOutlastsDamage(t *testing.T) {
	opts := admin.Options{HistoryDir: filepath.Join(t.TempDir(), "history")}
	r := newRig(t, opts)
	r.flood(0, 3)
	r.stop()
	paths, size := filesIn(opts.HistoryDir)
	require.NoError(t, os.Truncate(paths[0], size-20)) // as a crash leaves it
	r = rigOn(t, r.engine, opts)
	r.flood(3, 1)
	r.stop()
	r = rigOn(t, r.engine, opts)
	before := r.history(admin.HistoryQuery{})
	require.Len(t, before, 3)

	require.NoError(t, os.RemoveAll(opts.HistoryDir))
	require.NoError(t, os.WriteFile(opts.HistoryDir, nil, 0o600)) // nothing can be written below a file
	r.flood(4, 1)
	require.True(t, r.engine.Banned(nth(4)))
	require.Equal(t, admin.ProblemHistory, r.status().Problems[0].Kind)
	require.Greater(t, r.history(admin.HistoryQuery{})[0].ID, before[2].ID)

	require.NoError(t, os.Remove(opts.HistoryDir))
	r.flood(5, 1)
	require.Empty(t, r.status().Problems)
	r.stop()
	require.Contains(t, strings.Join(texts(rigOn(t, r.engine, opts).history(admin.HistoryQuery{})), "\n"), nth(5).String())
}

func TestAStreamResumes(t *testing.T) {
	for _, dir := range []string{t.TempDir(), ""} {
		r := newRig(t, admin.Options{HistoryDir: dir})
		r.flood(0, 1)
		stream := must(r.Events(t.Context(), 0))
		require.NoError(t, stream.Close())
		r.flood(1, 3000)
		stream = must(r.Events(t.Context(), stream.Last()))
		first := 1
		if dir == "" {
			require.Equal(t, admin.EventMissed, must(stream.Next()).Kind)
			first = 3001 - 1024
		}
		r.flood(3001, 1)
		for i := first; i <= 3001; i++ {
			require.Equal(t, nth(i), must(stream.Next()).Ban.Prefix.Addr())
		}
		r.stop()
		_, err := stream.Next()
		require.ErrorIs(t, err, io.EOF)
	}
}

func TestAStuckReaderHoldsUpNothing(t *testing.T) {
	r := newRig(t, admin.Options{HistoryDir: t.TempDir(), Socket: filepath.Join(filepath.Dir(t.TempDir()), "s")})
	stuck := must(net.Dial("unix", filepath.Join(filepath.Dir(t.TempDir()), "s")))
	defer stuck.Close()
	must(io.WriteString(stuck, "GET /v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n"))
	must(stuck.Read(make([]byte, 1)))
	other := must(r.Events(t.Context(), 0))
	defer other.Close()
	r.flood(0, 10_000) // many times what the socket holds
	for i := range 10_000 {
		require.Equal(t, nth(i), must(other.Next()).Ban.Prefix.Addr())
	}
}

func TestASocketThatIsTakenIsAProblem(t *testing.T) {
	path := filepath.Join(filepath.Dir(t.TempDir()), "s")
	first, second := newRig(t, admin.Options{Name: "first", Socket: path}), newRig(t, admin.Options{Name: "second", Socket: path})
	require.Contains(t, second.status().Problems[0].Cause, "another program listens")
	name := func() string {
		status, _ := admin.NewSocketClient(path).Status(context.Background())
		return status.Name
	}
	require.Equal(t, "first", name())
	first.stop()
	second.await(func() bool { return name() == "second" })
	require.Empty(t, second.status().Problems)
}

func FuzzHistory(f *testing.F) {
	paths, _ := filesIn(filepath.Join("testdata", "history-v1"))
	f.Add(must(os.ReadFile(paths[0])))
	f.Add([]byte("{\"version\":1}\n{\"id\":7,\"kind\":\"banned\"}\n{\"id\":8,\"kind\":\"problem\"}\nnull\n"))
	f.Fuzz(func(t *testing.T, text []byte) {
		dir := t.TempDir()
		require.NoError(t, os.WriteFile(filepath.Join(dir, fmt.Sprintf("%020d.jsonl", 5)), text, 0o600))
		r := newRig(t, admin.Options{HistoryDir: dir, MaxAge: century})
		r.flood(0, 1)
		require.Contains(t, strings.Join(texts(r.history(admin.HistoryQuery{})), "\n"), "banned "+nth(0).String(), "old damage hides no new event")
	})
}
