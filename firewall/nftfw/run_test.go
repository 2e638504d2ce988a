//go:build linux

package nftfw

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftfw/internal/evidence"
	"github.com/nftward/nftward/internal/netlab"
	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/internal/testenv"
	"github.com/nftward/nftward/ipdb"
)

func TestRunBansAsLinesAreWritten(t *testing.T) {
	l := newLab(t)
	l.offend(bystander, 5)
	stop := l.run(RunOptions{})
	require.ErrorIs(t, l.Run(t.Context(), RunOptions{}), ErrRunning)
	open, err := l.peer.Dial(t.Context(), "tcp", netip.MustParseAddr(offender4), target(offender4, 22))
	require.NoError(t, err)
	defer open.Close()

	for i := 1; i <= 3; i++ {
		l.offend(offender4, 1)
		l.await("the count", func() bool { return l.record(offender4).Matches == i })
	}
	l.offend(offender6, 10)
	l.awaitBan(offender4)
	l.awaitBan(offender6)
	require.Error(t, netlab.RoundTrip(open, nstest.Silence))
	l.blocked(offender6, 80)
	l.reaches(bystander, 22)
	assert.True(t, l.status().Running)
	assert.Empty(t, l.status().Problems)

	stop()
	assert.Equal(t, Stats{LogBytes: l.Stats().LogBytes, Offences: 13, Bans: 2, Loads: 1, Banned: 2}, l.Stats(), "no ban is a load")
	l.blocked(offender4, 22)
	assert.Contains(t, l.contents("etc/nftables.conf"), offender4)
	assert.False(t, l.status().Running)
}

// More addresses than one commit takes, some of them with a row from the original.
func TestAWideFloodIsCountedExactly(t *testing.T) {
	const addresses = 2500
	l := newLab(t)
	want := map[netip.Addr]int{}
	for i := range 5 {
		l.addRow(benchAddr(500*i).String(), 1, 2, time.Hour)
		want[benchAddr(500*i)] = 2
	}
	var flood strings.Builder
	random := rand.New(rand.NewPCG(7, 8))
	for i := range 3 * addresses {
		addr := benchAddr(random.IntN(addresses))
		fmt.Fprintln(&flood, i, "failed from", addr)
		want[addr]++
	}
	stop := l.run(RunOptions{})
	l.append("log/auth.log", flood.String())
	l.await("every line", func() bool { return l.Stats().Offences == 3*addresses })
	require.NoError(t, l.locked(t.Context(), func(context.Context) error { return nil })) // the last commit has ended
	stop()

	records, err := l.Records(t.Context())
	require.NoError(t, err)
	require.Len(t, records, len(want))
	kernel := l.host.Nft("list table ip nftfw")
	for _, r := range records {
		matches := want[r.Prefix.Addr()]
		require.Equal(t, matches, r.Matches, r.Prefix)
		require.Equal(t, matches >= 3, len(r.Files) == 1, r.Prefix)
		require.Equal(t, matches >= 10, r.Ports.IsAll(), r.Prefix)
		require.Equal(t, matches >= 3, strings.Contains(kernel, r.Prefix.Addr().String()+",") || strings.Contains(kernel, r.Prefix.Addr().String()+" }"), r.Prefix)
	}
	assert.EqualValues(t, 2, l.Stats().Loads, "the start, and a new set for the old rows' ports")
}

func TestAnIncidentIsAWindow(t *testing.T) {
	l := newLab(t)
	l.ahead.Store(int64(time.Until(time.Now().Truncate(evidence.IncidentWindow).Add(evidence.IncidentWindow + time.Minute))))
	l.run(RunOptions{})
	for i, step := range []time.Duration{0, 10 * time.Minute, 10 * time.Minute} {
		l.ahead.Add(int64(step))
		l.offend(offender4, 1)
		l.await("the count", func() bool { return l.record(offender4).Matches == i+1 })
	}
	assert.Equal(t, 2, l.record(offender4).Incidents)
}

func TestListsLoadAtOnceAndRulesWait(t *testing.T) {
	l := newLab(t)
	reload, reloaded := make(chan struct{}), make(chan error)
	config := labConfig(l.root)
	l.run(RunOptions{Reload: reload, Reloaded: func(err error) { reloaded <- err }, Reconfigure: func() (Config, error) { return config, nil }})
	l.write("etc/incoming.d/30-81", "")
	for list, file := range map[string]string{"blacklist": offender4, "whitelist": offender4, "blacknets": "a.nets"} {
		l.write("etc/"+list+".d/"+file, strings.Repeat(offender4, strings.Count(file, "nets")))
		l.await(list, func() bool { return l.inKernel(list, offender4) })
		l.remove("etc/" + list + ".d/" + file)
		l.await(list+" empty", func() bool { return !l.inKernel(list, offender4) })
	}
	l.ban("203.0.113.1", firewall.Port(25))
	l.blocked(bystander, 81)
	assert.Equal(t, []string{"incoming"}, l.status().Pending)

	config.BlockAfter = 1
	reload <- struct{}{}
	require.NoError(t, <-reloaded)
	l.reaches(bystander, 81)
	assert.Empty(t, l.status().Pending)
	l.offend(offender6, 1)
	l.awaitBan(offender6)

	config.IPv6Mask = 0
	reload <- struct{}{}
	require.ErrorContains(t, <-reloaded, "IPv6 mask")
	l.offend(offender4, 1)
	l.awaitBan(offender4)
}

func TestRunKeepsTheLastGoodRulesAndBans(t *testing.T) {
	l := newLab(t)
	l.write("etc/incoming.d/30-81", "203.0.113\n")
	require.ErrorContains(t, l.Run(t.Context(), RunOptions{}), "30-81:1", "there are no good rules yet")
	l.remove("etc/incoming.d/30-81")
	l.mustLoad()

	l.host.Nft("flush ruleset")
	l.write("etc/incoming.d/30-81", "203.0.113\n")
	l.write("etc/whitelist.d/"+bystander, "no-such-port\n")
	l.run(RunOptions{})
	l.blocked(bystander, 81)
	assert.ErrorContains(t, l.status().Problems, "the last good rules stay")
	l.offend(offender4, 3)
	l.awaitBan(offender4)

	l.remove("etc/whitelist.d")
	l.remove("etc/incoming.d/30-81")
	l.await("no problems", func() bool { return l.Stats().Problems == 0 })
}

func TestHealingAndPausing(t *testing.T) {
	l := newLab(t)
	l.write("etc/nftfw_init.nft", "flush ruleset\n"+string(firewall.Template{}.File().Text))
	l.run(RunOptions{})
	l.offend(offender4, 3)
	l.awaitBan(offender4)
	l.host.Nft("flush ruleset; add table ip other")
	l.await("a repair", func() bool { return l.Stats().Repairs == 1 })
	l.blocked(offender4, 22)
	assert.Contains(t, l.host.Nft("list tables"), "ip other")

	require.NoError(t, l.Pause(t.Context(), 0))
	l.host.Nft("flush ruleset")
	l.offend(offender6, 3)
	l.await("the file", func() bool { return len(l.record(offender6).Files) == 1 && l.Stats().Paused })
	l.scan()
	time.Sleep(3 * guardInterval / 2)
	assert.Empty(t, l.host.Nft("list tables"))
	_, err := l.Resume(t.Context())
	require.NoError(t, err)
	l.blocked(offender6, 22)

	require.NoError(t, l.Pause(t.Context(), time.Minute))
	l.host.Nft("flush ruleset")
	l.offend(bystander, 3)
	l.await("the file", func() bool { return len(l.record(bystander).Files) == 1 })
	l.ahead.Add(int64(time.Minute))
	l.awaitBan(bystander)
}

func TestHealingWithoutTheInstalledFiles(t *testing.T) {
	l := newLab(t)
	l.write("etc/blacklist.d/"+offender4, "")
	l.run(RunOptions{})
	l.write("etc/incoming.d/30-81", "")
	l.remove("var/install.d/blacklist_sets.nft")
	l.host.Nft("flush ruleset")
	l.awaitBan(offender4)
	l.blocked(bystander, 81)
}

func TestRunRollsBackATrial(t *testing.T) {
	l := newLab(t)
	l.run(RunOptions{})
	l.remove("etc/incoming.d/20-80")
	_, err := l.Load(t.Context(), LoadOptions{Trial: 30 * time.Minute})
	require.NoError(t, err)
	l.offend(offender4, 3)
	l.awaitBan(offender4)
	l.blocked(bystander, 80)

	l.ahead.Add(int64(30 * time.Minute))
	l.await("the rollback", func() bool { return len(l.status().Held) > 0 })
	l.reaches(bystander, 80)
	l.blocked(offender4, 22)
}

func TestCommandsWorkBesideTheService(t *testing.T) {
	l := newLab(t)
	l.configure(func(c *Config) { c.BlockAllAfter = 1000 })
	l.run(RunOptions{})
	l.configure(func(c *Config) { c.BlockAllAfter = 1000 })
	for range 20 {
		l.offend(offender4, 2)
		l.scan()
	}
	l.offend(offender6, 3)
	l.awaitBan(offender6)
	assert.Equal(t, 40, l.record(offender4).Matches)

	_, err := l.Lift(t.Context(), l.prefix(offender4))
	require.NoError(t, err)
	l.reaches(offender4, 22)
	l.offend(offender4, 1)
	l.awaitBan(offender4)

	// A file that another process loads, and that is gone before the service looks.
	require.NoError(t, l.locked(t.Context(), func(ctx context.Context) error {
		l.write("etc/blacklist.d/"+bystander, "")
		defer l.remove("etc/blacklist.d/" + bystander)
		return l.load(ctx, listLoad(firewall.Blacklist))
	}))
	l.await("its end", func() bool { return !l.inKernel("blacklist", bystander) })
}

func TestRunPicksUpPatternsFeedsAndLogins(t *testing.T) {
	l := newLab(t)
	l.configure(func(c *Config) { c.WhitelistExpiry, c.ExpireAfter = 10*time.Second, 10*time.Second })
	l.run(RunOptions{})
	l.serveFeed("198.51.100.0/24\n")
	l.await("the feed", func() bool { return l.inKernel("blacknets", offender4) })

	l.pattern("web", "web.log", "80", "probe from __IP__")
	l.await("the pattern", func() bool {
		l.append("log/web.log", fmt.Sprintln(lineNumber.Add(1), "probe from", offender6))
		return l.inKernel("blacklist", offender6)
	})
	l.write("etc/blacklist.d/203.0.113.1.auto", "")
	l.age("etc/blacklist.d/203.0.113.1.auto", time.Minute)
	l.login(bystander, time.Now())
	l.await("the login", func() bool { return l.inKernel("whitelist", bystander) })
	l.await("expiry", func() bool { return l.Stats().Expired > 0 && !l.inKernel("blacklist", "203.0.113.1") })
}

// journal adds three failures to the journal, as a process with this user id logs them.
func (l *lab) journal(uid int, addr string) {
	testenv.Tool(l, "journalctl")
	remote := testenv.Tool(l, "systemd-journal-remote")
	require.NoError(l, os.MkdirAll(l.path("journal"), 0o755))
	var export strings.Builder
	for range 3 {
		fmt.Fprintf(&export, "__REALTIME_TIMESTAMP=%d\n__MONOTONIC_TIMESTAMP=%d\n_BOOT_ID=%032d\n_UID=%d\n_COMM=sshd\nMESSAGE=failed from %s\n\n",
			time.Now().UnixMicro(), lineNumber.Add(1), 1, uid, addr)
	}
	l.write("export", export.String())
	out, err := exec.Command(remote, "--output", l.path("journal/a.journal"), l.path("export")).CombinedOutput()
	require.NoError(l, err, "%s", out)
}

func TestRunFollowsTheJournal(t *testing.T) {
	for name, log := range map[string]string{"without a log": "log/absent", "beside an empty, stale log": "log/auth.log"} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t)
			l.age("log/auth.log", 30*day)
			l.write("etc/patterns.d/ssh.patterns", "file = "+l.path(log)+"\njournal = _UID=0 _COMM=sshd\nports = 22\nfailed from __IP__$\n")
			l.journal(0, bystander)
			stop := l.run(RunOptions{})
			l.journal(1000, bystander)
			l.journal(0, offender4)
			l.awaitBan(offender4)
			assert.Contains(t, l.status().Sources[0].Name, "journal")
			stop()
			l.journal(0, offender6)
			l.run(RunOptions{})
			l.awaitBan(offender6)
			assert.Equal(t, 3, l.record(offender4).Matches)
			assert.Zero(t, l.record(bystander).Matches)
		})
	}
}

func TestAFleetsBansAndLiftsBecomeFiles(t *testing.T) {
	l := newLab(t)
	l.write("etc/whitelist.d/"+bystander, "80")
	engines := make(chan *ipdb.Engine, 1)
	l.run(RunOptions{Share: func(ctx context.Context, e *ipdb.Engine) error {
		engines <- e
		<-ctx.Done()
		return errors.New("an error at the end is none")
	}})
	engine := <-engines
	share := func(key ipdb.Key, tally ipdb.Tally) {
		tally.Node, tally.Version = "peer", lineNumber.Add(1)
		_, err := engine.Apply(t.Context(), ipdb.Batch{Shares: []ipdb.Share{{Key: key, Tally: tally}}})
		require.NoError(t, err)
	}
	now, key := time.Now(), ipdb.Key{Prefix: l.prefix(offender4)}
	share(key, ipdb.Tally{Count: 2, Incidents: 1, First: now, Last: now, Terms: l.config.terms(), Labels: []string{"web"}, Ports: []uint16{80}})
	l.offend(offender4, 1)
	l.awaitBan(offender4)
	assert.Equal(t, "web,ssh 2 3 22,80 0 1 0", l.rowText(offender4))
	share(key, ipdb.Tally{Lifted: time.Now()})
	l.await("the lift", func() bool { return !l.inKernel("blacklist", offender4) })

	banned := ipdb.Tally{BanAt: now, BanFor: time.Hour, Strikes: 1}
	share(ipdb.Key{Prefix: l.prefix(bystander)}, banned)
	share(ipdb.Key{Prefix: l.prefix(offender6), Scope: ipdb.Scope{Protocol: ipdb.TCP, Port: 22}}, banned)
	l.awaitBan(offender6)
	l.reaches(offender6, 80)
	l.await("the ban's own length", func() bool { return l.record(offender6).Until.Before(now.Add(61 * time.Minute)) })
	assert.Empty(t, l.record(bystander).Files)
}
