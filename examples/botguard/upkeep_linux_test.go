package main

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/botguard"
)

// awaitProblem waits until the status matches a pattern, and checks that the metric agrees.
func (s *site) awaitProblem(pattern string) {
	s.t.Helper()
	s.eventually(func(c *assert.CollectT) {
		resp, err := s.call(request{Verb: verbStatus})
		require.NoError(c, err)
		require.Regexp(c, pattern, resp.Status.Problem)
	})
	want := "botguard_enforcing 0\n"
	if pattern == noProblem {
		want = "botguard_enforcing 1\n"
	}
	require.Contains(s.t, s.metrics(), want)
}

const (
	noProblem   = `^$`
	withMetrics = "HTTP_BOT_METRICS=9100\n"
)

func (s *site) metrics() string {
	local := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return s.Dial(ctx, "tcp", ip("127.0.0.1"), netip.MustParseAddrPort("127.0.0.1:9100"))
	}}
	text, err := get(local, "http://site/metrics")
	require.NoError(s.t, err)
	return text
}

func (s *site) signalBan(addr string) {
	file, err := os.OpenFile(s.path("state/batch_signals.jsonl"), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	require.NoError(s.t, err)
	defer file.Close()
	_, err = file.WriteString(`{"ip":"` + addr + `","action":"ban"}` + "\n")
	require.NoError(s.t, err)
}

func (s *site) awaitBan(addr string) {
	s.t.Helper()
	s.eventually(func(c *assert.CollectT) { require.Contains(c, s.banSet(), addr+" ") })
}

// remove deletes a directory at one stroke, since the service may be making it again.
func (s *site) remove(dir string) {
	require.NoError(s.t, os.Rename(s.path(dir), s.path("removed")))
	require.NoError(s.t, os.RemoveAll(s.path("removed")))
}

func TestDeletedDirectoriesComeBack(t *testing.T) {
	s := newSite(t, "")
	s.socket = s.path("run/c.sock")
	s.start()
	s.signalBan("203.0.113.1")
	s.awaitFile("state/state.jsonl", "203.0.113.1")

	s.remove("state")
	s.awaitFile("state/state.jsonl", "203.0.113.1")
	s.awaitFile("log/botguard.log", `WARN.*state file was deleted`)
	s.signalBan("203.0.113.2")
	s.awaitBan("203.0.113.2")

	s.remove("run")
	s.eventually(func(c *assert.CollectT) { require.NoError(c, s.ban(ip("203.0.113.3"))) })
	s.awaitFile("log/botguard.log", `WARN.*control socket was deleted`)

	s.remove("log")
	s.awaitFile("log/botguard.log", `WARN.*log was deleted`)

	s.remove("state") // too late for anything but the last save to notice
	require.NoError(t, s.stop())
	require.NoFileExists(t, s.socket)
	s.Nft("flush ruleset")
	s.start()
	for _, addr := range []string{"203.0.113.1", "203.0.113.2", "203.0.113.3"} {
		require.Contains(t, s.banSet(), addr)
	}
}

func TestASecondServiceNeedsItsOwnTableAndState(t *testing.T) {
	s := newSite(t, "")
	s.start()
	require.NoError(t, s.ban(ip("203.0.113.1")))
	second := *s
	second.socket = s.path("second.sock")
	refuses := func(why string, env []string, args ...string) {
		t.Helper()
		cmd := exec.Command("botguard", append([]string{"run", "--socket", second.socket}, args...)...)
		cmd.Env = append(append(os.Environ(), environment(s.dir)...), env...)
		stderr, err := os.Create(s.path("stderr"))
		require.NoError(t, err)
		defer stderr.Close()
		cmd.Stderr = stderr
		s.Start(cmd)
		s.awaitFile("stderr", why)
		require.EqualError(t, cmd.Wait(), "exit status 1")
	}
	otherState := []string{"STATE_DIRECTORY=" + s.path("other")}
	refuses("table inet botguard: another running process writes it.*TABLE", otherState)
	refuses("another running process writes it", otherState, "--set", enabledKey+"=false")
	refuses("another botguard keeps its state in", nil, "--set", "TABLE=second")
	require.Contains(t, s.banSet(), "203.0.113.1")
	require.NoFileExists(t, s.path("other/state.jsonl"))

	s.write("etc/main.conf.local", "HTTP_BOT_TABLE=second")
	second.start("env", otherState[0])
	require.NoError(t, second.ban(ip("203.0.113.2")))
	require.Contains(t, s.Nft("list set inet second http_bot_ban"), "203.0.113.2")
	require.NotContains(t, s.banSet(), "203.0.113.2")
}

func TestEachStoppedPartShows(t *testing.T) {
	s := newSite(t, withMetrics+"HTTP_BOT_ACCESS_LOGS=../access.log\nHTTP_BOT_FAST_LOOP_INTERVAL=200ms\nHTTP_BOT_BATCH_INTERVAL=1")
	s.start()
	s.awaitProblem(noProblem)
	for _, name := range []string{"access.log", "state/batch_signals.jsonl"} {
		require.NoError(t, os.Symlink(s.path(name), s.path(name))) // a loop, which stops root too
		s.awaitProblem(name)
		require.NoError(t, os.Remove(s.path(name)))
		s.write(name, "")
		s.awaitProblem(noProblem)
	}
	s.write("never-ban.nets", "not an address\n")
	s.awaitProblem("never-ban.nets:1")
	s.write("never-ban.nets", "")
	s.awaitProblem(noProblem)
}

func TestBansGoOnWithoutDescriptors(t *testing.T) {
	s := newSite(t, withMetrics+strictLimits)
	s.Serve(80)
	crawler := s.client("198.51.100.1")
	s.dns.Host(crawler.addr, "a.googlebot.com")
	s.start()
	s.signalBan("203.0.113.1")
	s.awaitBan("203.0.113.1")

	var usual unix.Rlimit
	require.NoError(t, unix.Prlimit(s.service.Process.Pid, unix.RLIMIT_NOFILE, nil, &usual))
	require.NoError(t, unix.Prlimit(s.service.Process.Pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 3, Max: usual.Max}, nil))
	s.signalBan("203.0.113.2")
	s.awaitBan("203.0.113.2")
	s.awaitFile("log/botguard.log", `ERROR.*save the state.*too many open files`)
	s.Nft("flush ruleset")
	s.eventually(func(c *assert.CollectT) { require.Contains(c, s.Nft("list ruleset"), "203.0.113.2 ") })
	for range 30 {
		crawler.Reaches("tcp", crawler.addr, "192.0.2.1:80")
	}
	s.awaitFile("log/botguard.log", crawler.addr+`\|unknown\|pending`)
	conn, err := net.Dial("unix", s.socket)
	require.NoError(t, err)
	defer conn.Close()
	s.awaitFile("log/botguard.log", `ERROR.*control socket.*too many open files`)

	require.NoError(t, unix.Prlimit(s.service.Process.Pid, unix.RLIMIT_NOFILE, &usual, nil))
	s.awaitFile("state/state.jsonl", "203.0.113.2")
	crawler.expectChanges("pending new_suspect_verify_enqueued", "allow fcrdns_verified")
	s.awaitProblem(noProblem)
}

const strictLimits = `
HTTP_BOT_FAST_LOOP_INTERVAL=200ms
HTTP_BOT_SUSPECT_RATE=1/hour
HTTP_BOT_SUSPECT_BURST=29
HTTP_BOT_PENDING_TTL=10m`

func TestAHalfWrittenCrawlerListLiftsNoBan(t *testing.T) {
	dir := t.TempDir()
	write := func(name, text string) {
		assert.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	write("main.conf", "HTTP_BOT_LOG_DIR=log")
	write("denied_crawlers.conf", "RUDEBOT|true\n")
	synctest.Test(t, func(t *testing.T) {
		d := &daemon{runFlags: runFlags{configFlags: configFlags{file: filepath.Join(dir, "main.conf")}}}
		c, err := d.load()
		require.NoError(t, err)
		d.config, d.crawlers, d.recorder = c, c.guard.Crawlers, newRecorder(c, io.Discard, nil)
		defer d.closeFiles()
		d.guard, err = botguard.New(c.guard)
		require.NoError(t, err)
		state := func(userAgent string) botguard.State { return d.guard.Admit(ip("203.0.113.1"), userAgent).State }
		require.Equal(t, botguard.Ban, state("RudeBot"))

		write("denied_crawlers.conf", "")
		time.AfterFunc(settleTime/2, func() { write("denied_crawlers.conf", "RUDEBOT|true\n") })
		require.NoError(t, d.reload(t.Context()))
		require.Equal(t, botguard.Ban, state(""))

		write("denied_crawlers.conf", "")
		require.NoError(t, d.reload(t.Context()))
		require.Equal(t, botguard.Unknown, state(""))
	})
}
