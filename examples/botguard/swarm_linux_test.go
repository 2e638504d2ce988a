//go:build proxies

package main

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	swarmSize = 50_000
	lanes     = 2

	siteRate, siteBurst       = 20, 200
	totalRate, totalBurst     = 5, 10
	newPassRate, newPassBurst = siteRate / 10, siteBurst / 10
)

// swarmAddr puts half of the swarm into two IPv4 networks, and each of the rest into
// an IPv6 network of its own, where it looks as quiet as any visitor.
func swarmAddr(i int) string {
	if i%2 == 0 {
		return netip.AddrFrom4([4]byte{198, 18 + byte(i>>1&1), byte(i >> 10), byte(i >> 2)}).String()
	}
	return netip.AddrFrom16([16]byte{0: 0x3f, 1: 0xff, 2: byte(i >> 8), 3: byte(i), 15: 1}).String()
}

// eachOfSwarm calls do for each member, over a few connections.
func eachOfSwarm(do func(i int)) {
	var wg sync.WaitGroup
	for lane := range lanes {
		wg.Go(func() {
			for i := lane; i < swarmSize; i += lanes {
				do(i)
			}
		})
	}
	wg.Wait()
}

// every calls do at an interval until the returned function is called.
func every(tb testing.TB, interval time.Duration, do func(i int)) (stop func()) {
	ctx, cancel := context.WithCancel(tb.Context())
	var wg sync.WaitGroup
	wg.Go(func() {
		for i := 0; ctx.Err() == nil; i++ {
			do(i)
			time.Sleep(interval)
		}
	})
	stop = func() { cancel(); wg.Wait() }
	tb.Cleanup(stop)
	return stop
}

// A tally counts answers by status.
type tally struct {
	mu     sync.Mutex
	counts map[int]int
}

func (t *tally) add(r reply) reply {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts == nil {
		t.counts = map[int]int{}
	}
	t.counts[r.status]++
	return r
}

// checkBudgets takes what has reached the origin since start, and checks it at each arrival.
func (p *proxied) checkBudgets(start time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var pages, greedy, elapsed float64
	for _, a := range p.arrivals {
		switch elapsed = a.at.Sub(start).Seconds(); {
		case a.userAgent == "GreedyBot":
			greedy++
		case a.userAgent == "GoodBot", a.path == "/robots.txt":
		case strings.HasSuffix(a.path, ".svg"):
			pages += 0.05
		default:
			pages++
		}
		require.LessOrEqual(p.t, pages, siteBurst+siteRate*elapsed)
		require.LessOrEqual(p.t, greedy, totalBurst+totalRate*elapsed)
	}
	p.t.Logf("in %.0f s the origin had %.0f pages of %.0f, and %.0f requests of a crawler's %.0f", elapsed, pages, siteBurst+siteRate*elapsed, greedy, totalBurst+totalRate*elapsed)
	require.Greater(p.t, pages, siteRate*elapsed/2, "the budget is there to be used")
	require.Greater(p.t, greedy, totalRate*elapsed/2)
}

func TestProxiesHoldSwarmsToTheBudget(t *testing.T) {
	for _, name := range proxyNames {
		t.Run(name, func(t *testing.T) {
			p := newProxied(t, fmt.Sprintf("HTTP_BOT_SITE_RATE=%d/second", siteRate))
			p.write("etc/allowed_crawlers.conf", fmt.Sprintf("GOODBOT|good.example|fcrdns|50|100/second|200\n"+
				"GREEDYBOT||ranges|50|100/second|200|2001:db8:9::/48||%d/second|%d\n", totalRate, totalBurst))
			const crawler, regular = "198.51.100.1", "198.18.200.1" // the visitor is in a network of the swarm
			p.dns.Host(crawler, "a.good.example")
			p.start()
			p.startProxy(name, false)
			goodBot := []string{"User-Agent", "GoodBot"}
			p.send(goodBot, crawler, "/robots.txt")
			p.awaitFile("log/decisions.log", crawler+`\|allow\|`)
			tab := startChromium(p.site)

			var good, visits, swarm tally
			start := time.Now()
			stopGood := every(t, 25*time.Millisecond, func(int) { good.add(p.send(goodBot, crawler, "/page")) })
			stopGreedy := every(t, 25*time.Millisecond, func(i int) {
				p.send([]string{"User-Agent", "GreedyBot"}, fmt.Sprintf("2001:db8:9:%x::1", i%50), "/page")
			})

			t.Log("a swarm without cookies, which goes on for as long as the browser needs")
			var browsed atomic.Bool
			var wg sync.WaitGroup
			defer wg.Wait()
			defer browsed.Store(true)
			wg.Go(func() {
				for round := 0; round < 2 || !browsed.Load() && round < 20; round++ {
					eachOfSwarm(func(i int) {
						if round < 2 || !browsed.Load() {
							swarm.add(p.send(browser, swarmAddr(i), fmt.Sprint("/page/", i)))
						}
					})
				}
			})
			var challenge reply
			p.eventually(func(c *assert.CollectT) {
				challenge = p.send(browser, regular, "/page")
				require.Equal(c, 429, challenge.status)
			})
			withPass := with(browser, "Cookie", p.solve(regular, "/page", challenge))
			stopVisits := every(t, time.Second, func(int) {
				visits.add(p.send(withPass, regular, "/page"))
				for i := range 15 {
					visits.add(p.send(withPass, regular, fmt.Sprintf("/%d.svg", i)))
				}
			})
			browse(t, tab)
			browsed.Store(true)
			wg.Wait()
			p.checkBudgets(start)

			t.Log("a swarm that solves the challenge, and uses each pass that it gets")
			challenges, passes := make([]reply, swarmSize), make(chan string, swarmSize)
			eachOfSwarm(func(i int) {
				r := swarm.add(p.send(browser, swarmAddr(i), "/page"))
				challenges[i] = reply{header: http.Header{"Set-Cookie": {r.cookie()}}, body: ";url=" + r.link()}
			})
			var solved atomic.Int64
			solving := time.Now()
			eachOfSwarm(func(i int) {
				r := swarm.add(p.send(with(browser, "Cookie", challenges[i].cookie()), swarmAddr(i), "/page"+challenges[i].link()))
				if strings.HasPrefix(r.cookie(), "botguard_pass=") {
					solved.Add(1)
					passes <- r.cookie()
				}
				if i%4 == 0 && len(passes) > 0 { // only one lane has these, so the pass is still there
					pass := <-passes
					swarm.add(p.send(with(browser, "Cookie", pass), swarmAddr(i), "/page"))
					passes <- pass
				}
			})
			require.Greater(t, solved.Load(), int64(newPassBurst/2))
			require.LessOrEqual(t, float64(solved.Load()), newPassBurst+newPassRate*time.Since(solving).Seconds())
			stopVisits()
			stopGood()
			stopGreedy()
			p.checkBudgets(start)

			t.Logf("by status: the swarms %v, with %d passes; the crawler %v; the visitor %v", swarm.counts, solved.Load(), good.counts, visits.counts)
			require.Len(t, swarm.counts, 2)
			require.Greater(t, swarm.counts[429], 3*swarmSize)
			require.Equal(t, map[int]int{200: good.counts[200]}, good.counts)
			require.Greater(t, float64(good.counts[200]), siteRate*time.Since(start).Seconds()/2)
			require.Equal(t, map[int]int{200: visits.counts[200]}, visits.counts)
		})
	}
}

// browse takes the browser through the challenge, from a new address halfway.
func browse(t *testing.T, tab *chromium) {
	const loaded = `document.title == "Gallery" && document.readyState == "complete" ?
		Array.from(document.images).filter(image => image.naturalWidth > 0).length + " " + location.href : ""`
	// Only to loopback does the browser send its Sec-Fetch headers over plain HTTP.
	for url, scripts := range map[string]bool{"http://127.0.0.1/gallery?a=1&b=%2F#part": true, "http://site.test/gallery": false} {
		tab.Call("Emulation.setScriptExecutionDisabled", object{"value": !scripts})
		tab.forwardFor("198.18.201.1")
		tab.meetChallenge(url)
		tab.forwardFor("2001:db8:7::1")
		require.Equal(t, fmt.Sprint(assets, " ", url), tab.Await(loaded))
	}
}

func TestProxiesShowAPageThatAnyoneCanUse(t *testing.T) {
	p := newProxied(t, "HTTP_BOT_SITE_RATE=1/hour\nHTTP_BOT_SITE_BURST=2")
	p.start()
	p.startProxy("nginx", false)
	p.send(script, "203.0.113.2", "/")
	tab := startChromium(p.site)
	tab.forwardFor("203.0.113.1")
	tab.meetChallenge("http://site.test/gallery")
	tab.Call("Network.clearBrowserCookies", nil)
	tab.Await(`document.title == "Please allow cookies" && document.readyState == "complete" ? "stopped" : ""`)
	require.Subset(t, tab.Spoken(), []string{"main ", "heading Please allow cookies", "link Try again"})
	require.Equal(t, "0 0", tab.Await(`document.querySelectorAll("meta[http-equiv]").length + " " + performance.getEntriesByType("resource").length`))
	tab.FitsAndPicture("cookies")

	t.Log("the link starts again, and the page that waits has the same form")
	tab.Await(`document.querySelector("a").click() || "clicked"`)
	tab.Await(`document.title == "One moment, please" && document.readyState == "complete" ? window.stop() || "held" : ""`)
	require.Subset(t, tab.Spoken(), []string{"main ", "heading One moment, please", "link Go on to the page"})
	tab.FitsAndPicture("wait")
}

// BenchmarkBehindNginx has nginx ask over a Unix socket, about requests that it then answers itself.
func BenchmarkBehindNginx(b *testing.B) {
	for _, kind := range []string{"only-204", "botguard"} {
		b.Run(kind, func(b *testing.B) {
			p := newProxied(b, "HTTP_BOT_AUTH_LISTEN=../auth.sock\nHTTP_BOT_SITE_RATE=1000000/second")
			if kind == "botguard" {
				p.start()
			} else {
				p.startOnly204()
			}
			conf := strings.NewReplacer("127.0.0.1:9180;", "unix:"+p.path("auth.sock")+";", "proxy_pass http://127.0.0.1:8000;", "empty_gif;").Replace(documented(b, "nginx.conf"))
			p.launchProxy(p.nginx(conf))
			b.ResetTimer()
			var wg sync.WaitGroup
			for lane := range 8 {
				wg.Go(func() { p.pipeline(lane, b.N/8) })
			}
			wg.Wait()
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "requests/s")
		})
	}
}

// pipeline sends n requests at once on one connection, so that the client costs next to nothing.
func (p *proxied) pipeline(lane, n int) {
	conn, err := p.Dial(p.t.Context(), "tcp", ip("127.0.0.1"), netip.MustParseAddrPort("127.0.0.1:80"))
	if !assert.NoError(p.t, err) {
		return
	}
	defer conn.Close()
	go func() {
		w := bufio.NewWriter(conn)
		for i := range n {
			fmt.Fprintf(w, "GET /page HTTP/1.1\r\nHost: a\r\nUser-Agent: %s\r\nX-Forwarded-For: 198.18.%d.%d\r\n\r\n", browser[1], lane*16+i>>8&15, i&255)
		}
		w.Flush()
	}()
	served := 0
	for lines := bufio.NewScanner(conn); served < n && lines.Scan(); {
		if _, status, found := bytes.Cut(lines.Bytes(), []byte("HTTP/1.1 ")); found {
			if served++; string(status) != "200 OK" {
				assert.Fail(p.t, string(status))
				return
			}
		}
	}
	assert.Equal(p.t, n, served)
}

func (p *proxied) startOnly204() {
	listener, err := net.Listen("unix", p.path("auth.sock"))
	require.NoError(p.t, err)
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) })}
	go func() { _ = server.Serve(listener) }()
	p.t.Cleanup(func() { server.Close() })
}
