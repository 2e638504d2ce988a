package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall/nftset"
	"github.com/nftward/nftward/internal/nstest"
)

const (
	patience = 3 * nstest.Patience

	attacker, attacker6 = "203.0.113.7", "2001:db8:bad::7"
	neighbour6          = "2001:db8:bad::8"
	visitor             = "198.51.100.7"

	asTable = "203.0.113.0\t203.0.113.255\t64496\tAU\tBad Net\n2001:db8:bad::\t2001:db8:bad:ffff:ffff:ffff:ffff:ffff\t64496\tAU\tBad Net\n" +
		"198.51.100.0\t198.51.100.255\t64498\tAU\tOther Net\n"

	// usersFirewall has the sets that the original asks for, and two for IPv6.
	usersFirewall = `table inet filter {
		set localban { type ipv4_addr; }
		set localban6 { type ipv6_addr; }
		set netban { type ipv4_addr; flags interval; }
		set netban6 { type ipv6_addr; flags interval; }
		chain input {
			type filter hook input priority 0;
			meta l4proto ipv6-icmp accept
			ip saddr @localban drop; ip saddr @netban drop; ip6 saddr @localban6 drop; ip6 saddr @netban6 drop
		}
	}`
)

// A lab is a server that runs netban, and the world outside it.
type lab struct {
	*nstest.Host
	t       *testing.T
	world   *nstest.Host
	dir     string
	env     []string
	process *exec.Cmd
	output  lockedText
}

type lockedText struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *lockedText) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *lockedText) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func newLab(t *testing.T, config string) *lab {
	l := &lab{Host: nstest.NewHost(t, "192.0.2.1", "2001:db8::1"), t: t, dir: t.TempDir()}
	l.world = l.Peer(attacker, attacker6, neighbour6, visitor)
	l.Serve(22)
	for name, text := range map[string]string{"netban.ini": config, "auth.log": "", "never-ban.nets": "", "as.tsv": asTable} {
		l.write(name, text)
	}
	t.Cleanup(func() {
		assert.NotContains(t, l.output.String(), "DATA RACE") // a killed process has no exit status to say so
		if t.Failed() {
			t.Log(l.output.String())
		}
	})
	return l
}

func (l *lab) path(name string) string { return filepath.Join(l.dir, name) }

func (l *lab) write(name, text string) {
	require.NoError(l.t, os.WriteFile(l.path(name), []byte(text), 0o600))
}

// fail logs n wrong passwords from each address.
func (l *lab) fail(n int, addrs ...string) {
	for _, addr := range addrs {
		line := fmt.Sprintf("Jan  2 03:04:05 host sshd[812]: Failed password for invalid user admin from %s port 4711 ssh2\n", addr)
		require.NoError(l.t, appendTo(l.path("auth.log"), strings.Repeat(line, n)))
	}
}

// crowd returns n addresses in the attacker's AS.
func crowd(n int) (addrs []string) {
	for i := range n {
		addrs = append(addrs, fmt.Sprint("203.0.113.", 100+i))
	}
	return addrs
}

func (l *lab) command(args ...string) *exec.Cmd {
	cmd := exec.Command("netban", append(args, l.path("netban.ini"))...)
	cmd.Env = []string{"GORACE=atexit_sleep_ms=0", "STATE_DIRECTORY=" + l.path("state"), "RUNTIME_DIRECTORY=" + l.path("run"), "NFTWARD_NEVER_BAN=" + l.path("never-ban.nets")}
	cmd.Env = append(cmd.Env, l.env...)
	return cmd
}

// run returns what a command printed, and its error if it failed.
func (l *lab) run(args ...string) string {
	var out []byte
	if err := l.Do(func() (err error) { out, err = l.command(args...).CombinedOutput(); return err }); err != nil {
		return string(out) + err.Error()
	}
	return string(out)
}

func (l *lab) launch() {
	l.process = l.command()
	l.process.Stderr = &l.output
	l.Start(l.process)
}

func (l *lab) start() {
	l.t.Helper()
	l.expect("msg=ready", l.launch)
}

func (l *lab) reload(config, want string) {
	l.t.Helper()
	l.write("netban.ini", config)
	l.expect(want, func() { require.NoError(l.t, l.process.Process.Signal(syscall.SIGHUP)) })
}

func (l *lab) stop() {
	require.NoError(l.t, l.process.Process.Signal(syscall.SIGTERM))
	require.NoError(l.t, l.process.Wait())
}

func (l *lab) kill() {
	require.NoError(l.t, l.process.Process.Kill())
	require.EqualError(l.t, l.process.Wait(), "signal: killed")
}

// expect waits until an action has made netban log some text.
func (l *lab) expect(text string, action func()) {
	l.t.Helper()
	before := len(l.output.String())
	action()
	l.await("the log to say "+text, func() bool { return strings.Contains(l.output.String()[before:], text) })
}

func (l *lab) await(what string, done func() bool) {
	l.t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(20 * time.Millisecond) {
		require.True(l.t, time.Now().Before(deadline), "waited in vain for %s", what)
	}
}

func server(from string) string {
	if strings.Contains(from, ":") {
		return "[2001:db8::1]:22"
	}
	return "192.0.2.1:22"
}

func (l *lab) admits(addrs ...string) {
	l.t.Helper()
	for _, from := range addrs {
		l.await(from+" to get in", func() bool { return l.probe(from) == nil })
	}
}

func (l *lab) drops(addrs ...string) {
	l.t.Helper()
	for _, from := range addrs {
		silences := 0 // one echo can simply be late, on a busy machine
		l.await(from+" to be dropped", func() bool {
			if silences++; l.probe(from) == nil {
				silences = 0
			}
			return silences == 2
		})
	}
}

func (l *lab) probe(from string) error {
	return l.world.Probe("tcp", netip.MustParseAddr(from), netip.MustParseAddrPort(server(from)), nstest.Silence)
}

// elements lists one of the user's sets.
func (l *lab) elements(set string) string {
	conn, err := nftset.Open(nftset.Options{NetNS: l.NetNS()})
	require.NoError(l.t, err)
	defer conn.Close()
	elements, err := conn.Elements(l.t.Context(), nftset.Set{Family: nftset.Inet, Table: "filter", Name: set})
	require.NoError(l.t, err)
	return strings.Trim(fmt.Sprint(elements), "[]")
}

func (l *lab) holds(set, want string) {
	l.t.Helper()
	l.await(fmt.Sprintf("%s to hold %q", set, want), func() bool { return l.elements(set) == want })
}

// counts returns the banned sources' counts.
func (l *lab) counts() map[string]int {
	var bans []listedBan
	out := l.run("list", "--json")
	require.NoError(l.t, json.Unmarshal([]byte(out), &bans), out)
	counts := map[string]int{}
	for _, b := range bans {
		counts[b.Prefix.Addr().String()] = b.Count
	}
	return counts
}

// serveCloud answers on port 9200 of the server's loopback.
func (l *lab) serveCloud(c *cloud) {
	listener, err := l.Listen("tcp", "127.0.0.1:9200")
	require.NoError(l.t, err)
	server := &http.Server{Handler: c}
	go func() { assert.ErrorIs(l.t, server.Serve(listener), http.ErrServerClosed) }()
	l.t.Cleanup(func() { _ = server.Close() })
}

// request asks a port of the server's loopback, and returns the reply or the error.
func (l *lab) request(method string, port uint16, path, body string) string {
	loopback := netip.MustParseAddr("127.0.0.1")
	client := http.Client{Timeout: 2 * patience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return l.Dial(ctx, network, loopback, netip.AddrPortFrom(loopback, port))
		},
	}}
	req, err := http.NewRequestWithContext(l.t.Context(), method, "http://127.0.0.1"+path, strings.NewReader(body))
	require.NoError(l.t, err)
	req.Header.Set("Content-Type", "application/json")
	resp, err := client.Do(req)
	if err != nil {
		return err.Error()
	}
	defer resp.Body.Close()
	reply, _ := io.ReadAll(resp.Body)
	return string(reply)
}

// shows waits for a line among the metrics, which are on port 9631.
func (l *lab) shows(metric string) {
	l.t.Helper()
	l.await(metric, func() bool {
		return strings.Contains(l.request(http.MethodGet, 9631, "/metrics", ""), "\n"+metric+"\n")
	})
}
