package page_test

import (
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/netip"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/admin/host"
	"github.com/nftward/nftward/ipdb/admin/page"
)

// A real browser uses the page in internal/faults.

var banned = netip.MustParsePrefix("198.51.100.7/32")

type site struct {
	t           *testing.T
	engine      *ipdb.Engine
	base, token string
}

func newSite(t *testing.T, opts page.Options) *site {
	engine, err := ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), nil, reserved.None{}, ipdb.Options{})
	require.NoError(t, err)
	require.NoError(t, engine.Ban(t.Context(), banned, time.Hour, ""))
	socket := filepath.Join(filepath.Dir(t.TempDir()), "s")
	server := admin.NewServer(t.Context(), admin.ForEngine(engine, admin.EngineOptions{}), admin.Options{Socket: socket})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	web, err := page.New(host.New(host.Options{Sockets: []string{socket}}), listener, opts)
	require.NoError(t, err)
	var running sync.WaitGroup
	running.Go(func() { assert.NoError(t, server.Run(t.Context())) })
	running.Go(func() { assert.NoError(t, web.Run(t.Context())) })
	t.Cleanup(running.Wait)
	base, token, _ := strings.Cut(web.URL(), "/#token=")
	return &site{t, engine, base, token}
}

// call takes a route such as "GET /", and pairs of a header's name and value.
func (s *site) call(route, secret string, headers ...string) (status int, body string) {
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequestWithContext(s.t.Context(), method, s.base+path, nil)
	require.NoError(s.t, err)
	request.Header.Set("Authorization", "Bearer "+secret)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	request.Host = request.Header.Get("Host")
	response, err := http.DefaultClient.Do(request)
	require.NoError(s.t, err)
	defer response.Body.Close()
	require.Contains(s.t, response.Header.Get("Content-Security-Policy"), "frame-ancestors 'none'")
	text, err := io.ReadAll(response.Body)
	require.NoError(s.t, err)
	return response.StatusCode, string(text)
}

func (s *site) signIn() string {
	_, body := s.call("POST /api/session", s.token)
	var answer struct{ Session string }
	require.NoError(s.t, json.Unmarshal([]byte(body), &answer), body)
	return answer.Session
}

const unban = "POST /api/unban?prefix=198.51.100.7"

var private = []string{"GET /api/overview", "GET /api/bans", "GET /api/address?prefix=198.51.100.7", unban}

func TestOnlyTheFirstBrowserOnLoopbackGetsIn(t *testing.T) {
	s := newSite(t, page.Options{})
	refused := func(want int, route, secret string, headers ...string) {
		t.Helper()
		status, body := s.call(route, secret, headers...)
		require.Equal(t, want, status, "%s %v", route, headers)
		require.NotContains(t, body, "198.51.100.7")
	}
	foreign := [][]string{
		{"Host", "rebound.example:8642"}, {"Host", "localhost.example"}, {"Host", "127.0.0.1.example"}, {"Origin", "http://other.example"},
		{"Origin", "null"}, {"Origin", "http://127.0.0.1:1"}, {"Sec-Fetch-Site", "cross-site"}, {"Sec-Fetch-Site", "same-site"},
	}
	for _, header := range foreign {
		refused(http.StatusForbidden, "POST /api/session", s.token, header...)
	}
	refused(http.StatusUnauthorized, "POST /api/session", "guess")
	session := s.signIn()
	refused(http.StatusUnauthorized, "POST /api/session", s.token)
	for _, route := range private {
		for _, secret := range []string{"", s.token, session + "x"} {
			refused(http.StatusUnauthorized, route, secret)
		}
		for _, header := range foreign {
			refused(http.StatusForbidden, route, session, header...)
		}
	}
	require.True(t, s.engine.Banned(banned.Addr()))
	for _, route := range private {
		status, _ := s.call(route, session, "Host", "localhost:9000", "Origin", "http://localhost:9000") // through ssh -L
		require.Equal(t, http.StatusOK, status, route)
	}
	require.False(t, s.engine.Banned(banned.Addr()))
}

func TestReadOnlyRefusesChanges(t *testing.T) {
	s := newSite(t, page.Options{ReadOnly: true})
	status, _ := s.call(unban, s.signIn())
	require.Equal(t, http.StatusForbidden, status)
	require.True(t, s.engine.Banned(banned.Addr()))
}

type everywhere struct{ net.Listener }

func (everywhere) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4zero} }

func TestItListensOnlyOnLoopback(t *testing.T) {
	_, err := page.New(host.New(host.Options{}), everywhere{}, page.Options{})
	require.ErrorContains(t, err, "only on loopback")
}
