//go:build linux

package nftfw

import (
	"context"
	"database/sql"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/internal/testenv"
)

func TestMain(m *testing.M) {
	if root := os.Getenv(childEnv); root != "" {
		os.Exit(child(root, os.Args[1:]))
	}
	os.Exit(nstest.Isolated(m).Run())
}

const (
	server4, server6     = "192.0.2.1", "2001:db8:1::1"
	offender4, offender6 = "198.51.100.7", "2001:db8:2::7"
	bystander            = "203.0.113.9"
	patience             = 30 * time.Second

	databaseFile = "firewall.db"
	// createTable is the original's.
	createTable = `CREATE TABLE IF NOT EXISTS blacklist (ip TEXT PRIMARY KEY, pattern TEXT, incidents INT, matchcount INT,
		first INT, last INT, ports TEXT, useall INT, multiple INT, isdnsbl INT)`
)

// A lab is an installation on a host that serves ports 22 and 80, and a peer with
// the other addresses. Three matches in auth.log ban port 22, and ten all ports.
type lab struct {
	testing.TB
	*Firewall
	root       string
	host, peer *nstest.Host
	opts       Options
	logged     logBuffer
	ahead      atomic.Int64 // how far the clock is ahead
}

func labConfig(root string) Config {
	c := DefaultConfig(filepath.Join(root, "etc"), filepath.Join(root, "var"))
	c.BlockAfter, c.BlockAllAfter, c.Blacklist.Log = 3, 10, ""
	c.NeverBanFile, c.Logins, c.JournalDir = filepath.Join(root, "never.nets"), filepath.Join(root, "wtmp"), filepath.Join(root, "journal")
	return c
}

func newLab(tb testing.TB) *lab {
	testenv.Tool(tb, "nft")
	l := &lab{TB: tb, root: tb.TempDir(), host: nstest.NewHost(tb, server4, server6)}
	l.peer = l.host.Peer(offender4, offender6, bystander)
	l.host.Serve(22, 80, 81)
	for _, name := range []string{"etc/incoming.d/10-22", "etc/incoming.d/20-80", "never.nets", "wtmp", "log/auth.log"} {
		l.write(name, "")
	}
	l.pattern("ssh", "auth.log", "22", "failed from __IP__$")
	l.opts = Options{
		NetNS: l.host.NetNS(), Logger: slog.New(slog.NewTextHandler(&l.logged, nil)),
		Now: func() time.Time { return time.Now().Add(time.Duration(l.ahead.Load())) },
	}
	tb.Cleanup(func() {
		if tb.Failed() {
			tb.Log(l.logged.String())
		}
	})
	l.configure(func(*Config) {})
	return l
}

// configure opens the installation afresh, as the next command would.
func (l *lab) configure(change func(*Config)) {
	config := labConfig(l.root)
	change(&config)
	f, err := Open(config, l.opts)
	require.NoError(l, err)
	l.Cleanup(func() { require.NoError(l, f.Close()) })
	l.Firewall = f
}

func (l *lab) path(name string) string { return filepath.Join(l.root, name) }

func (l *lab) write(name, text string) {
	require.NoError(l, os.MkdirAll(filepath.Dir(l.path(name)), 0o755))
	temporary := filepath.Join(filepath.Dir(l.path(name)), ".new")
	require.NoError(l, os.WriteFile(temporary, []byte(text), 0o644))
	require.NoError(l, os.Rename(temporary, l.path(name)))
}

func (l *lab) contents(name string) string {
	data, err := os.ReadFile(l.path(name))
	require.NoError(l, err)
	return string(data)
}

func (l *lab) remove(name string) { require.NoError(l, os.RemoveAll(l.path(name))) }

func (l *lab) exists(name string) bool {
	_, err := os.Stat(l.path(name))
	return err == nil
}

func (l *lab) age(name string, by time.Duration) {
	require.NoError(l, os.Chtimes(l.path(name), time.Time{}, time.Now().Add(-by)))
}

func (l *lab) append(name, text string) {
	f, err := os.OpenFile(l.path(name), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	require.NoError(l, err)
	_, err = f.WriteString(text)
	require.NoError(l, err)
	require.NoError(l, f.Close())
}

func (l *lab) pattern(name, log, ports string, exprs ...string) {
	l.write("etc/patterns.d/"+name+".patterns", fmt.Sprintf("file = %s\nports = %s\n%s\n", l.path("log/"+log), ports, strings.Join(exprs, "\n")))
}

var lineNumber atomic.Int64

// offend logs failed logins, on lines that differ as real ones do.
func (l *lab) offend(addr string, times int) {
	var lines strings.Builder
	for range times {
		fmt.Fprintf(&lines, "%d failed from %s\n", lineNumber.Add(1), addr)
	}
	l.append("log/auth.log", lines.String())
}

func (l *lab) mustLoad() LoadResult {
	l.Helper()
	result, err := l.Load(l.Context(), LoadOptions{})
	require.NoError(l, err)
	return result
}

func (l *lab) scan() ScanResult {
	l.Helper()
	result, err := l.Blacklist(l.Context(), ScanOptions{})
	require.NoError(l, err)
	return result
}

func (l *lab) prefix(addr string) netip.Prefix {
	p, err := l.ParseAddress(addr)
	require.NoError(l, err)
	return p
}

func (l *lab) record(addr string) Record {
	r, _, err := l.Lookup(l.Context(), l.prefix(addr))
	require.NoError(l, err)
	return r
}

func (l *lab) ban(addr string, ports firewall.Ports) Report {
	l.Helper()
	report, err := l.Ban(l.Context(), Evidence{Ports: &ports, Pattern: "manual"}, l.prefix(addr))
	require.NoError(l, err)
	return report
}

func (l *lab) status() Status {
	s, err := l.Status(l.Context())
	require.NoError(l, err)
	return s
}

func target(from string, port uint16) netip.AddrPort {
	if strings.Contains(from, ":") {
		return netip.AddrPortFrom(netip.MustParseAddr(server6), port)
	}
	return netip.AddrPortFrom(netip.MustParseAddr(server4), port)
}

func (l *lab) reaches(from string, port uint16) {
	l.Helper()
	l.peer.Reaches("tcp", from, target(from, port).String())
}

func (l *lab) blocked(from string, port uint16) {
	l.Helper()
	l.peer.Blocked("tcp", from, target(from, port).String())
}

// inKernel reports whether one of a list's sets holds an address.
func (l *lab) inKernel(list, addr string) bool {
	sets, _ := l.in.SetsWith(netip.MustParseAddr(addr)) // it can fail during a load
	return slices.ContainsFunc(sets, func(id firewall.SetID) bool { return strings.HasPrefix(id.Name, list) })
}

func (l *lab) await(what string, holds func() bool) {
	l.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(5 * time.Millisecond) {
		require.False(l, time.Now().After(deadline), "waiting for: %s", what)
	}
}

func (l *lab) awaitBan(addr string) {
	l.Helper()
	l.await("a ban of "+addr, func() bool { return l.inKernel("blacklist", addr) })
}

func (l *lab) awaitProblem(text string) {
	l.Helper()
	l.await("the problem "+text, func() bool { return strings.Contains(l.status().Problems.Error(), text) })
}

// run starts the service, and returns when it is ready.
func (l *lab) run(opts RunOptions) (stop func()) {
	l.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	ready, done, f := make(chan struct{}), make(chan error, 1), l.Firewall
	opts.Ready = func() { close(ready) }
	go func() { done <- f.Run(ctx, opts) }()
	select {
	case <-ready:
	case err := <-done:
		cancel()
		l.Fatal("the service ended: ", err)
	}
	stop = sync.OnceFunc(func() {
		cancel()
		require.NoError(l, <-done)
	})
	l.Cleanup(stop)
	return stop
}

// sqlite opens a database as another program would.
func (l *lab) sqlite(name string) *sql.DB {
	require.NoError(l, os.MkdirAll(l.path("var"), 0o755))
	db, err := sql.Open("sqlite", "file:"+l.path("var/"+name)+"?_pragma=busy_timeout(10000)")
	require.NoError(l, err)
	l.Cleanup(func() { require.NoError(l, db.Close()) })
	return db
}

func (l *lab) exec(name, statement string, args ...any) {
	l.Helper()
	_, err := l.sqlite(name).Exec(statement, args...)
	require.NoError(l, err)
}

// addRow writes a row as the original does.
func (l *lab) addRow(ip string, incidents, matches int, age time.Duration) {
	l.exec(databaseFile, createTable)
	l.exec(databaseFile, `INSERT INTO blacklist VALUES (?, 'old', ?, ?, 1000, ?, '80', 0, 0, 1)`, ip, incidents, matches, time.Now().Add(-age).Unix())
}

func (l *lab) command(args ...string) *exec.Cmd {
	self, err := os.Executable()
	require.NoError(l, err)
	cmd := exec.Command(self, args...)
	cmd.Env = append(os.Environ(), childEnv+"="+l.root, "GORACE=atexit_sleep_ms=0")
	return cmd
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
