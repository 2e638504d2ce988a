package main

import (
	"bytes"
	"flag"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/internal/benchdata"
	"github.com/nftward/nftward/internal/reporttest"
	"github.com/nftward/nftward/internal/testenv"
	"github.com/nftward/nftward/ipdb/sqlite"
)

const (
	twoStrikes      = "domain * * * * 2 1h"
	first, firstBan = "203.0.113.7", "203.0.113.7/32 udp:53"
	later, laterBan = "203.0.113.8", "203.0.113.8/32 udp:53"
)

func rigWithABan(t *testing.T, args ...string) *rig {
	r := newRig(t, twoStrikes)
	r.start(args...)
	r.report(reporttest.Abuse, first)
	r.awaitKernel(firstBan)
	return r
}

var kills = flag.Int("kills", 10, "how often TestKilled kills the daemon")

func TestKilled(t *testing.T) {
	r, random := rigWithABan(t), rand.New(rand.NewPCG(1, 2))
	sent := map[netip.Addr]int{netip.MustParseAddr(first): 2}
	for round := range *kills {
		for range random.IntN(100) {
			client := netip.AddrFrom4([4]byte{198, 51, 100, byte(random.IntN(256))})
			r.report(reporttest.AuthFail, client.String())
			sent[client]++
		}
		time.Sleep(time.Duration(random.IntN(20_000)) * time.Microsecond)
		r.stop(syscall.SIGKILL)
		inForce := r.kernel()
		require.Contains(t, inForce, firstBan)
		if round%2 == 0 { // and once more, while it starts
			r.launch()
			time.Sleep(time.Duration(random.IntN(60_000)) * time.Microsecond)
			r.stop(syscall.SIGKILL)
			require.Subset(t, slices.Collect(maps.Keys(r.kernel())), slices.Collect(maps.Keys(inForce)))
		}
		r.start()
		var stored []string
		for _, e := range r.dump("-a") {
			require.LessOrEqual(t, e.Count, sent[e.Prefix.Addr()], "counted twice")
			if e.Banned {
				stored = append(stored, e.Prefix.String()+" udp:53")
			}
		}
		require.Subset(t, stored, slices.Collect(maps.Keys(inForce)))
		r.awaitKernel(stored...)
	}
}

// waitsAndCountsOnce checks reports made during an outage that end ends.
func (r *rig) waitsAndCountsOnce(during, end func()) {
	r.report(reporttest.AuthFail, later, later, later)
	during()
	assert.Len(r.tb, r.kernel(), 1)
	end()
	r.awaitMetric("offences_total 4")
	r.awaitMetric("storing 1")
	r.awaitKernel(firstBan, laterBan)
	assert.Equal(r.tb, 3, r.dump("-b")[1].Count)
}

// limitFiles at 0 makes every write fail, with no file system to fill.
func (r *rig) limitFiles(size uint64) {
	require.NoError(r.tb, unix.Prlimit(r.daemon.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: size, Max: unix.RLIM_INFINITY}, nil))
}

func (r *rig) awaitUnsaved(key string) time.Time {
	r.tb.Helper()
	var end time.Time
	r.eventually(func() bool {
		end = r.table("blocklistd_unsaved")[key]
		return !end.IsZero()
	})
	return end
}

func TestFullDisk(t *testing.T) {
	r := rigWithABan(t)
	r.limitFiles(0)
	r.waitsAndCountsOnce(func() {
		r.awaitMetric("storing 0")
		r.awaitLog("cannot store reports", 1)
		r.awaitUnsaved(laterBan)
	}, func() { r.limitFiles(unix.RLIM_INFINITY) })
	assert.Equal(t, "table inet blocklistd\n", r.Nft("list tables"))
}

func TestAnUnsavedBanOutlivesItsProcess(t *testing.T) {
	r := rigWithABan(t)
	r.limitFiles(0)
	r.report(reporttest.Abuse, later)
	end := r.awaitUnsaved(laterBan)
	r.stop(syscall.SIGKILL)

	r.start()
	r.awaitKernel(firstBan, laterBan)
	assert.WithinDuration(t, end, r.kernel()[laterBan], 10*time.Second)
	r.ctl("unban", later)
	r.awaitKernel(firstBan)
	r.eventually(func() bool { return r.Nft("list tables") == "table inet blocklistd\n" })
}

func TestLockedDatabase(t *testing.T) {
	r := rigWithABan(t)
	store, err := sqlite.Open(t.Context(), r.database, sqlite.Options{})
	require.NoError(t, err)
	defer store.Close()
	tx, err := store.DB().Begin()
	require.NoError(t, err)
	r.waitsAndCountsOnce(func() {
		r.awaitMetric("messages_total 4")
		time.Sleep(300 * time.Millisecond) // past SQLite's own wait
	}, func() { require.NoError(t, tx.Rollback()) })
}

func TestReadOnlyState(t *testing.T) {
	r := rigWithABan(t)
	r.stop(syscall.SIGTERM)
	require.NoError(t, os.Chmod(r.dir, 0o500))
	defer func() { require.NoError(t, os.Chmod(r.dir, 0o700)) }()
	cmd := r.command(testenv.Tool(t, "setpriv"), "--bounding-set=-dac_override", "--inh-caps=-dac_override", "blocklistd", "-c", "conf", "-s", reporttest.SocketPath(t))
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	r.Start(cmd)
	require.EqualError(t, cmd.Wait(), "exit status 1")
	assert.Contains(t, stderr.String(), "may write to the file and its directory")
	r.awaitKernel(firstBan)
}

func TestDamagedAtStart(t *testing.T) {
	r := rigWithABan(t)
	r.stop(syscall.SIGTERM)
	end, junk := r.kernel()[firstBan], strings.Repeat("junk", 5000)
	r.write("blocklistd.sqlite", junk)
	r.start()
	assert.WithinDuration(t, end, r.kernel()[firstBan], 10*time.Second)
	assert.Contains(t, r.log.String(), "bans_read=0 bans_from_kernel=1")
	kept, err := os.ReadFile(r.database + ".damaged-1")
	require.NoError(t, err)
	assert.Equal(t, junk, string(kept))

	r.report(reporttest.AuthOK, first)
	r.awaitKernel()
}

// storeBans makes the rig's database, with bans on these many addresses.
func (r *rig) storeBans(n int) {
	store, err := sqlite.Open(r.tb.Context(), r.database, sqlite.Options{})
	require.NoError(r.tb, err)
	defer store.Close()
	for batch := range benchdata.Bans(n) {
		_, err := store.Apply(r.tb.Context(), batch)
		require.NoError(r.tb, err)
	}
}

// spoil overwrites the page whose number a query gives.
func (r *rig) spoil(query string) {
	store, err := sqlite.Open(r.tb.Context(), r.database, sqlite.Options{})
	require.NoError(r.tb, err)
	var page int64
	require.NoError(r.tb, store.DB().QueryRow(query).Scan(&page))
	require.NoError(r.tb, store.Close())
	f, err := os.OpenFile(r.database, os.O_WRONLY, 0)
	require.NoError(r.tb, err)
	defer f.Close()
	_, err = f.WriteAt(bytes.Repeat([]byte{0xff}, 4096), (page-1)*4096)
	require.NoError(r.tb, err)
}

func TestDamagedAfterAReboot(t *testing.T) {
	r := newRig(t, twoStrikes)
	r.storeBans(2000)
	r.spoil(`SELECT pageno FROM dbstat WHERE name = 'nftward_records' AND pagetype = 'leaf' LIMIT 1 OFFSET 10`)
	r.start()
	assert.FileExists(t, r.database+".damaged-1")
	assert.InDelta(t, 1900, len(r.dump("-b")), 99, "only the bans around the page are lost")
}

func TestDamageFoundWhileRunning(t *testing.T) {
	r := rigWithABan(t)
	r.stop(syscall.SIGTERM)
	r.spoil(`SELECT rootpage FROM sqlite_schema WHERE name = 'nftward_keys'`) // which a start does not read
	r.start()
	r.report(reporttest.AuthFail, later)
	r.awaitLog("msg=ready", 2)
	assert.Contains(t, r.log.String(), "bans_read=1 bans_from_kernel=0")
	r.dial()
	r.report(reporttest.Abuse, later)
	r.awaitKernel(firstBan, laterBan)
}

func TestFullTable(t *testing.T) {
	r := rigWithABan(t, "--max-bans", "1")
	r.report(reporttest.Abuse, later)
	r.awaitMetric("enforcing 0")
	r.awaitLog("is full at 1 bans", 1)
	r.awaitKernel(firstBan)
	r.ctl("unban", first)
	r.awaitKernel(laterBan)
	r.awaitMetric("enforcing 1")
}

func TestWarnsOfTheTableThatAControlProgramReplaces(t *testing.T) {
	r := rigWithABan(t)
	r.stop(syscall.SIGTERM)
	require.NotContains(t, r.log.String(), "still bans")
	require.NoError(t, os.WriteFile(r.dir+"/helper", []byte("#!/bin/sh\necho OK\n"), 0o700))
	r.start("-C", "./helper")
	require.Contains(t, r.log.String(), "nft delete table inet blocklistd")
}

func TestStateDeletedWhileRunning(t *testing.T) {
	r := newRig(t, twoStrikes)
	state := r.dir + "/state"
	r.start("-D", "state/db")
	r.report(reporttest.AuthFail, later)
	r.report(reporttest.Abuse, first)
	r.awaitKernel(firstBan)

	require.NoError(t, os.Rename(state, state+".gone"))
	require.NoError(t, os.RemoveAll(state+".gone"))
	r.awaitLog("has been written back", 1)
	r.eventually(func() bool { return daemonRunning(state + "/db") })
	r.stop(syscall.SIGKILL)

	r.start("-D", "state/db")
	r.report(reporttest.AuthFail, later)
	r.awaitKernel(firstBan, laterBan)
}

func TestStateDeletedWhileStopped(t *testing.T) {
	r := rigWithABan(t)
	r.stop(syscall.SIGTERM)
	require.NoError(t, os.Remove(r.database))
	r.start()
	assert.Len(t, r.dump("-b"), 1)
	r.awaitKernel(firstBan)
}

// status returns what the command printed, and its error if it failed.
func (r *rig) status() string {
	var out []byte
	if err := r.Do(func() (err error) { out, err = r.command("blocklistctl", "status").CombinedOutput(); return err }); err != nil {
		return string(out) + err.Error()
	}
	return string(out)
}

func TestSocketDeleted(t *testing.T) {
	r := rigWithABan(t)
	assert.Equal(t, "Problems: none\n", r.status())
	r.write("file", "")
	require.NoError(t, os.Rename(r.dir+"/file", r.dir+"/sock"))
	r.awaitMetric("storing 0")
	r.awaitLog("not a socket", 1)
	assert.Regexp(t, `(?s)listen on .*sock.*exit status 1`, r.status())

	require.NoError(t, os.Remove(r.dir+"/sock"))
	r.awaitMetric("storing 1")
	r.dial()
	r.report(reporttest.Abuse, later)
	r.awaitKernel(firstBan, laterBan)
}

// limitDescriptors lets the daemon use the numbers below n.
func (r *rig) limitDescriptors(n uint64) {
	var limit unix.Rlimit
	require.NoError(r.tb, unix.Prlimit(r.daemon.Process.Pid, unix.RLIMIT_NOFILE, nil, &limit))
	limit.Cur = n
	require.NoError(r.tb, unix.Prlimit(r.daemon.Process.Pid, unix.RLIMIT_NOFILE, &limit, nil))
}

func TestDescriptorsRunOut(t *testing.T) {
	r := rigWithABan(t)
	r.limitDescriptors(40)
	for range 40 { // clients of the metrics, which ask nothing
		conn, err := r.Dial(t.Context(), "tcp", netip.MustParseAddr("127.0.0.1"), netip.MustParseAddrPort("127.0.0.1:9100"))
		require.NoError(t, err)
		defer conn.Close()
	}
	r.Nft("add table inet a-moment-to-accept-them")
	r.report(reporttest.Abuse, later)
	r.awaitKernel(firstBan, laterBan)
}

func TestNoDescriptorAtAll(t *testing.T) {
	r := rigWithABan(t)
	r.limitDescriptors(3)
	r.report(reporttest.Abuse, later)
	r.awaitLog("out of descriptors", 1)
	r.Peer("198.51.100.9") // a new interface
	r.awaitLog("list the interfaces", 1)

	r.limitDescriptors(1024)
	r.report(reporttest.Abuse, later)
	r.awaitKernel(firstBan, laterBan)
	r.eventually(func() bool { return r.status() == "Problems: none\n" })
}

func TestUnsavedBanStaysUntilTheTableHasIt(t *testing.T) {
	r := rigWithABan(t, "--max-bans", "1")
	r.limitFiles(0)
	r.report(reporttest.Abuse, later)
	r.awaitUnsaved(laterBan)
	r.limitFiles(unix.RLIM_INFINITY)
	r.awaitLog("storing reports again", 1)
	r.awaitLog("is full at 1 bans", 1)
	assert.Contains(t, r.table("blocklistd_unsaved"), laterBan)

	r.ctl("unban", later)
	r.eventually(func() bool { return r.Nft("list tables") == "table inet blocklistd\n" })
}

func TestControlProgramNeedNotSayOK(t *testing.T) {
	r := newRig(t, twoStrikes)
	require.NoError(t, os.WriteFile(r.dir+"/helper", []byte("#!/bin/sh\necho $1 $7 >>calls\necho 42\n"), 0o700))
	r.start("-C", "./helper")
	r.report(reporttest.Abuse, first)
	calls := func() string { text, _ := os.ReadFile(r.dir + "/calls"); return string(text) }
	r.eventually(func() bool {
		return slices.Contains(strings.Fields(string(r.ctl("dump", "-b"))), "42") || len(calls()) > len("add\n")
	})
	r.ctl("unban", first)
	r.eventually(func() bool { return strings.Contains(calls(), "rem") })
	assert.Equal(t, "add\nrem 42\n", calls())
}

func TestSecondInstanceNeedsATableOfItsOwn(t *testing.T) {
	r := rigWithABan(t)
	args := []string{"-c", "conf", "-s", "sock2", "-D", "second.sqlite"}
	refused, output := r.command("blocklistd", args...), new(sharedBuffer)
	refused.Stderr = output
	r.Start(refused)
	require.EqualError(t, refused.Wait(), "exit status 1")
	assert.Regexp(t, `table inet blocklistd: another running process.*--table`, output.String())

	second := r.command("blocklistd", append(args, "--table", "second")...)
	second.Stderr = output
	r.Start(second)
	r.eventually(func() bool { return strings.Contains(output.String(), "msg=ready") })
	assert.Empty(t, r.table("second"))
	r.awaitKernel(firstBan)
	r.ctl("unban", first)
	r.awaitKernel()
}
