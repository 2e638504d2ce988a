package follow_test

import (
	"context"
	"fmt"
	"log"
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
	"github.com/nftward/nftward/botguard/accesslog"
	"github.com/nftward/nftward/botguard/fcrdns"
	"github.com/nftward/nftward/botguard/follow"
	"github.com/nftward/nftward/botguard/internal/inner"
	"github.com/nftward/nftward/internal/dnstest"
)

func newGuard(t *testing.T, opts botguard.Options) *botguard.Guard {
	guard, err := botguard.New(opts)
	require.NoError(t, err)
	return guard
}

func background(t *testing.T, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	wg.Go(func() { assert.NoError(t, run(ctx)) })
	stop = func() {
		cancel()
		wg.Wait()
	}
	t.Cleanup(stop)
	return stop
}

func eventually(t *testing.T, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, 30*time.Second, time.Millisecond)
}

func add(t *testing.T, path, text string) {
	file, err := os.OpenFile(path, os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o600)
	require.NoError(t, err)
	defer file.Close()
	_, err = file.WriteString(text)
	require.NoError(t, err)
}

func record(guard *botguard.Guard, addr string) botguard.Record {
	r, _ := guard.Lookup(netip.MustParseAddr(addr))
	return r
}

// Each line adds 1 to one source's score, so the score counts the lines.
func point(i int) string {
	return fmt.Sprintf(`{"ip":"203.0.113.1","score":1,"action":"ban","reasons":["r%d"]}`+"\n", i)
}

func TestEachSignalCountsOnceThroughCrashesAndRotation(t *testing.T) {
	dir := t.TempDir()
	path, opts := filepath.Join(dir, "signals[1].jsonl"), botguard.Options{NoDNS: true, StateFile: filepath.Join(dir, "state")}
	const rounds, each = 8, 200
	var guard *botguard.Guard
	for round := range rounds {
		guard = newGuard(t, opts)
		stop := background(t, func(ctx context.Context) error { return follow.Signals(ctx, guard, path, follow.Options{}) })
		for i := range each {
			line := point(round*each + i)
			add(t, path, line[:20])
			add(t, path, line[20:])
			if i == each/2 {
				eventually(t, func() bool { return record(guard, "203.0.113.1").Score > round*each })
				require.NoError(t, guard.Tick(t.Context())) // the last save before the crash
			}
		}
		if round < rounds-1 {
			stop()
		}
		if round == 3 {
			require.NoError(t, os.Rename(path, path+".1"))
		}
	}
	add(t, path, `{"ip":"203.0.113.2","action":"ban"}`+"\n")
	eventually(t, func() bool { return record(guard, "203.0.113.2").State == botguard.Ban })
	require.Equal(t, rounds*each, record(guard, "203.0.113.1").Score)
	require.Zero(t, guard.Stats().BadSignals)
}

func TestBadLinesAndABadPosition(t *testing.T) {
	path, guard := filepath.Join(t.TempDir(), "signals"), newGuard(t, botguard.Options{NoDNS: true})
	inner.Of(guard).Advance(map[string][]byte{"follow.signals": []byte("\x01junk")}, func() {})
	add(t, path, "\ufeff"+point(1)+"junk\r\n\r\n{}\n"+point(2))
	background(t, func(ctx context.Context) error {
		return follow.Signals(ctx, guard, path, follow.Options{})
	})
	eventually(t, func() bool { return guard.Stats().BadSignals >= 2 && record(guard, "203.0.113.1").Score == 2 })
	require.EqualValues(t, 2, guard.Stats().BadSignals)
}

func TestAccessLogs(t *testing.T) {
	dns := dnstest.Start(t)
	dns.Host("203.0.113.1", "crawl.googlebot.com")
	guard := newGuard(t, botguard.Options{DNS: fcrdns.Options{Resolver: dns.Resolver(), Timeout: 30 * time.Second}})
	background(t, guard.Run)
	dir := t.TempDir()
	request := func(addr, userAgent string, paths ...string) {
		for _, path := range paths {
			now := time.Now().Format("02/Jan/2006:15:04:05 -0700")
			add(t, filepath.Join(dir, "site.log"), fmt.Sprintf("%s - - [%s] \"GET %s HTTP/1.1\" 404 1 \"-\" %q\n", addr, now, path, userAgent))
		}
	}
	probes := []string{"/.env", "/.git/HEAD", "/wp-login.php"}
	request("203.0.113.4", "before the start", probes...)
	findings := make(chan accesslog.Finding, 10)
	background(t, func(ctx context.Context) error {
		return follow.AccessLogs(ctx, guard, []string{filepath.Join(dir, "*.log")}, follow.Options{OnFinding: func(f accesslog.Finding) { findings <- f }})
	})
	eventually(t, func() bool { return inner.Of(guard).Position("follow.accesslogs") != nil })

	request("203.0.113.1", "Googlebot/2.1", probes...)
	request("203.0.113.2", "Googlebot/2.1", "/")
	request("203.0.113.3", "curl", probes...)
	eventually(t, func() bool { return len(findings) == 2 && record(guard, "203.0.113.1").State == botguard.Allow })
	require.Equal(t, []botguard.Reason{"batch:fake_crawler"}, record(guard, "203.0.113.2").Reasons)
	require.Equal(t, []botguard.Reason{"batch:admin_probe"}, record(guard, "203.0.113.3").Reasons)
	require.Equal(t, botguard.Unknown, record(guard, "203.0.113.4").State)
}

func ExampleAccessLogs() {
	ctx := context.Background()
	guard, err := botguard.New(botguard.Options{StateFile: "/var/lib/mysite/botguard.jsonl"})
	if err != nil {
		log.Fatal(err)
	}
	go func() { log.Fatal(guard.Run(ctx)) }()
	log.Fatal(follow.AccessLogs(ctx, guard, []string{"/var/log/nginx/*access.log"}, follow.Options{}))
}

func TestANewerPositionIsRefusedUntouched(t *testing.T) {
	guard, newer := newGuard(t, botguard.Options{NoDNS: true}), []byte("\x02F")
	inner.Of(guard).Advance(map[string][]byte{"follow.signals": newer}, func() {})
	err := follow.Signals(t.Context(), guard, filepath.Join(t.TempDir(), "signals"), follow.Options{})
	require.ErrorIs(t, err, botguard.ErrNewerFormat)
	require.Equal(t, newer, inner.Of(guard).Position("follow.signals"))
}

func TestAContainersLogInAGivenFormat(t *testing.T) {
	guard := newGuard(t, botguard.Options{NoDNS: true, Proxies: []netip.Prefix{netip.MustParsePrefix("198.51.100.9/32")}})
	format, err := accesslog.ParseFormat(`$remote_addr $msec $status "$request_uri" "$http_x_forwarded_for"`)
	require.NoError(t, err)
	dir, health := t.TempDir(), make(chan error, 10)
	var lines, requests atomic.Int64
	start := func() (stop func()) {
		return background(t, func(ctx context.Context) error {
			return follow.AccessLogs(ctx, guard, []string{dir + "/other", dir + "/*.log"}, follow.Options{
				Format: format, OnHealth: func(err error) { health <- err },
				OnRead: func(source string, read, matches int) {
					assert.Equal(t, dir+"/*.log", source)
					requests.Add(int64(matches))
					lines.Add(int64(read))
				},
			})
		})
	}
	write := func(tag, text string) { add(t, dir+"/0.log", "2026-01-05T10:00:00Z stdout "+tag+" "+text+"\n") }
	stop := start()
	eventually(t, func() bool { return inner.Of(guard).Position("follow.accesslogs") != nil })
	for range 50 {
		write("F", "no request")
	}
	require.ErrorContains(t, <-health, "0.log has no request with a path")

	peer := fmt.Sprint("198.51.100.9 ", time.Now().Unix(), " 404 ")
	write("F", peer+`"/" "-"`)
	require.NoError(t, <-health)
	write("P", peer)
	eventually(t, func() bool { return lines.Load() == 52 })
	stop()

	start()
	write("F", `"/.env" "203.0.113.3"`)
	write("F", peer+`"/.git/HEAD" "203.0.113.3"`)
	write("F", peer+`"/wp-login.php" "203.0.113.3"`)
	eventually(t, func() bool { return record(guard, "203.0.113.3").State == botguard.Grey })
	require.EqualValues(t, 4, requests.Load())
}
