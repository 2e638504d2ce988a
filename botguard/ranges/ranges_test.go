package ranges_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/botguard/guardadmin"
	"github.com/nftward/nftward/botguard/ranges"
	"github.com/nftward/nftward/ipdb/admin"
)

func list(prefix string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"prefixes":[{"ipv4Prefix":%q}]}`, prefix)
	}
}

// A publisher serves a list over TLS.
type publisher struct {
	*httptest.Server
	answer atomic.Value // an http.HandlerFunc
	asked  atomic.Int32
}

func publish(t *testing.T) *publisher {
	p := &publisher{}
	p.answer.Store(list("203.0.113.0/28"))
	p.Server = httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.asked.Add(1)
		p.answer.Load().(http.HandlerFunc)(w, r)
	}))
	t.Cleanup(p.Close)
	return p
}

func (p *publisher) guard(t *testing.T) *botguard.Guard {
	guard, err := botguard.New(botguard.Options{NoDNS: true, Crawlers: []botguard.Crawler{{Name: "AIBot", RangeURLs: []string{p.URL}}}})
	require.NoError(t, err)
	return guard
}

func claim(guard *botguard.Guard, addr string) botguard.State {
	return guard.Admit(netip.MustParseAddr(addr), "AIBot/1").State
}

func TestLastGoodCopyStays(t *testing.T) {
	plain := httptest.NewServer(list("203.0.113.64/28"))
	defer plain.Close()
	for cause, answer := range map[string]http.HandlerFunc{
		"answered 404":      http.NotFound,
		"too wide":          list("0.0.0.0/0"),
		"not a JSON object": func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html>") },
		"plain http":        http.RedirectHandler(plain.URL, http.StatusFound).ServeHTTP,
		"larger than 4 MiB": func(w http.ResponseWriter, r *http.Request) {
			for r.Context().Err() == nil {
				fmt.Fprintf(w, "%65536s", "")
			}
		},
	} {
		p, now := publish(t), time.Now()
		opts := ranges.Options{Dir: filepath.Join(t.TempDir(), "new"), Client: p.Client(), Now: func() time.Time { return now }}
		require.NoError(t, ranges.New(p.guard(t), opts).Refresh(t.Context()))

		p.answer.Store(answer)
		now = now.Add(13 * time.Hour)
		guard := p.guard(t)
		require.ErrorContains(t, ranges.New(guard, opts).Refresh(t.Context()), cause)
		require.Equal(t, botguard.Allow, claim(guard, "203.0.113.1"))
		require.Equal(t, botguard.Grey, claim(guard, "203.0.113.65"))
		lists, err := ranges.Load(opts.Dir, guard.Crawlers())
		require.NoError(t, err)
		require.Equal(t, map[string][]netip.Prefix{p.URL: {netip.MustParsePrefix("203.0.113.0/28")}}, lists)
	}
}

func TestSchedule(t *testing.T) {
	p, now := publish(t), time.Now()
	fetcher := ranges.New(p.guard(t), ranges.Options{Client: p.Client(), Now: func() time.Time { return now }})
	fetchesAfter := func(d time.Duration) bool {
		now = now.Add(d)
		_ = fetcher.Refresh(t.Context())
		return p.asked.Swap(0) > 0
	}
	require.True(t, fetchesAfter(0))
	require.False(t, fetchesAfter(11*time.Hour))
	require.True(t, fetchesAfter(-24*time.Hour), "a clock set back")
	p.answer.Store(list("junk"))
	require.True(t, fetchesAfter(12*time.Hour))
	require.True(t, fetchesAfter(time.Minute))
	require.False(t, fetchesAfter(time.Minute))
	require.True(t, fetchesAfter(time.Minute))
}

func TestTheDirectoryIsKeptInOrder(t *testing.T) {
	p, dir := publish(t), t.TempDir()
	leftover := filepath.Join(dir, ".0123.json.nftward-0.tmp")
	require.NoError(t, os.WriteFile(leftover, nil, 0o600))
	guard := p.guard(t)
	fetcher := ranges.New(guard, ranges.Options{Dir: dir, Client: p.Client()})
	require.NoError(t, fetcher.Refresh(t.Context()))
	assert.NoFileExists(t, leftover)

	require.NoError(t, os.RemoveAll(dir))
	require.NoError(t, fetcher.Refresh(t.Context()))
	lists, err := ranges.Load(dir, guard.Crawlers())
	require.NoError(t, err)
	require.Len(t, lists, 1, "a deleted copy is fetched again")
}

func TestRunReplacesADamagedCopy(t *testing.T) {
	p := publish(t)
	opts := ranges.Options{Dir: t.TempDir(), Client: p.Client()}
	require.NoError(t, ranges.New(p.guard(t), opts).Refresh(t.Context()))
	copies, _ := filepath.Glob(filepath.Join(opts.Dir, "*.json"))
	require.NoError(t, os.WriteFile(copies[0], []byte("{"), 0o600))

	guard := p.guard(t)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- ranges.New(guard, opts).Run(ctx) }()
	require.Eventually(t, func() bool { return claim(guard, "203.0.113.1") == botguard.Allow }, 30*time.Second, time.Millisecond)
	cancel()
	require.NoError(t, <-done)
	_, err := ranges.Load(opts.Dir, guard.Crawlers())
	require.NoError(t, err)
}

func ExampleFetcher() {
	ctx := context.Background()
	guard, err := botguard.New(botguard.Options{})
	if err != nil {
		log.Fatal(err)
	}
	go func() { log.Fatal(guard.Run(ctx)) }()
	log.Fatal(ranges.New(guard, ranges.Options{Dir: "/var/cache/mysite/ranges"}).Run(ctx))
}

func TestRetryAfterIsObeyed(t *testing.T) {
	p, now := publish(t), time.Now()
	p.answer.Store(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", "3600")
		w.WriteHeader(http.StatusTooManyRequests)
	}))
	fetcher := ranges.New(p.guard(t), ranges.Options{Client: p.Client(), Now: func() time.Time { return now }})
	require.ErrorContains(t, fetcher.Refresh(t.Context()), "429")
	now = now.Add(59 * time.Minute)
	require.NoError(t, fetcher.Refresh(t.Context()))
	assert.EqualValues(t, 1, p.asked.Load())
	now = now.Add(time.Minute)
	require.ErrorContains(t, fetcher.Refresh(t.Context()), "429")
}

func TestAListIsStaleAfterTwoFailedRounds(t *testing.T) {
	p := publish(t)
	var ahead atomic.Int64
	guard := p.guard(t)
	fetcher := ranges.New(guard, ranges.Options{Client: p.Client(), Now: func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }})
	problemsAfter := func(d time.Duration) []admin.Problem {
		ahead.Add(int64(d))
		_ = fetcher.Refresh(t.Context())
		status, err := guardadmin.New(guard, guardadmin.Options{}).Status(t.Context())
		require.NoError(t, err)
		return status.Problems
	}
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() { _ = fetcher.Run(t.Context()) })
	require.Eventually(t, func() bool { return p.asked.Load() > 0 }, time.Minute, time.Millisecond)
	require.Empty(t, problemsAfter(0))

	p.answer.Store(list("junk"))
	require.Empty(t, problemsAfter(13*time.Hour))
	problems := problemsAfter(13 * time.Hour)
	require.Len(t, problems, 1)
	require.Equal(t, admin.ProblemFeedStale, problems[0].Kind)
	p.answer.Store(list("203.0.113.0/28"))
	require.Empty(t, problemsAfter(13*time.Hour))
}
