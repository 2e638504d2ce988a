package main

import (
	"flag"
	"maps"
	"math/rand/v2"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/ipdb/sqlite"
)

var kills = flag.Int("kills", 15, "how often TestKilledAtAnyMoment kills netban")

func TestKilledAtAnyMoment(t *testing.T) {
	l := newLab(t, inSets)
	l.Nft(usersFirewall)
	l.start()
	l.fail(5, attacker)
	l.holds("localban", attacker)
	random, want := rand.New(rand.NewPCG(1, 2)), 5
	for i := range *kills {
		for range random.IntN(20) {
			l.fail(3, attacker)
			want += 3
			time.Sleep(time.Duration(random.IntN(8000)) * time.Microsecond)
		}
		l.kill()
		require.Equal(t, attacker, l.elements("localban"))
		if i%2 == 0 {
			l.launch() // so the next kill may find it starting
		} else {
			l.start()
		}
	}
	l.fail(5, visitor)
	l.holds("localban", visitor+" "+attacker)
	assert.Equal(t, map[string]int{attacker: want, visitor: 5}, l.counts())
}

func TestOffencesWaitOutAFullDiskAndALock(t *testing.T) {
	l := newLab(t, inSets)
	l.Nft(usersFirewall)
	l.start()
	l.fail(5, attacker)
	l.holds("localban", attacker)

	limitFiles := func(size uint64) {
		require.NoError(t, unix.Prlimit(l.process.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: size, Max: unix.RLIM_INFINITY}, nil))
	}
	limitFiles(1)
	l.expect("they wait in the log", func() { l.fail(5, visitor) })
	l.shows("netban_storing 0")
	assert.Equal(t, attacker, l.elements("localban"))
	limitFiles(unix.RLIM_INFINITY)
	l.holds("localban", visitor+" "+attacker)

	other, err := sqlite.Open(t.Context(), l.path("state/netban.db"), sqlite.Options{})
	require.NoError(t, err)
	defer other.Close()
	lock, err := other.DB().BeginTx(t.Context(), nil)
	require.NoError(t, err)
	l.fail(5, attacker6)
	l.Nft("flush set inet filter localban")
	l.holds("localban", visitor+" "+attacker)
	require.NoError(t, lock.Rollback())
	l.holds("localban6", attacker6)
	assert.Equal(t, map[string]int{attacker: 5, visitor: 5, attacker6: 5}, l.counts())
}

func TestUnusableStateLeavesTheBans(t *testing.T) {
	l := newLab(t, inSets)
	l.Nft(usersFirewall + "\nadd element inet filter localban { " + attacker + " }")
	l.write("state", "not a directory")
	assert.Contains(t, l.run(), "set state-dir")
	assert.Equal(t, attacker, l.elements("localban"))
}

func TestDamagedDatabaseIsKeptAndTheBansStay(t *testing.T) {
	l := newLab(t, inSets+"[net]\nasn-database = as.tsv\ninterval = 1\n")
	l.Nft(usersFirewall)
	l.start()
	l.fail(5, visitor)
	l.fail(1, crowd(11)...)
	l.drops(visitor, attacker)
	l.stop()

	rubbish := strings.Repeat("rubbish ", 1000)
	l.write("state/netban.db", rubbish)
	l.start()
	kept, err := os.ReadFile(l.path("state/netban.db.damaged-1"))
	require.NoError(t, err)
	assert.Equal(t, rubbish, string(kept))
	assert.Equal(t, visitor, l.elements("localban"))
	assert.NotContains(t, l.run("list"), "for ever")
	l.shows(`netban_net_systems{decision="hold"} 1`)
	l.world.Blocked("tcp", attacker, server(attacker))
}

func TestDamageFoundWhileRunning(t *testing.T) {
	l := newLab(t, ownTable)
	l.start()
	l.fail(5, attacker)
	l.drops(attacker)
	other, err := sqlite.Open(t.Context(), l.path("state/netban.db"), sqlite.Options{})
	require.NoError(t, err)
	_, err = other.DB().ExecContext(t.Context(), "UPDATE nftward_records SET record = x'01'")
	require.NoError(t, err)
	require.NoError(t, other.Close())

	l.expect("msg=ready", func() { l.fail(1, attacker) })
	assert.FileExists(t, l.path("state/netban.db.damaged-1"))
	l.world.Blocked("tcp", attacker, server(attacker))
	l.fail(5, visitor)
	l.drops(visitor)
}

func TestFullSetIsReported(t *testing.T) {
	l := newLab(t, ownTable+"set-name = inet filter localban\n")
	l.Nft("table inet filter { set localban { type ipv4_addr; size 1; }; }")
	l.start()
	l.fail(5, attacker)
	l.holds("localban", attacker)
	l.expect("raise its size", func() { l.fail(5, visitor) })
	l.shows("netban_enforcing 0")
	l.stop()
	l.start()
	assert.Equal(t, attacker, l.elements("localban"))
	l.run("unban", attacker)
	l.holds("localban", visitor)
}

func TestStateDeletedWhileRunning(t *testing.T) {
	l := newLab(t, ownTable+"[net]\nasn-database = as.tsv\ninterval = 1\n")
	l.start()
	l.fail(5, visitor)
	l.fail(3, attacker6)
	l.expect("banned a network", func() { l.fail(1, crowd(11)...) })
	l.reload(ownTable+"[net]\nasn-database = as.tsv\n", "msg=ready") // no later round saves the networks
	l.shows("netban_net_rounds_total 1")

	l.expect("has been written back", func() { require.NoError(t, os.Rename(l.path("state"), l.path("gone"))) })
	require.NoError(t, os.RemoveAll(l.path("gone")))
	l.await("networks.json", func() bool {
		text, _ := os.ReadFile(l.path("state/networks.json"))
		return strings.Contains(string(text), "203.0.113.0/24")
	})
	l.await("the lock", func() bool { return service.Locked(l.path("state/lock")) })
	l.kill()

	l.fail(2, attacker6)
	l.start()
	l.await("exact counts", func() bool { return maps.Equal(l.counts(), map[string]int{visitor: 5, "2001:db8:bad::": 5}) })
	l.drops(visitor, attacker)
}

// healthyStatus matches all that status prints when count lines were read, and all matched.
func (l *lab) healthyStatus(count string) *regexp.Regexp {
	return regexp.MustCompile(`^Problems: none\nLog ` + regexp.QuoteMeta(l.path("auth.log")) +
		` or journal: .*: lines read ` + count + `, matched ` + count + `\n$`)
}

func TestStateDeletedForGood(t *testing.T) {
	l := newLab(t, ownTable)
	l.start()
	l.fail(5, attacker)
	l.drops(attacker)
	l.await("the lines in the status", func() bool { return strings.Contains(l.run("status"), "matched 5") })
	assert.Regexp(t, l.healthyStatus(`5 \(last [-\d :]{19}\)`), l.run("status"))

	l.expect("nothing is saved any more", func() {
		require.NoError(t, l.process.Process.Signal(unix.SIGSTOP))
		require.NoError(t, os.RemoveAll(l.path("state")))
		l.write("state", "not a directory")
		require.NoError(t, l.process.Process.Signal(unix.SIGCONT))
	})
	l.shows("netban_storing 0")
	assert.Regexp(t, `(?s)cannot be written back.*exit status 1`, l.run("status"))
	l.fail(5, visitor)
	l.drops(visitor)
	l.stop()
	assert.Regexp(t, `(?s)not running.*exit status 1`, l.run("status"))

	require.NoError(t, os.Remove(l.path("state")))
	l.start()
	assert.Len(t, l.counts(), 2)
	l.drops(attacker, visitor)
}

func TestBansGoOnWithoutDescriptors(t *testing.T) {
	l := newLab(t, inSets)
	l.Nft(usersFirewall)
	l.start()
	l.fail(5, attacker)
	l.holds("localban", attacker)
	giveBack := l.takeDescriptors()
	l.fail(5, visitor)
	l.holds("localban", visitor+" "+attacker)
	giveBack()
	l.shows("netban_enforcing 1")
}

func (l *lab) takeDescriptors() (giveBack func()) {
	var limit unix.Rlimit
	require.NoError(l.t, unix.Prlimit(l.process.Process.Pid, unix.RLIMIT_NOFILE, nil, &limit))
	require.NoError(l.t, unix.Prlimit(l.process.Process.Pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 3, Max: limit.Max}, nil))
	return func() { require.NoError(l.t, unix.Prlimit(l.process.Process.Pid, unix.RLIMIT_NOFILE, &limit, nil)) }
}

func TestAFailedWatchOfTheASDatabaseIsRetried(t *testing.T) {
	l := newLab(t, fromStore)
	l.start()
	l.shows("netban_net_enforcing 1")
	l.expect("neither an MMDB file", func() { l.write("as.tsv", "<html>") })
	assert.Regexp(t, `(?s)neither an MMDB file.*exit status 1`, l.run("status"))

	giveBack := l.takeDescriptors()
	l.expect("watching the AS database", func() { require.NoError(t, os.Remove(l.path("as.tsv"))) })
	l.write("as.tsv", asTable)
	l.expect("loaded the AS database again", giveBack)
	l.await("no problems", func() bool { return l.healthyStatus("0").MatchString(l.run("status")) })
}

func TestLeftoversAreRemoved(t *testing.T) {
	l := newLab(t, ownTable+"[net]\nasn-database = as.tsv\n")
	l.start()
	l.kill()
	leftovers := []string{"state/.networks.json.123456.tmp", "state/netban.db.new", "state/netban.db.new-journal"}
	for _, name := range leftovers {
		l.write(name, "half")
		require.NoError(t, os.Chtimes(l.path(name), time.Time{}, time.Now().Add(-day)))
	}
	l.start()
	l.shows("netban_net_rounds_total 1")
	for _, name := range leftovers {
		assert.NoFileExists(t, l.path(name))
	}
}

func TestTranslatedAddressesCountSingly(t *testing.T) {
	l := newLab(t, ownTable)
	l.start()
	l.fail(1, "64:ff9b::cb00:7101", "64:ff9b::cb00:7102", "64:ff9b::cb00:7103", "64:ff9b::cb00:7104")
	l.expect("banned", func() { l.fail(5, "64:ff9b::cb00:7105") })
	assert.Equal(t, map[string]int{"64:ff9b::cb00:7105": 5}, l.counts())
}

func TestSecondInstanceNeedsTablesOfItsOwn(t *testing.T) {
	const net = "[net]\nasn-database = as.tsv\n"
	l := newLab(t, ownTable+net)
	l.start()
	l.fail(5, attacker)
	l.drops(attacker)
	l.reload(ownTable+net, "msg=ready")

	second := &lab{Host: l.Host, t: t, world: l.world, dir: t.TempDir()}
	for name, text := range map[string]string{"auth.log": "", "never-ban.nets": "", "as.tsv": asTable} {
		second.write(name, text)
	}
	for section, config := range map[string]string{
		"local": "[local]\nfile = auth.log\n",
		"net":   "[local]\nfile = auth.log\ntable = second\n" + net,
	} {
		second.write("netban.ini", config)
		assert.Regexp(t, `(?s)netban_`+section+`: another running process.*table or set-name in \[`+section+`\].*exit status 1`, second.run())
		assert.NotContains(t, second.run("check"), "exit status")
	}
	second.write("netban.ini", "[local]\nfile = auth.log\ntable = second\n"+net+"table = second_net\n")
	second.start()
	second.fail(5, visitor)
	l.drops(attacker, visitor)
	assert.Equal(t, map[string]int{visitor: 5}, second.counts())
	assert.Contains(t, l.Nft("list table inet second"), visitor)
	l.run("unban", attacker)
	l.admits(attacker)
}
