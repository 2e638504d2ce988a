package logcount_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/logcount"
	"github.com/nftward/nftward/ipdb/neverban"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/logtail"
)

// A rig is a log, and a store that fails as often as it is told to.
type rig struct {
	ipdb.Store
	t        *testing.T
	path     string
	engine   *ipdb.Engine
	failures atomic.Int32
	failure  error
	first    *patterns.File // in the matcher
}

func (r *rig) Apply(ctx context.Context, batch ipdb.Batch) ([]ipdb.Change, error) {
	if r.failures.Add(-1) >= 0 {
		return nil, r.failure
	}
	return r.Store.Apply(ctx, batch)
}

func newRig(t *testing.T) *rig {
	r := &rig{Store: ipdb.NewMemory(ipdb.MemoryOptions{}), t: t, path: filepath.Join(t.TempDir(), "log")}
	r.failure, r.first = errors.New("the disk is full"), new(patterns.File)
	exempt, err := neverban.New(neverban.Options{File: os.DevNull})
	require.NoError(t, err)
	r.engine, err = ipdb.New(r, ipdb.Threshold{}, exempt, ipdb.Options{})
	require.NoError(t, err)
	r.write("failed")
	return r
}

func (r *rig) write(words ...string) {
	appendTo(r.t, r.path, strings.Join(words, " 192.0.2.7\n")+" 192.0.2.7\n")
}

func appendTo(t *testing.T, path, text string) {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	require.NoError(t, err)
	_, err = f.WriteString(text)
	require.NoError(t, errors.Join(err, f.Close()))
}

func (r *rig) open(opts logcount.Options) (*logcount.Counter, error) {
	matcher, err := patterns.New([]*patterns.File{
		r.first,
		{Name: "shop", Exprs: []patterns.Expr{{Text: "failed __IP__"}}},
		{Name: "trial", Exprs: []patterns.Expr{{Text: "tried __IP__"}}, Ports: patterns.Ports{Kind: patterns.PortsTest}},
	}, patterns.Options{})
	require.NoError(r.t, err)
	return logcount.New(r.t.Context(), r.engine, "shop", logtail.Files{Globs: []string{r.path}}, matcher, opts)
}

func (r *rig) tally() ipdb.Tally {
	record, _ := r.Get(r.t.Context(), ipdb.Key{Prefix: netip.MustParsePrefix("192.0.2.7/32")})
	return record.Own
}

func (r *rig) runUntil(opts logcount.Options, done func() bool) {
	counter, err := r.open(opts)
	require.NoError(r.t, err)
	defer r.start(counter)()
	r.await(done)
}

func (r *rig) start(counter *logcount.Counter) (stop func()) {
	ctx, cancel := context.WithCancel(r.t.Context())
	ended := make(chan error, 1)
	go func() { ended <- counter.Run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		require.NoError(r.t, <-ended)
	})
	r.t.Cleanup(stop)
	return stop
}

func (r *rig) await(done func() bool) {
	r.t.Helper()
	require.Eventually(r.t, done, time.Minute, 5*time.Millisecond)
}

func (r *rig) set(name, value string) {
	_, err := r.Apply(r.t.Context(), ipdb.Batch{Checkpoints: []ipdb.Checkpoint{{Name: name, Value: []byte(value)}}})
	require.NoError(r.t, err)
}

func (r *rig) get(name string) string {
	value, _ := r.Checkpoint(r.t.Context(), name)
	return string(value)
}

func TestEachLineCountsOnce(t *testing.T) {
	r := newRig(t)
	_, err := r.open(logcount.Options{})
	require.NoError(t, err)

	r.write("failed", "tried", "failed")
	r.failures.Store(1)
	r.runUntil(logcount.Options{}, func() bool { return r.tally().Count > 0 })
	require.Equal(t, 2, r.tally().Count)
	require.Equal(t, []string{"shop"}, r.tally().Labels)
	require.Empty(t, r.tally().Samples)

	r.write("failed")
	r.runUntil(logcount.Options{Samples: true}, func() bool { return r.tally().Count > 2 })
	require.Equal(t, 3, r.tally().Count)
	require.Equal(t, []string{"failed 192.0.2.7"}, r.tally().Samples)
}

func TestDamageLeadsToAFirstStart(t *testing.T) {
	r := newRig(t)
	r.set("shop/position", "\x01?")
	r.set("shop/connections", "\x01?")
	r.runUntil(logcount.Options{}, func() bool { return r.get("shop/position") != "\x01?" })
	require.Zero(t, r.tally().Count)
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	for name, newer := range map[string]string{"shop/position": "\x02", "shop/connections": "\x03", "shop/queue": "\x02"} {
		r := newRig(t)
		r.set(name, newer)
		counter, err := r.open(logcount.Options{})
		if err == nil {
			err = counter.Run(t.Context())
		}
		require.ErrorIs(t, err, ipdb.ErrNewerFormat)
		require.Equal(t, newer, r.get(name))
	}
}

func TestFilesThatDoNotBanTakeNoLines(t *testing.T) {
	for _, kind := range []patterns.PortsKind{patterns.PortsTest, patterns.PortsUpdate} {
		r := newRig(t)
		r.first = &patterns.File{Name: "first", Exprs: []patterns.Expr{{Text: "__IP__"}}, Ports: patterns.Ports{Kind: kind}}
		_, err := r.open(logcount.Options{})
		require.NoError(t, err)
		r.write("failed", "other", "failed")
		r.runUntil(logcount.Options{}, func() bool { return r.tally().Count > 0 })
		require.Equal(t, 2, r.tally().Count)
	}
}

func TestADamagedStoreIsReported(t *testing.T) {
	r := newRig(t)
	counter, err := r.open(logcount.Options{})
	require.NoError(t, err)
	r.failure = ipdb.ErrDamaged
	r.failures.Store(math.MaxInt32)
	r.write("failed")
	require.ErrorIs(t, counter.Run(t.Context()), ipdb.ErrDamaged)
	require.ErrorIs(t, r.engine.Stats().Err, ipdb.ErrDamaged)
}

func TestTroubleShowsInTheEnginesStatsWhileItLasts(t *testing.T) {
	r := newRig(t)
	counter, err := r.open(logcount.Options{})
	require.NoError(t, err)
	r.start(counter)
	shows := func(text string) {
		t.Helper()
		r.await(func() bool { return strings.Contains(fmt.Sprint(r.engine.Stats().Err), text) })
	}
	r.failures.Store(math.MaxInt32)
	r.write("failed")
	shows("the disk is full")
	r.failures.Store(0)
	shows("<nil>")

	require.NoError(t, os.Remove(r.path))
	require.NoError(t, os.Symlink(r.path, r.path))
	shows(r.path)
	require.NoError(t, os.Remove(r.path))
	shows("<nil>")
	require.Equal(t, 1, r.tally().Count)
}

func TestASlowExpressionDoesNotHoldUpTheEnd(t *testing.T) {
	r := newRig(t)
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	matcher, err := patterns.New([]*patterns.File{{Exprs: []patterns.Expr{{Text: `user (?=(\w+\s?)+X)\S+ from __IP__`}}}}, patterns.Options{
		OnTimeout: func(*patterns.File, *patterns.Expr, []byte) { stop() },
	})
	require.NoError(t, err)
	counter, err := logcount.New(ctx, r.engine, "shop", logtail.Files{Globs: []string{r.path}}, matcher, logcount.Options{})
	require.NoError(t, err)
	before := r.get("shop/position")
	r.write(slices.Repeat([]string{"user " + strings.Repeat("a", 40) + " from"}, 300)...)
	require.NoError(t, counter.Run(ctx))
	require.EqualValues(t, 1, matcher.Stats().Timeouts)
	require.Equal(t, before, r.get("shop/position"), "the unread lines wait")
}

// A script is a detector that finds the same offences in every chunk.
type script []ipdb.Offence

func (s script) Detect(context.Context, logtail.Chunk) ([]ipdb.Offence, error) { return s, nil }

func TestABadOffenceDoesNotStopTheRest(t *testing.T) {
	r := newRig(t)
	addr, noYear := netip.MustParseAddr("192.0.2.7"), time.Date(0, 2, 3, 4, 5, 6, 0, time.UTC)
	counter, err := logcount.NewWithDetector(t.Context(), r.engine, "shop", logtail.Files{Globs: []string{r.path}}, script{{}, {Addr: addr, Time: noYear}}, logcount.Options{})
	require.NoError(t, err)
	r.start(counter)
	r.write("anything")
	r.await(func() bool { return r.tally().Count == 1 })
}

func TestADetectorsStateOutlastsTheCounter(t *testing.T) {
	r := newRig(t)
	source := logtail.Files{Globs: []string{r.path}}
	_, err := logcount.NewWithDetector(t.Context(), r.engine, "shop", source, halfStateful{}, logcount.Options{})
	require.ErrorContains(t, err, "only one of")

	for i, text := range []string{"connect 192.0.2.7\ndenied\n", "denied\n"} {
		counter, err := logcount.NewWithDetector(t.Context(), r.engine, "shop", source, new(lastClient), logcount.Options{})
		require.NoError(t, err)
		stop := r.start(counter)
		appendTo(t, r.path, text)
		r.await(func() bool { return r.tally().Count == i+1 })
		stop()
	}
}

type halfStateful struct{ script }

func (halfStateful) MarshalBinary() ([]byte, error) { return nil, nil }

// byLine weighs an offence by its line alone, as a policy may.
type byLine struct{}

func (byLine) Judge(o ipdb.Offence) (ipdb.Verdict, bool) {
	v, matters := ipdb.Threshold{}.Judge(o)
	v.Weight = 1
	if strings.HasPrefix(o.Sample, "root") {
		v.Weight = 100
	}
	return v, matters
}

func TestAPolicyOfYourOwnJudgesEveryLine(t *testing.T) {
	r := newRig(t)
	var err error
	r.engine, err = ipdb.New(r, byLine{}, reserved.None{}, ipdb.Options{})
	require.NoError(t, err)
	_, err = r.open(logcount.Options{})
	require.NoError(t, err)
	r.write("root failed", "failed", "failed", "failed", "failed", "failed")
	r.runUntil(logcount.Options{Samples: true}, func() bool { return r.tally().Count > 0 })
	require.Equal(t, 105, r.tally().Count)
}
