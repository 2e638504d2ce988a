package httpban_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/httpban"
	"github.com/nftward/nftward/ipdb/neverban"
)

const (
	alice, bob     = "203.0.113.1", "203.0.113.2"
	proxy4, proxy6 = "198.51.100.1", "2001:db8:f::1"
	xff            = "X-Forwarded-For"
)

var (
	ip      = netip.MustParseAddr
	proxies = []netip.Prefix{netip.MustParsePrefix(proxy4 + "/32"), netip.MustParsePrefix(proxy6 + "/128")}
	by401   = []int{http.StatusUnauthorized}
)

// A faultyStore calls fault, if there is one, before each commit.
type faultyStore struct {
	ipdb.Store
	fault   atomic.Pointer[func(context.Context) error]
	commits atomic.Int64
}

func (s *faultyStore) Apply(ctx context.Context, b ipdb.Batch) ([]ipdb.Change, error) {
	s.commits.Add(1)
	if fault := s.fault.Load(); fault != nil {
		if err := (*fault)(ctx); err != nil {
			return nil, err
		}
	}
	return s.Store.Apply(ctx, b)
}

func slowBy(d time.Duration) func(context.Context) error {
	return func(ctx context.Context) error {
		time.Sleep(d)
		return ctx.Err()
	}
}

// A site bans at the third failure, for an hour.
type site struct {
	*httpban.Guard
	tb      testing.TB
	store   *faultyStore
	engine  *ipdb.Engine
	handler http.Handler
}

func newSite(tb testing.TB, opts httpban.Options) *site {
	never, err := neverban.New(neverban.Options{File: os.DevNull, HostAddrs: func() ([]netip.Addr, error) { return nil, nil }})
	require.NoError(tb, err)
	s := &site{tb: tb, store: &faultyStore{Store: ipdb.NewMemory(ipdb.MemoryOptions{})}}
	s.engine, err = ipdb.New(s.store, ipdb.Threshold{Limit: 3}, never, ipdb.Options{})
	require.NoError(tb, err)
	s.Guard, err = httpban.New(s.engine, opts)
	require.NoError(tb, err)
	s.serve(func(w http.ResponseWriter, r *http.Request) {
		for step := range strings.SplitSeq(r.URL.Path, "/") {
			switch step {
			case "fail":
				s.Report(r, ipdb.Failure)
			case "succeed":
				s.Report(r, ipdb.Success)
			case "abuse":
				s.Report(r, ipdb.Abuse)
			case "basic":
				w.Header().Set("WWW-Authenticate", `Basic realm="site"`)
			case "write":
				fmt.Fprint(w, "text")
			case "401":
				w.WriteHeader(http.StatusUnauthorized)
			case "404":
				w.WriteHeader(http.StatusNotFound)
			case "realip":
				r.RemoteAddr = r.Header.Get("X-Real-IP")
			}
		}
	})
	return s
}

// withSite runs a test on a clock that moves only when all its goroutines wait.
// The test fails if one of them is left at its end.
func withSite(t *testing.T, opts httpban.Options, test func(*testing.T, *site)) {
	synctest.Test(t, func(t *testing.T) { test(t, newSite(t, opts)) })
}

func (s *site) serve(h http.HandlerFunc) { s.handler = s.Middleware(h) }

func newRequest(peer, path string, header ...string) *http.Request {
	r := httptest.NewRequest(http.MethodPost, path, nil)
	if r.RemoteAddr = peer; peer != "@" {
		r.RemoteAddr = netip.AddrPortFrom(ip(peer), 50000).String()
	}
	if len(header) > 0 {
		r.Header.Set(header[0], header[1])
	}
	return r
}

func (s *site) do(peer, path string, header ...string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	s.handler.ServeHTTP(w, newRequest(peer, path, header...))
	return w
}

func (s *site) record(addr string) ipdb.Record {
	record, err := s.store.Get(s.tb.Context(), ipdb.Key{Prefix: netip.MustParsePrefix(addr + "/32")})
	require.NoError(s.tb, err)
	return record
}

func (s *site) count(addr string) int { return s.record(addr).Count(time.Now()) }

func (s *site) ban(prefix string, length time.Duration) error {
	_, err := s.engine.Apply(s.tb.Context(), ipdb.Batch{Verdicts: []ipdb.Verdict{
		{Key: ipdb.Key{Prefix: netip.MustParsePrefix(prefix)}, Action: ipdb.ActionBan, Terms: ipdb.Terms{Ban: length}},
	}})
	return err
}

func TestFailuresLeadToABanThatEnds(t *testing.T) {
	withSite(t, httpban.Options{}, func(t *testing.T, s *site) {
		for _, path := range []string{"/fail", "/fail", "/succeed", "/401", "/fail", "/fail", "/fail/%0a?password=secret"} {
			require.NotEqual(t, 403, s.do(alice, path).Code)
		}
		require.Contains(t, s.record(alice).Own.Samples, "POST /fail/%0a")
		time.Sleep(time.Second / 2)
		w := s.do(alice, "/succeed")
		require.Equal(t, []any{403, "3600", "no-store"}, []any{w.Code, w.Header().Get("Retry-After"), w.Header().Get("Cache-Control")})
		require.Equal(t, 200, s.do(bob, "/abuse").Code)
		require.Equal(t, 403, s.do(bob, "/").Code)
		time.Sleep(time.Hour)
		require.Equal(t, 200, s.do(alice, "/").Code)
		require.NoError(t, s.engine.Stats().Err)
	})
}

func TestRefuse(t *testing.T) {
	refuse := func(w http.ResponseWriter, _ *http.Request, until time.Time) {
		http.Error(w, until.UTC().Format(time.DateTime), http.StatusTooManyRequests)
	}
	withSite(t, httpban.Options{Refuse: refuse}, func(t *testing.T, s *site) {
		require.NoError(t, s.ban("203.0.113.0/24", time.Minute))
		require.NoError(t, s.ban(bob+"/32", ipdb.Forever))
		w := s.do(alice, "/")
		require.Equal(t, []any{429, "60", "2000-01-01 00:01:00\n"}, []any{w.Code, w.Header().Get("Retry-After"), w.Body.String()})
		w = s.do(bob, "/")
		require.Equal(t, []any{429, "", "0001-01-01 00:00:00\n"}, []any{w.Code, w.Header().Get("Retry-After"), w.Body.String()})
	})
}

func TestFailureStatuses(t *testing.T) {
	for path, want := range map[string]int{
		"/401": 1, "/404": 0, "/401/401": 1, "/write/401": 0, "/fail/401": 1, "/succeed/401": 0, "/basic/401": 0,
	} {
		withSite(t, httpban.Options{FailureStatuses: by401}, func(t *testing.T, s *site) {
			s.do(alice, path)
			require.Equal(t, want, s.count(alice), path)
		})
	}
	withSite(t, httpban.Options{FailureStatuses: by401}, func(t *testing.T, s *site) {
		s.do(alice, "/basic/401", "Authorization", "Basic YTpi")
		require.Equal(t, 1, s.count(alice))
	})
}

func TestAForgedHeaderBansOnlyItsSender(t *testing.T) {
	for name, c := range map[string]struct{ peer, path, header, value string }{
		"direct":               {alice, "/fail", xff, bob},
		"through the proxy":    {proxy4, "/fail", xff, bob + ", " + alice},
		"posing as the proxy":  {proxy4, "/401", xff, bob + ", " + proxy4 + ", " + alice},
		"RemoteAddr rewritten": {alice, "/realip/fail", "X-Real-IP", bob},
		"and by status":        {alice, "/realip/401", "X-Real-IP", bob},
	} {
		withSite(t, httpban.Options{Proxies: proxies, FailureStatuses: by401}, func(t *testing.T, s *site) {
			for range 3 {
				s.do(c.peer, c.path, c.header, c.value)
			}
			require.Equal(t, 403, s.do(c.peer, "/", c.header, c.value).Code, name)
			require.Equal(t, []int{3, 0, 0}, []int{s.count(alice), s.count(bob), s.count(proxy4)}, name)
		})
	}
}

func TestAProxyIsNeverBanned(t *testing.T) {
	withSite(t, httpban.Options{Proxies: proxies}, func(t *testing.T, s *site) {
		const neighbour = "2001:db8:f::2"
		s.do(proxy6, "/abuse")
		s.do(proxy4, "/abuse", xff, "unknown")
		s.do(proxy6, "/abuse", xff, neighbour)
		require.NoError(t, s.engine.Report(t.Context(), []ipdb.Offence{{Addr: ip(proxy4), Kind: ipdb.Abuse}}))
		require.ErrorIs(t, s.ban("198.51.100.0/24", time.Hour), ipdb.ErrExempt)

		require.Equal(t, 403, s.do(proxy6, "/", xff, neighbour).Code)
		require.Equal(t, 200, s.do(proxy6, "/").Code)
		records, err := s.store.Changes(t.Context(), 0, 10)
		require.NoError(t, err)
		require.Len(t, records, 1)
		require.Equal(t, neighbour+"/127", records[0].Key.Prefix.String())
	})
}

func TestASetupThatBansNobodyIsReported(t *testing.T) {
	for want, c := range map[string]struct {
		peer   string
		header []string
	}{
		"TrustUnixSocket":             {"@", []string{xff, alice}},
		"set httpban's Header":        {proxy4, []string{"X-Real-IP", alice}},
		"add it to httpban's Proxies": {"127.0.0.1", []string{xff, alice}},
	} {
		withSite(t, httpban.Options{Proxies: proxies}, func(t *testing.T, s *site) {
			require.Equal(t, 200, s.do(c.peer, "/fail", c.header...).Code)
			require.ErrorContains(t, s.engine.Stats().Err, want)
			s.do(proxy4, "/fail", xff, "10.0.0.1")
			s.do(c.peer, "/fail", c.header...)
			require.NoError(t, s.engine.Stats().Err)
		})
	}
}

func TestReportWithoutTheMiddleware(t *testing.T) {
	withSite(t, httpban.Options{TrustUnixSocket: true, Header: "X-Real-IP"}, func(t *testing.T, s *site) {
		s.Report(newRequest("@", "/", "X-Real-IP", alice), ipdb.Failure)
		require.Equal(t, 1, s.count(alice))
	})
}

func TestAClientThatHangsUpStillCounts(t *testing.T) {
	withSite(t, httpban.Options{}, func(t *testing.T, s *site) {
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		s.handler.ServeHTTP(httptest.NewRecorder(), newRequest(alice, "/fail").WithContext(ctx))
		require.Equal(t, 1, s.count(alice))
	})
}

func TestASlowStoreHoldsUpOneRequestBriefly(t *testing.T) {
	withSite(t, httpban.Options{}, func(t *testing.T, s *site) {
		s.store.fault.Store(new(slowBy(10 * time.Second)))
		began := time.Now()
		for range 1000 {
			require.Equal(t, 200, s.do(alice, "/fail").Code)
		}
		for _, path := range []string{"/fail", "/fail", "/succeed", "/fail"} {
			s.do(bob, path)
		}
		require.Equal(t, 250*time.Millisecond, time.Since(began))
		require.ErrorContains(t, s.engine.Stats().Err, "the store is slow")

		time.Sleep(time.Minute)
		require.NoError(t, s.engine.Stats().Err)
		require.Equal(t, []int{1000, 1, 2}, []int{s.count(alice), s.count(bob), int(s.store.commits.Load())})
	})
}

func TestAFailingStoreLosesNoReport(t *testing.T) {
	errDisk := errors.New("the disk is full")
	for want, fault := range map[error]func(context.Context) error{
		errDisk:                  func(context.Context) error { return errDisk },
		context.DeadlineExceeded: func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() },
	} {
		withSite(t, httpban.Options{}, func(t *testing.T, s *site) {
			s.do(bob, "/abuse")
			s.store.fault.Store(&fault)
			for range 100 {
				require.Equal(t, 200, s.do(alice, "/fail").Code)
			}
			time.Sleep(time.Minute)
			require.ErrorIs(t, s.engine.Stats().Err, want)
			require.EqualValues(t, 2, s.store.commits.Load(), "it backs off")

			s.store.fault.Store(nil)
			require.Equal(t, 403, s.do(bob, "/").Code)
			synctest.Wait()
			require.NoError(t, s.engine.Stats().Err)
			require.Equal(t, 100, s.count(alice))
		})
	}
}

func TestAnInvalidBatchDoesNotBlockTheRest(t *testing.T) {
	withSite(t, httpban.Options{}, func(t *testing.T, s *site) {
		s.store.fault.Store(new(func(context.Context) error { return ipdb.ErrInvalid }))
		s.do(bob, "/fail")
		require.ErrorIs(t, s.engine.Stats().Err, ipdb.ErrInvalid)
		s.store.fault.Store(nil)
		s.do(alice, "/fail")
		synctest.Wait()
		require.Equal(t, []int{1, 0}, []int{s.count(alice), s.count(bob)})
	})
}

func TestTheQueueIsBounded(t *testing.T) {
	withSite(t, httpban.Options{}, func(t *testing.T, s *site) {
		s.store.fault.Store(new(slowBy(time.Second)))
		r := newRequest(alice, "/")
		for i := range 20_000 {
			r.RemoteAddr = fmt.Sprintf("[2001:db8:%x::1]:1", i)
			s.Report(r, ipdb.Failure)
		}
		require.ErrorContains(t, s.engine.Stats().Err, "dropped")
		time.Sleep(time.Minute)
		require.EqualValues(t, 1+16384, s.engine.Stats().Offences)
	})
}

func TestConcurrentReportsAllCount(t *testing.T) {
	withSite(t, httpban.Options{}, func(t *testing.T, s *site) {
		var wg sync.WaitGroup
		for range 8 {
			wg.Go(func() {
				for range 100 {
					s.Report(newRequest(alice, "/"), ipdb.Failure)
				}
			})
		}
		wg.Wait()
		require.Equal(t, 800, s.count(alice))
	})
}

func TestStreamingAndHijackingStillWork(t *testing.T) {
	s := newSite(t, httpban.Options{FailureStatuses: by401, Proxies: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}, Wait: time.Minute})
	s.serve(func(w http.ResponseWriter, r *http.Request) {
		assert.NoError(t, http.NewResponseController(w).SetWriteDeadline(time.Now().Add(time.Minute)))
		assert.NotNil(t, r.Context().Value(http.ServerContextKey))
		switch r.URL.Path {
		case "/flush":
			fmt.Fprint(w, "body")
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		case "/hijack":
			if conn, _, err := w.(http.Hijacker).Hijack(); assert.NoError(t, err) {
				fmt.Fprint(conn, "HTTP/1.0 200 OK\r\n\r\nbody")
				conn.Close()
			}
		case "/hints":
			w.WriteHeader(http.StatusEarlyHints)
			w.WriteHeader(http.StatusUnauthorized)
			_, _ = w.(io.ReaderFrom).ReadFrom(strings.NewReader("body"))
		}
	})
	server := httptest.NewServer(s.handler)
	defer server.Close()
	for _, path := range []string{"/flush", "/hijack", "/hints"} {
		r, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL+path, nil)
		r.Header.Set(xff, alice)
		response, err := server.Client().Do(r)
		require.NoError(t, err)
		body, _ := io.ReadAll(io.LimitReader(response.Body, 4))
		require.NoError(t, response.Body.Close())
		require.Equal(t, "body", string(body), path)
	}
	require.Equal(t, 1, s.count(alice))
}

func TestBadOptions(t *testing.T) {
	_, err := httpban.New(nil, httpban.Options{})
	require.ErrorContains(t, err, "needs an engine")
	engine := newSite(t, httpban.Options{}).engine
	for want, opts := range map[string]httpban.Options{
		"proxy 1 is invalid": {Proxies: []netip.Prefix{{}}},
		"failure status 4:":  {FailureStatuses: []int{4}},
		"Wait is negative":   {Wait: -1},
	} {
		_, err := httpban.New(engine, opts)
		require.ErrorContains(t, err, want)
	}
}

// BenchmarkMiddleware runs beside 100,000 bans.
func BenchmarkMiddleware(b *testing.B) {
	for _, c := range []struct {
		name    string
		opts    httpban.Options
		request *http.Request
	}{
		{"direct", httpban.Options{}, newRequest(alice, "/")},
		{"proxied-by-status", httpban.Options{Proxies: proxies, FailureStatuses: by401}, newRequest(proxy4, "/", xff, alice)},
	} {
		b.Run(c.name, func(b *testing.B) {
			s := newSite(b, c.opts)
			var offences []ipdb.Offence
			for addr := ip("198.18.0.0"); len(offences) < 100_000; addr = addr.Next() {
				offences = append(offences, ipdb.Offence{Addr: addr, Kind: ipdb.Abuse})
			}
			require.NoError(b, s.engine.Report(b.Context(), offences))
			s.serve(func(http.ResponseWriter, *http.Request) {})
			w := httptest.NewRecorder()
			b.ReportAllocs()
			for b.Loop() {
				s.handler.ServeHTTP(w, c.request)
			}
		})
	}
}

func BenchmarkReport(b *testing.B) {
	s, r := newSite(b, httpban.Options{}), newRequest(alice, "/login")
	b.ReportAllocs()
	for b.Loop() {
		s.Report(r, ipdb.Failure)
	}
}
