//go:build linux

package nftfw

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/firewall"
)

func TestALiftChangesNoOtherBan(t *testing.T) {
	const a, b, c, third = offender4, "198.51.100.8", "198.51.100.9", "198.51.100.10"
	file := func(addr string) string { return "etc/blacklist.d/" + addr + ".auto" }
	l := newLab(t)
	l.run(RunOptions{})
	l.configure(func(*Config) {})
	liftThird := func() {
		l.await("the log to be read", func() bool { return l.status().Sources[0].Behind == 0 })
		_, err := l.Lift(t.Context(), l.prefix(third))
		require.NoError(t, err)
	}
	shortened := func(addr string) bool { return time.Until(l.record(addr).Until) < 2*day }

	l.offend(a, 3)
	l.awaitBan(a)
	l.age(file(a), 9*day)
	liftThird()
	assert.True(t, shortened(a), "right after the service's ban")

	l.ban(b, firewall.Port(22))
	l.ban(c, firewall.Port(22))
	l.remove(file(b))
	l.age(file(c), 9*day)
	l.append("log/auth.log", "harmless\n")
	liftThird()
	assert.False(t, l.exists(file(b)))
	assert.False(t, l.inKernel("blacklist", b))
	assert.True(t, shortened(c))
}

func TestDeletedStateIsRebuilt(t *testing.T) {
	for _, name := range []string{"var", "var/install.d", "var/service.json", "var/firewall.db"} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t)
			l.run(RunOptions{})
			l.offend(offender4, 3)
			l.awaitBan(offender4)
			l.write("etc/incoming.d/30-81", "")
			l.await("the deletion", func() bool { return os.RemoveAll(l.path(name)) == nil })

			l.offend(offender6, 3)
			l.awaitBan(offender6)
			l.awaitLog("was deleted")
			l.await("a healthy service", func() bool {
				s := l.status()
				return s.Running && s.Drift == "" && len(s.Problems) == 0
			})
			l.blocked(offender4, 22)
			l.blocked(offender6, 22)
			l.reaches(bystander, 22)
			l.blocked(bystander, 81) // pending rules still wait
			require.ErrorIs(t, l.Run(t.Context(), RunOptions{}), ErrRunning)
		})
	}
}

func TestASecondServiceWithOtherStateRefuses(t *testing.T) {
	l := newLab(t)
	l.run(RunOptions{})
	l.offend(offender4, 3)
	l.awaitBan(offender4)

	other := &lab{TB: t, root: t.TempDir(), host: l.host}
	for _, name := range []string{"etc/incoming.d/10-81", "never.nets", "wtmp"} {
		other.write(name, "")
	}
	cmd, _ := other.start("run")
	other.awaitLog(ErrClaimed.Error())
	require.Error(t, cmd.Wait())
	assert.Zero(t, l.Stats().Repairs)
	l.blocked(offender4, 22)
	l.blocked(bystander, 81)
}

func TestANeverBanFileRewrittenInPlaceDropsNoEntry(t *testing.T) {
	l := newLab(t)
	l.write("never.nets", offender4+"\n")
	now := time.Now()
	l.run(RunOptions{})
	require.NoError(t, os.Truncate(l.path("never.nets"), 0))
	for i := 1; i <= 3 && time.Since(now) < time.Second/2; i++ { // a file that rests for longer is taken at its word
		l.offend(offender4, 3)
		l.await("the lines", func() bool { s := l.Stats(); return s.Exempted+s.Offences == uint64(3*i) })
	}
	l.append("never.nets", offender4+"\n")
	assert.Zero(t, l.Stats().Offences)
}

func TestAReaderOfTheDatabaseHoldsUpOnlyCounting(t *testing.T) {
	l := newLab(t)
	l.run(RunOptions{})
	l.offend(offender6, 3)
	l.awaitBan(offender6)
	rows, err := l.sqlite("firewall.db").Query("SELECT ip FROM blacklist")
	require.NoError(t, err)
	defer rows.Close()
	require.True(t, rows.Next())

	l.offend(offender4, 3)
	l.await("a commit that waits", func() bool { return l.exists("var/firewall.db-journal") })
	l.write("etc/whitelist.d/"+bystander, "")
	l.await("the whitelist", func() bool { return l.inKernel("whitelist", bystander) })
	l.host.Nft("flush ruleset")
	l.awaitBan(offender6)
	assert.NotContains(t, l.logged.String(), "has held it", "they did not wait for the commit to give up")

	require.NoError(t, rows.Err())
	require.NoError(t, rows.Close())
	l.awaitBan(offender4)
	assert.Equal(t, 3, l.record(offender4).Matches)
}

// hogDescriptors takes every free descriptor from SIGUSR1 on, and gives them back at SIGUSR2.
// It goes on taking, since the service frees those that it had in use at the first pass.
func hogDescriptors(f *Firewall, signals <-chan os.Signal) {
	<-signals
	_ = syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 200, Max: 200})
	taken := takeAllButTheReserve(f)
	fmt.Fprintln(os.Stderr, "all are taken")
	for {
		select {
		case <-time.After(100 * time.Millisecond):
			taken = append(taken, takeAllButTheReserve(f)...)
		case <-signals:
			closeAll(taken)
			return
		}
	}
}

// takeAllButTheReserve waits until the service has no work in hand, for which it may have freed the reserve.
func takeAllButTheReserve(f *Firewall) []int {
	f.waiting <- struct{}{}
	defer func() { <-f.waiting }()
	f.reserve.mu.Lock()
	defer f.reserve.mu.Unlock()
	return takeDescriptors(200)
}

func TestBansGoOnWhenDescriptorsRunOut(t *testing.T) {
	l := newLab(t)
	cmd, ready := l.start("short-of-descriptors")
	ready()
	l.offend(bystander, 3)
	l.awaitBan(bystander)
	require.NoError(t, cmd.Process.Signal(syscall.SIGUSR1))
	l.awaitLog("all are taken")

	l.offend(offender4, 3)
	l.awaitBan(offender4)
	l.reaches(offender4, 80)
	l.awaitProblem("descriptors")
	l.host.Nft("flush ruleset")
	l.awaitBan(offender4)

	require.NoError(t, cmd.Process.Signal(syscall.SIGUSR2))
	l.await("no problems", func() bool { return len(l.status().Problems) == 0 })
	assert.Equal(t, 3, l.record(offender4).Matches)
}

func TestAFailedWatchIsRetried(t *testing.T) {
	l := newLab(t)
	cmd, ready := l.start("run")
	ready()
	var limit unix.Rlimit
	require.NoError(t, unix.Prlimit(cmd.Process.Pid, unix.RLIMIT_NOFILE, nil, &limit))
	require.NoError(t, unix.Prlimit(cmd.Process.Pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 3, Max: limit.Max}, nil))
	l.write("etc/whitelist.d/"+bystander, "") // a new directory takes a new watch
	l.awaitProblem("changes to the lists take up to 10 s")

	require.NoError(t, unix.Prlimit(cmd.Process.Pid, unix.RLIMIT_NOFILE, &limit, nil))
	l.await("no problems", func() bool { return len(l.status().Problems) == 0 })
	l.await("the whitelist", func() bool { return l.inKernel("whitelist", bystander) })
}

func TestAPatternFileThatBecomesReadableCounts(t *testing.T) {
	l := newLab(t)
	text := l.contents("etc/patterns.d/ssh.patterns")
	l.remove("etc/patterns.d/ssh.patterns")
	require.NoError(t, os.Symlink(l.path("mounted later/ssh.patterns"), l.path("etc/patterns.d/ssh.patterns")))
	l.run(RunOptions{})
	l.awaitProblem("ssh.patterns")

	l.write("mounted later/ssh.patterns", text) // no watch sees this
	l.await("a ban", func() bool {
		l.offend(offender4, 1)
		return l.inKernel("blacklist", offender4)
	})
	assert.Empty(t, l.status().Problems)
}

func TestLeftoversOfAKillAreRemoved(t *testing.T) {
	leftovers := []string{
		"etc/blacklist.d/.198.51.100.1.auto.123.tmp", "etc/blacklist.d/.new.auto.nftward-3.tmp/198.51.100.1.auto", "etc/whitelist.d/.new.auto.nftward-3.tmp/198.51.100.1.auto",
		"var/.paused.json.123.tmp", "var/install.d/.manifest.json.123.tmp", "var/blacknets.d/.a.nets.123.tmp", "etc/.nftables.conf.123.tmp",
	}
	for name, command := range map[string]func(*lab){"run": func(l *lab) { l.run(RunOptions{}) }, "blacklist": func(l *lab) { l.scan() }} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t)
			l.mustLoad()
			for _, path := range append(leftovers, "etc/blacklist.d/.notes.tmp") {
				l.write(path, "22")
				l.age(path, day)
			}
			command(l)
			for _, path := range leftovers {
				l.await("the removal of "+path, func() bool { return !l.exists(path) })
			}
			assert.True(t, l.exists("etc/blacklist.d/.notes.tmp"), "it is not ours")
		})
	}
}

func TestSlowExpressionsDoNotHoldUpTheEnd(t *testing.T) {
	for _, action := range []string{"run", "blacklist"} {
		t.Run(action, func(t *testing.T) {
			l := newLab(t)
			l.pattern("slow", "auth.log", "22", `^(a+)+\1b from __IP__$`)
			lines := strings.Repeat(strings.Repeat("a", 60)+"cb from "+offender4+"\n", 3000) // for minutes
			if action == "blacklist" {
				l.append("log/auth.log", lines)
			}
			cmd, ready := l.start(action)
			if action == "run" {
				ready()
				l.append("log/auth.log", lines)
			}
			l.awaitLog("gave up on a line")
			require.NoError(t, cmd.Process.Signal(syscall.SIGTERM))
			ended := make(chan error, 1)
			go func() { ended <- cmd.Wait() }()
			l.await("the end", func() bool { return len(ended) > 0 })
		})
	}
}
