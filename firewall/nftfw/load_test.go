//go:build linux

package nftfw

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/install"
)

func TestLoadMakesTheSmallestChange(t *testing.T) {
	l := newLab(t)
	l.write("etc/blacknets.d/a.nets", "203.0.113.0/24\nnonsense\n")
	dry, err := l.Load(t.Context(), LoadOptions{DryRun: true})
	require.NoError(t, err)
	assert.NotEmpty(t, dry.Changes)
	l.reaches(offender4, 81)

	assert.Equal(t, install.Everything, l.mustLoad().Scope)
	l.reaches(offender4, 22)
	l.blocked(offender4, 81)
	l.blocked(bystander, 22)
	again := l.mustLoad()
	assert.Equal(t, install.Nothing, again.Scope)
	assert.ErrorContains(t, again.Problems, "a.nets:2", "on every load")

	for ports, scope := range map[string]install.Scope{"22": install.Elements, "80": install.Lists} {
		l.write("etc/blacklist.d/198.51.100."+ports, ports)
		result := l.mustLoad()
		assert.Equal(t, scope, result.Scope)
		require.Len(t, result.Changes, 1)
		assert.Equal(t, "blacklist", result.Changes[0].Name)
	}

	l.host.Nft("flush ruleset")
	assert.Contains(t, l.mustLoad().Drift, "is gone")
	l.blocked(offender4, 81)
}

func TestABrokenRuleStopsLoadsButNotBans(t *testing.T) {
	l := newLab(t)
	l.mustLoad()
	l.write("etc/incoming.d/30-81", "203.0.113\n")
	l.write("etc/nftfw_init.nft", "half a template")
	_, err := l.Load(t.Context(), LoadOptions{})
	require.Error(t, err)

	assert.NotEmpty(t, l.ban(offender4, firewall.Port(22)).Problems)
	l.blocked(offender4, 22)
	l.blocked(bystander, 81)
	l.reaches(bystander, 22)
}

func TestADirectoryThatWasNeverSetUpIsNotLoaded(t *testing.T) {
	l := newLab(t)
	for _, gone := range []string{"etc/incoming.d", "etc"} {
		l.remove(gone)
		_, err := l.Load(t.Context(), LoadOptions{})
		require.ErrorContains(t, err, "nftfw init")
	}
	l.reaches(bystander, 22)
}

func TestALoadWarnsOfShuttingOutSSH(t *testing.T) {
	l := newLab(t)
	from, ok := SSHConnection(offender4 + " 40000 " + server4 + " 22")
	require.True(t, ok)
	shutOut := func() *firewall.Decision {
		result, err := l.Load(t.Context(), LoadOptions{From: from})
		require.NoError(t, err)
		return result.ShutOut
	}
	require.Nil(t, shutOut())
	assert.NotContains(t, l.logged.String(), "shuts out")

	l.write("etc/blacklist.d/198.51.100.0|24", "")
	assert.Equal(t, l.path("etc/blacklist.d/198.51.100.0|24"), shutOut().Origin.File)
	assert.Contains(t, l.logged.String(), "shuts out")
	l.remove("etc/blacklist.d")
	l.write("etc/incoming.d/10-22", bystander)
	assert.Equal(t, firewall.Drop, shutOut().Action)

	for _, value := range []string{"", "a b c d", "192.0.2.1 1 192.0.2.2 70000"} {
		_, ok := SSHConnection(value)
		assert.False(t, ok, value)
	}
}

func TestATrialIsConfirmedOrRolledBack(t *testing.T) {
	l := newLab(t)
	l.mustLoad()
	boot := l.contents("etc/nftables.conf")
	l.remove("etc/incoming.d/10-22")
	try := func() {
		result, err := l.Load(t.Context(), LoadOptions{Trial: time.Hour})
		require.NoError(t, err)
		require.False(t, result.TrialUntil.IsZero())
		l.blocked(bystander, 22)
		assert.Equal(t, boot, l.contents("etc/nftables.conf"))
	}
	try()
	l.ahead.Add(int64(2 * time.Hour))
	require.NoError(t, l.WatchTrial(t.Context()))
	l.reaches(bystander, 22)
	assert.Equal(t, []string{"incoming"}, l.mustLoad().Held, "as when a path unit loads")
	require.ErrorIs(t, l.Confirm(t.Context()), install.ErrNoTrial)
	l.reaches(bystander, 22)

	try()
	require.NoError(t, l.Confirm(t.Context()))
	require.NoError(t, l.WatchTrial(t.Context()))
	l.blocked(bystander, 22)
	assert.NotEqual(t, boot, l.contents("etc/nftables.conf"))
}

func TestARolledBackBanStaysOutWhileBanningGoesOn(t *testing.T) {
	l := newLab(t)
	l.mustLoad()
	l.write("etc/blacklist.d/203.0.113.0|24", "")
	_, err := l.Load(t.Context(), LoadOptions{Trial: time.Hour})
	require.NoError(t, err)
	require.NoError(t, l.Rollback(t.Context()))

	assert.ErrorContains(t, l.ban(offender4, firewall.Port(22)).Notes, "rolled back")
	assert.True(t, l.inKernel("blacklist", offender4))
	l.run(RunOptions{})
	l.offend(offender6, 3)
	l.awaitBan(offender6)
	l.reaches(bystander, 22)

	l.remove("etc/blacklist.d/203.0.113.0|24")
	assert.Empty(t, l.mustLoad().Held)
}

func TestSettingTheClockBackDoesNotLengthenATrial(t *testing.T) {
	l := newLab(t)
	l.mustLoad()
	l.remove("etc/incoming.d/10-22")
	stopped := time.Now()
	l.opts.Now = func() time.Time { return stopped }
	l.configure(func(*Config) {})
	_, err := l.Load(t.Context(), LoadOptions{Trial: 300 * time.Millisecond})
	require.NoError(t, err)
	require.NoError(t, l.WatchTrial(t.Context()))
	l.reaches(bystander, 22)
}

func TestNoTrialStartsWithoutItsWatchdog(t *testing.T) {
	l := newLab(t)
	watchdog := l.command()
	watchdog.Path = l.path("missing")
	_, err := l.Load(t.Context(), LoadOptions{Trial: time.Hour, Watchdog: watchdog})
	require.ErrorIs(t, err, os.ErrNotExist)
	l.reaches(bystander, 81)
}

// serveFeed configures a feed from a loopback server, and returns its content.
func (l *lab) serveFeed(list string) *atomic.Pointer[string] {
	var content atomic.Pointer[string]
	content.Store(&list)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, *content.Load()) }))
	l.Cleanup(server.Close)
	l.write("etc/blacknets.d/threats.feed", "url = "+server.URL+"\ninterval = 1h\n")
	return &content
}

func TestFeedsAreLoadedWithoutTheNeverBanAddresses(t *testing.T) {
	l := newLab(t)
	l.write("never.nets", bystander)
	content := l.serveFeed("198.51.100.0/24\n203.0.113.0/24\n")
	assert.Empty(t, l.mustLoad().Problems)
	l.blocked(offender4, 22)
	l.reaches(bystander, 22)
	assert.Equal(t, install.Nothing, l.mustLoad().Scope)

	content.Store(new("<html>busy</html>"))
	l.ahead.Add(int64(2 * time.Hour))
	assert.NotEmpty(t, l.scan().Problems)
	assert.ErrorContains(t, l.status().Problems, "threats.feed")
	l.write("etc/blacknets.d/threats.feed", "nonsense")
	assert.NotEmpty(t, l.mustLoad().Problems)
	l.blocked(offender4, 22)

	l.remove("etc/blacknets.d/threats.feed")
	l.mustLoad()
	l.reaches(offender4, 22)
}

func TestALoadWarnsOfANewFeedThatShutsOutSSH(t *testing.T) {
	l := newLab(t)
	l.mustLoad()
	l.serveFeed("198.51.100.0/24\n")
	from, _ := SSHConnection(offender4 + " 40000 " + server4 + " 22")

	result, err := l.Load(t.Context(), LoadOptions{From: from, DryRun: true})
	require.NoError(t, err)
	assert.ErrorContains(t, result.Notes, "threats.feed: this feed has not been fetched")

	result, err = l.Load(t.Context(), LoadOptions{From: from})
	require.NoError(t, err)
	require.NotNil(t, result.ShutOut)
	assert.Equal(t, firewall.Blacknets, result.ShutOut.Section)
	assert.NotEqual(t, install.Nothing, result.Scope)
	l.blocked(offender4, 22)

	result, err = l.Load(t.Context(), LoadOptions{DryRun: true})
	require.NoError(t, err)
	assert.NotContains(t, result.Notes.Error(), "threats.feed")
}

func TestBackupAndCounters(t *testing.T) {
	l := newLab(t)
	l.mustLoad()
	require.NoError(t, l.Backup(t.Context()))
	l.ban(offender4, firewall.Ports{})
	listing, err := l.RulesetJSON(t.Context())
	require.NoError(t, err)
	assert.Contains(t, string(listing), `"counter"`)
	assert.NotContains(t, string(listing), offender4)

	require.NoError(t, l.Restore(t.Context()))
	l.reaches(offender4, 22)
	require.NoError(t, l.RemoveBackup())
	require.ErrorIs(t, l.Restore(t.Context()), os.ErrNotExist)
}

func (l *lab) explain(addr string, port uint16) Explanation {
	e, err := l.Explain(l.Context(), firewall.Connection{From: netip.MustParseAddr(addr), Port: port})
	require.NoError(l, err)
	return e
}

func TestExplain(t *testing.T) {
	l := newLab(t)
	l.write("etc/blacknets.d/a.nets", "# a list\n203.0.113.0/24\n")
	l.offend(offender6, 3)
	l.append("log/auth.log", "\x1b[2J failed from "+offender6+"\n")
	l.scan()

	e := l.explain(offender6, 22)
	assert.Equal(t, firewall.Reject, e.Action)
	assert.Equal(t, l.path("etc/blacklist.d/2001:db8:2::|112.auto"), e.Origin.File)
	assert.Equal(t, 4, e.Record.Matches)
	assert.Equal(t, []string{"ssh"}, e.Record.Patterns)
	assert.WithinDuration(t, time.Now().Add(10*day), e.Record.Until, time.Minute)
	require.Len(t, e.Lines, 3)
	assert.Equal(t, `\x1b[2J failed from `+offender6, e.Lines[2])
	assert.NotContains(t, l.contents("var/firewall.db"), "failed from", "others may read it")
	assert.Equal(t, "run nftfwedit -d 2001:db8:2::/112", e.Lift)
	assert.Empty(t, e.Kernel)
	assert.Empty(t, e.Notes)

	e = l.explain(offender6, 80)
	assert.Equal(t, []any{firewall.Accept, "incoming", ""}, []any{e.Action, e.Section, e.Lift})
	e = l.explain(bystander, 80)
	assert.Equal(t, firewall.Origin{File: l.path("etc/blacknets.d/a.nets"), Line: 2}, e.Origin)
	assert.Empty(t, e.Kernel)

	l.write("etc/blacklist.d/"+offender4, "")
	assert.Contains(t, strings.Join(l.explain(offender4, 22).Kernel, "\n"), "lacks the address")
	l.mustLoad()
	l.remove("etc/blacklist.d/" + offender4)
	assert.Contains(t, strings.Join(l.explain(offender4, 22).Kernel, "\n"), "no file lists it")

	l.write("etc/local.d/odd.sh", `echo "add rule $PROTO $TABLE $CHAIN meta mark 7 drop"`)
	l.write("etc/incoming.d/05-odd", "")
	e = l.explain(offender4, 80)
	assert.NotEmpty(t, e.Uncertain)
	assert.Contains(t, e.Kernel, "incoming has changed since it was loaded")

	l.write("etc/incoming.d/05-odd", "203.0.113")
	e = l.explain(offender6, 22)
	assert.Equal(t, firewall.Reject, e.Action, "a broken rule hides no ban")
	assert.ErrorContains(t, e.Problems, "05-odd:1")
	assert.Zero(t, l.explain(offender4, 80).Action)
}

func TestStatus(t *testing.T) {
	l := newLab(t)
	assert.Contains(t, l.status().Drift, "no firewall")
	l.offend(offender4, 3)
	l.scan()
	l.append("log/auth.log", "unread\n")
	s := l.status()
	assert.Empty(t, s.Problems)
	assert.Empty(t, s.Pending)
	assert.Empty(t, s.Drift)
	assert.False(t, s.Running)
	assert.Equal(t, 1, s.Bans)
	assert.Equal(t, 1, s.Lists[2].Elements)
	assert.WithinDuration(t, time.Now(), s.LastLoad, time.Minute)
	log := l.path("log/auth.log")
	assert.Equal(t, []SourceStatus{{Name: log, Patterns: []string{"ssh"}, Paths: []string{log}, Behind: 7}}, s.Sources)

	l.write("etc/incoming.d/30-81", "")
	l.write("etc/blacklist.d/"+bystander, "")
	l.host.Nft("delete table ip6 nftfw")
	s = l.status()
	assert.ElementsMatch(t, []string{"incoming", "blacklist"}, s.Pending)
	assert.Contains(t, s.Drift, "is gone")
}

func TestOpenRefusesNonsense(t *testing.T) {
	for _, change := range []func(*Config){
		func(c *Config) { c.Dir = "" }, func(c *Config) { c.IPv6Mask = 129 }, func(c *Config) { c.MaxBans = 0 },
		func(c *Config) { c.BlockAfter = -1 }, func(c *Config) { c.ExpireAfter = -1 },
	} {
		c := DefaultConfig("a", "b")
		change(&c)
		_, err := Open(c, Options{})
		assert.Error(t, err)
	}
}
