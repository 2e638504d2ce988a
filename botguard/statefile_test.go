package botguard

import (
	"bytes"
	"flag"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/dnstest"
)

var update = flag.Bool("update", false, "write the fixture of the present state format")

const stateFixture = "testdata/state-v1.jsonl"

func readFile(tb testing.TB, path string) string {
	tb.Helper()
	data, err := os.ReadFile(path)
	require.NoError(tb, err)
	return string(data)
}

// busyRig has a source of each kind, and has saved them.
func busyRig(t *testing.T) *rig {
	r := newRig(t, Options{StateFile: filepath.Join(t.TempDir(), "new", "state.jsonl")})
	r.dns.Host("203.0.113.1", "a.good.example")
	r.dns.Host("2001:db8::1", "b.good.example")
	r.dns.Host("203.0.113.2", "a.bad.example")
	r.dns.Forge("2001:db8:1::1", "a.good.example")
	r.dns.SetMode(dnstest.Reverse("203.0.113.3"), dnstest.Failing)
	require.NoError(t, r.SetRanges(rangeURL, []netip.Prefix{cidr("198.51.100.0/24")}))
	r.ban("203.0.113.4", time.Hour)
	r.ban("203.0.113.5", time.Second)
	r.Admit(ip("203.0.113.6"), "RudeSpider")
	r.kernel.conns[ip("203.0.113.7")] = 500
	innerGuard{r.Guard}.Advance(map[string][]byte{"reader": []byte("place")}, func() {})
	r.round("203.0.113.1", "2001:db8::1", "203.0.113.2", "2001:db8:1::1", "203.0.113.3", "198.51.100.1")
	return r
}

// lasting leaves out what is not meant to survive a restart.
func lasting(records []Record) []Record {
	for i := range records {
		records[i].Connections = 0
	}
	return records
}

func TestStateFixture(t *testing.T) {
	r := busyRig(t)
	want := lasting(r.Records())
	require.Len(t, want, 11)
	if *update {
		require.NoError(t, os.WriteFile(stateFixture, []byte(readFile(t, r.given.StateFile)), 0o644))
	}
	fixture := readFile(t, stateFixture)
	require.ElementsMatch(t, strings.Split(fixture, "\n"), strings.Split(readFile(t, r.given.StateFile), "\n"))

	require.NoError(t, os.WriteFile(r.given.StateFile, []byte(fixture), 0o600))
	clear(r.kernel.held) // a reboot
	r.restart()
	require.Equal(t, want, r.Records())
	require.Equal(t, "place", string(innerGuard{r.Guard}.Position("reader")))
	require.Len(t, r.kernel.held, 9)
	require.Equal(t, 59*time.Minute, r.kernel.placement("203.0.113.4/32").TTL)
	require.Equal(t, 4, r.kernel.placement("2001:db8::1/128").MaxConn)

	r.dns.Host("203.0.113.3", "c.good.example")
	r.dns.SetMode(dnstest.Reverse("203.0.113.3"), dnstest.Answering)
	r.round()
	r.is(Allow, "203.0.113.3", "198.51.100.1")
}

func TestRestartJudgesByTodaysRules(t *testing.T) {
	r := busyRig(t)
	r.given.Crawlers = Deny(testCrawlers()[:1], "GoodBot")
	r.given.Proxies = []netip.Prefix{cidr("203.0.113.4/32"), cidr("2001:db8:1::2/128")}
	r.restart()
	r.is(Ban, "203.0.113.1")
	r.is(Unknown, "203.0.113.2", "203.0.113.4", "203.0.113.6", "198.51.100.1", "2001:db8:1::2")
	r.is(Grey, "2001:db8:1::1")
}

func TestRestartByAddress(t *testing.T) {
	r := busyRig(t)
	r.given.IPv6ByAddress = true
	r.restart()
	r.is(Allow, "2001:db8::1")
	r.is(Grey, "2001:db8:1::1")
	r.ban("2001:db8:2::1", 0)
	r.is(Unknown, "2001:db8:1::2", "2001:db8:2::2")
	for source := range r.kernel.held {
		require.True(t, source.IsSingleIP())
	}
}

func TestNewerStateIsRefusedUntouched(t *testing.T) {
	dir := t.TempDir()
	const newer = `{"format":"nftward-botguard","version":2,"saved":7,"positions":[]}` + "\n"
	path := filepath.Join(dir, "state")
	require.NoError(t, os.WriteFile(path, []byte(newer), 0o600))
	_, err := New(Options{StateFile: path})
	require.ErrorIs(t, err, ErrNewerFormat)
	require.Equal(t, newer, readFile(t, path))
	entries, _ := os.ReadDir(dir)
	require.Len(t, entries, 1)
}

func TestDamagedState(t *testing.T) {
	for name, damage := range map[string]func(string) string{
		"empty":        func(string) string { return "" },
		"cut short":    func(s string) string { return s[:len(s)/2] },
		"header":       func(s string) string { return "\x00\x00" + s[2:] },
		"one line":     func(s string) string { return strings.Replace(s, `"203.0.113.4/32"`, `"0.0.0.0/0"`, 1) },
		"endless line": func(s string) string { return strings.Repeat("\x00", 5<<20) + s },
	} {
		t.Run(name, func(t *testing.T) {
			r := busyRig(t)
			path := r.given.StateFile
			damaged := damage(readFile(t, path))
			require.NoError(t, os.WriteFile(path, []byte(damaged), 0o600))
			for range 2 {
				r.restart()
				r.flush()
				r.is(Ban, "203.0.113.2", "203.0.113.4", "203.0.113.6")
				require.Equal(t, Ban, r.kernel.placement("203.0.113.4/32").State)
				require.Equal(t, Placement{Source: cidr("203.0.113.7/32"), State: Emergency, TTL: 30 * time.Minute}, r.kernel.placement("203.0.113.7/32"))
			}
			aside, _ := filepath.Glob(path + ".damaged-*")
			require.Len(t, aside, 1)
			require.True(t, damaged == readFile(t, aside[0]))
			if name == "header" || name == "one line" {
				r.is(Allow, "203.0.113.1")
			}
		})
	}
}

func TestUnwritableStateLosesNothing(t *testing.T) {
	r := busyRig(t)
	dir := filepath.Dir(r.given.StateFile)
	require.NoError(t, os.Rename(dir, dir+".away"))
	require.NoError(t, os.WriteFile(dir, nil, 0o600)) // stops root too
	_, err := r.Ban(t.Context(), ip("198.18.0.1"), 0, "")
	require.ErrorContains(t, err, "save the state")
	require.Equal(t, Ban, r.kernel.placement("198.18.0.1/32").State)

	require.NoError(t, os.Remove(dir))
	r.flush()
	r.restart()
	r.is(Ban, "198.18.0.1", "203.0.113.4")
}

func TestDeletedStateIsWrittenAgain(t *testing.T) {
	for name, lose := range map[string]func(path string) error{
		"directory": func(path string) error { return os.RemoveAll(filepath.Dir(path)) },
		"emptied":   func(path string) error { return os.Truncate(path, 0) },
	} {
		r := busyRig(t)
		require.NoError(t, lose(r.given.StateFile))
		r.flush()
		clear(r.kernel.held)
		r.restart()
		require.Equal(t, Ban, r.record("203.0.113.4").State, name)
	}
}

func TestNewRemovesWhatAKilledWriterLeft(t *testing.T) {
	dir := t.TempDir()
	leftover := filepath.Join(dir, ".state.123.tmp")
	require.NoError(t, os.WriteFile(leftover, nil, 0o600))
	require.NoError(t, os.Chtimes(leftover, time.Unix(1, 0), time.Unix(1, 0)))
	newRig(t, Options{StateFile: filepath.Join(dir, "state")})
	require.NoFileExists(t, leftover)
}

func TestRunSavesSoonAndAtItsEnd(t *testing.T) {
	r := newRig(t, Options{StateFile: filepath.Join(t.TempDir(), "state")})
	stop := background(t, r.Guard)
	require.NoError(t, r.Signal(Signal{Addr: ip("203.0.113.1"), Action: ActionBan}))
	require.Eventually(t, func() bool {
		data, _ := os.ReadFile(r.given.StateFile)
		return bytes.Contains(data, []byte("203.0.113.1"))
	}, patience, time.Millisecond)
	innerGuard{r.Guard}.Advance(map[string][]byte{"reader": []byte("end")}, func() {})
	stop()
	r.restart()
	require.Equal(t, "end", string(innerGuard{r.Guard}.Position("reader")))
}

func TestBootInThePast(t *testing.T) {
	r := busyRig(t)
	r.wait(time.Unix(20, 0).Sub(epoch))
	r.restart()
	require.Equal(t, 59*time.Minute, r.kernel.placement("203.0.113.4/32").TTL)
}

func TestSettingTheClockWhileRunning(t *testing.T) {
	for _, jump := range []time.Duration{-10000 * time.Hour, 10000 * time.Hour} {
		opts := Options{NoDNS: true, StateFile: filepath.Join(t.TempDir(), "state")}
		g, err := New(opts)
		require.NoError(t, err)
		// The process started, and saved, when the system's time was wrong.
		g.clock.base -= instant(jump)
		_, err = g.Ban(t.Context(), ip("203.0.113.1"), time.Hour, "")
		require.NoError(t, err)
		require.NoError(t, g.write(0))
		g.saver.calendar = 0

		require.NoError(t, g.Tick(t.Context()))
		restarted, err := New(opts)
		require.NoError(t, err)
		for _, g := range []*Guard{g, restarted} {
			record, _ := g.Lookup(ip("203.0.113.1"))
			require.Equal(t, Ban, record.State)
			require.WithinDuration(t, time.Now().Add(time.Hour), record.Expires, 10*time.Minute)
		}
		require.Contains(t, readFile(t, opts.StateFile), `"saved":"`+time.Now().UTC().Format("2006-"))
	}
}

func TestCallersClockGoingBack(t *testing.T) {
	r := newRig(t, Options{})
	require.Equal(t, 80, r.served("203.0.113.1", browser, 80))
	r.ban("203.0.113.2", time.Minute)
	r.wait(-time.Hour)
	require.Equal(t, 80, r.served("203.0.113.1", browser, 80))
	r.round()
	r.is(Unknown, "203.0.113.1", "203.0.113.2")
}

func FuzzSnapshot(f *testing.F) {
	lines := slices.Collect(strings.Lines(readFile(f, stateFixture)))
	for _, line := range lines {
		f.Add(lines[0] + line + snapshotTrailer)
	}
	f.Fuzz(func(t *testing.T, text string) {
		opts := Options{NoDNS: true, Crawlers: testCrawlers(), Now: func() time.Time { return epoch.Add(time.Minute) }}
		kernel := &fakeKernel{t: t}
		g, err := New(kernel.attach(opts))
		require.NoError(t, err)
		_ = g.readSnapshot("fuzz", strings.NewReader(text))
		for _, record := range g.Records() {
			g.Admit(record.Addr, goodUA)
			kernel.suspects = append(kernel.suspects, record.Addr)
		}
		require.NoError(t, g.Tick(t.Context()))
		checkInvariants(t, g, kernel)

		var saved bytes.Buffer
		require.NoError(t, g.writeSnapshot(&saved, nil, 0))
		again, err := New(opts)
		require.NoError(t, err)
		require.NoError(t, again.readSnapshot("saved", &saved))
	})
}
