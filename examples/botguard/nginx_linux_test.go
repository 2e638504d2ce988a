package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os/exec"
	"regexp"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/internal/dnstest"
	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/internal/testenv"
)

// The limits are below the defaults, so that few connections are needed.
const strictConf = `
HTTP_BOT_FAST_LOOP_INTERVAL=200ms
HTTP_BOT_SUSPECT_RATE=10/second
HTTP_BOT_SUSPECT_BURST=20
HTTP_BOT_TRIP_CONN=12
HTTP_BOT_EMERGENCY_CONN=16
HTTP_BOT_EMERGENCY_TTL=3
HTTP_BOT_PENDING_TTL=10m
HTTP_BOT_VERIFY_TIMEOUT=5
HTTP_BOT_ACCESS_LOGS=../access.log
HTTP_BOT_METRICS=9100`

// floodPace is four times the suspect rate.
const floodPace = 25 * time.Millisecond

const nginxConf = `
daemon off; master_process off; user root; pid nginx.pid; error_log stderr;
events {}
http {
	access_log access.log;
	client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
	server {
		listen 80; listen [::]:80;
		location /site/ { return 200 "ok"; }
		location / { return 404; }
	}
}`

// A client is a host of its own, with one address.
type client struct {
	*nstest.Host
	addr string
	site *site
}

func (s *site) client(addr string) client { return client{s.Peer(addr), addr, s} }

func (c client) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	server := ip("192.0.2.1")
	if ip(c.addr).Is6() {
		server = ip("2001:db8::1")
	}
	return c.Dial(ctx, "tcp", ip(c.addr), netip.AddrPortFrom(server, 80))
}

func get(transport *http.Transport, url string) (string, error) {
	resp, err := (&http.Client{Transport: transport, Timeout: nstest.Patience}).Get(url)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return string(body), err
}

// fetch gets a path over a new connection.
func (c client) fetch(path string) string {
	c.site.t.Helper()
	body, err := get(&http.Transport{DialContext: c.dial, DisableKeepAlives: true}, "http://site"+path)
	require.NoError(c.site.t, err)
	return body
}

// floodUntil opens connections at floodPace until the client is in a state.
func (c client) floodUntil(state botguard.State) {
	c.site.t.Helper()
	for attempts := 0; c.site.state(c.addr) != state; attempts++ {
		require.Less(c.site.t, attempts, 600, "%s never reached %s", c.addr, state)
		ctx, cancel := context.WithTimeout(c.site.t.Context(), floodPace)
		if conn, err := c.dial(ctx, "", ""); err == nil {
			conn.Close()
		}
		<-ctx.Done()
		cancel()
	}
}

// shutOut waits for the kernel to have the client in a set, and checks that it is blocked.
func (c client) shutOut(set string) {
	t := c.site.t
	t.Helper()
	c.inSet(set)
	ctx, cancel := context.WithTimeout(t.Context(), nstest.Silence)
	defer cancel()
	_, err := c.dial(ctx, "", "")
	require.Error(t, err)
}

func (c client) inSet(set string) {
	c.site.t.Helper()
	c.site.eventually(func(t *assert.CollectT) {
		require.Contains(t, c.site.Nft("list set inet botguard "+set), "elements")
		if ip(c.addr).Is4() {
			require.Contains(t, c.site.Nft("list set inet botguard "+set), c.addr+" ")
		}
	})
}

// expectChanges waits until botguard.log has just these changes for the client.
func (c client) expectChanges(want ...string) {
	c.site.t.Helper()
	line := regexp.MustCompile(`(?m)^[-\d]{10} [:\d]{8}\|` + regexp.QuoteMeta(c.addr) + `\|(\w+)\|(\w+)\|([^|]+)\|\w*\|\d+$`)
	c.site.eventually(func(t *assert.CollectT) {
		var got []string
		for _, m := range line.FindAllStringSubmatch(c.site.read("log/botguard.log"), -1) {
			if m[1] != m[2] {
				got = append(got, m[2]+" "+m[3])
			}
		}
		require.Equal(t, want, got)
	})
}

// throttled counts the new connections that a limit has dropped.
func (s *site) throttled() (n int) {
	rules := s.Nft("list chain inet botguard refuse") + s.Nft("list chain inet botguard crawler")
	counters := regexp.MustCompile(`counter packets (\d+)`).FindAllStringSubmatch(rules, -1)
	require.NotEmpty(s.t, counters)
	for _, m := range counters {
		packets, err := strconv.Atoi(m[1])
		require.NoError(s.t, err)
		n += packets
	}
	return n
}

func TestInFrontOfNginx(t *testing.T) {
	s := newSite(t, strictConf)
	s.write("etc/allowed_crawlers.conf", "GOODBOT|good.example|fcrdns|50|100/second|200\nGREEDYBOT|greedy.example|fcrdns|50|100/second|200\n")
	s.write("etc/denied_crawlers.conf", "GREEDYBOT|true\n")
	s.write("nginx.conf", nginxConf)
	s.write("access.log", "")
	s.Start(exec.Command(testenv.Tool(t, "nginx"), "-e", "stderr", "-p", s.dir+"/", "-c", "nginx.conf"))
	s.awaitFile("nginx.pid", `\d`)
	s.start()

	const suspected = "pending new_suspect_verify_enqueued"
	crawler, impostor, denied := s.client("198.51.100.1"), s.client("203.0.113.1"), s.client("2001:db8:d::1")
	hoarder, scanner, visitor, latecomer := s.client("203.0.113.2"), s.client("203.0.113.3"), s.client("198.51.100.9"), s.client("198.51.100.2")
	s.dns.Host(crawler.addr, "a.good.example")
	s.dns.Host(latecomer.addr, "b.good.example")
	s.dns.Host(denied.addr, "a.greedy.example")
	s.dns.Forge(impostor.addr, "a.good.example")
	keepsItsRate := func() {
		before := s.throttled()
		for range 40 {
			time.Sleep(floodPace)
			require.Equal(t, "ok", crawler.fetch("/site/page"))
		}
		require.Equal(t, before, s.throttled())
	}

	t.Log("a verified crawler keeps its rate")
	crawler.floodUntil(botguard.Allow)
	crawler.inSet("http_bot_allow")
	keepsItsRate()

	t.Log("an impostor with a forged PTR goes pending, grey and banned")
	before := s.throttled()
	impostor.floodUntil(botguard.Ban)
	impostor.shutOut("http_bot_ban")
	impostor.expectChanges(suspected, "grey fcrdns_failed", "ban persistent_suspect")
	require.Greater(t, s.throttled(), before)

	t.Log("a denied crawler is banned")
	denied.floodUntil(botguard.Ban)
	denied.shutOut("http_bot_ban6")
	denied.expectChanges(suspected, "ban denied_bot_GREEDYBOT")

	t.Log("a hoarder hits emergency and is released")
	var hoard []net.Conn
	for range 16 {
		time.Sleep(5 * time.Millisecond)
		conn, err := hoarder.dial(t.Context(), "", "")
		require.NoError(t, err)
		hoard = append(hoard, conn)
	}
	hoarder.shutOut("http_bot_emergency")
	for _, conn := range hoard {
		require.NoError(t, conn.Close())
	}
	s.awaitFile("log/botguard.log", hoarder.addr+`\|emergency\|unknown\|expired`)
	require.Equal(t, "ok", hoarder.fetch("/site/page"))

	t.Log("a scanner is banned from the access log")
	for _, path := range []string{"/wp-login.php", "/.env", "/phpmyadmin/", "/xmlrpc.php", "/.git/config", "/wp-admin/"} {
		scanner.fetch(path)
	}
	scanner.shutOut("http_bot_ban")

	t.Log("a visitor loads a page with 80 assets over six connections")
	before = s.throttled()
	var wg sync.WaitGroup
	for lane := range 6 {
		wg.Go(func() {
			browser := &http.Transport{DialContext: visitor.dial, MaxConnsPerHost: 1}
			t.Cleanup(browser.CloseIdleConnections)
			for asset := lane; asset <= 80; asset += 6 {
				body, err := get(browser, fmt.Sprint("http://site/site/", asset))
				assert.NoError(t, err)
				assert.Equal(t, "ok", body)
			}
		})
	}
	wg.Wait()
	require.Equal(t, before, s.throttled())

	t.Log("a resolver outage alone changes nobody's state")
	s.dns.SetMode("", dnstest.Failing)
	latecomer.floodUntil(botguard.Pending)
	s.awaitFile("log/decisions.log", latecomer.addr+`\|pending\|fcrdns_timeout\|\|timeout\|`)
	keepsItsRate()
	latecomer.expectChanges(suspected)
	s.dns.SetMode("", dnstest.Answering)
	latecomer.expectChanges(suspected, "allow fcrdns_verified")
	crawler.expectChanges(suspected, "allow fcrdns_verified")
	visitor.expectChanges()
	require.Equal(t, botguard.Unknown, s.state(visitor.addr))

	metrics := s.metrics()
	for _, want := range []string{`botguard_sources{state="ban"} 3`, `botguard_sources{state="allow"} 2`, `botguard_changes_total{state="emergency"} 1`, "botguard_enforcing 1"} {
		require.Contains(t, metrics, want+"\n")
	}
}
