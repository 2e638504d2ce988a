//go:build linux

package nftfw

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/testenv"
	"github.com/nftward/nftward/ipdb"
)

func TestADamagedDatabaseIsKeptAside(t *testing.T) {
	l := newLab(t)
	l.offend(offender4, 3)
	l.scan()
	require.NoError(t, os.Chmod(l.path("var/firewall.db"), 0o640))
	l.run(RunOptions{})
	garbage := strings.Repeat("not a database ", 5000)
	require.NoError(t, l.locked(t.Context(), func(context.Context) error { return os.WriteFile(l.path("var/firewall.db"), []byte(garbage), 0) }))

	l.offend(offender6, 3)
	l.awaitBan(offender6)
	l.blocked(offender4, 22)
	assert.Equal(t, garbage, l.contents("var/firewall.db.damaged-1"))
	assert.ErrorContains(t, l.status().Problems, "damaged-1")
	info, err := os.Stat(l.path("var/firewall.db"))
	require.NoError(t, err)
	assert.EqualValues(t, 0o640, info.Mode())
}

func TestANewerDatabaseIsRefusedUntouched(t *testing.T) {
	l := newLab(t)
	l.scan()
	l.exec(databaseFile, `UPDATE nftward_checkpoints SET value = '2' WHERE name = ?`, "nftfw/format")
	before := l.contents("var/firewall.db")
	l.configure(func(*Config) {})
	_, err := l.Blacklist(t.Context(), ScanOptions{})
	require.ErrorIs(t, err, ipdb.ErrNewerFormat)
	assert.Equal(t, before, l.contents("var/firewall.db"))
}

func TestALockedDatabaseOnlyDelaysBans(t *testing.T) {
	l := newLab(t)
	l.run(RunOptions{})
	conn, err := l.sqlite(databaseFile).Conn(t.Context())
	require.NoError(t, err)
	defer conn.Close()
	_, err = conn.ExecContext(t.Context(), "BEGIN IMMEDIATE")
	require.NoError(t, err)
	l.offend(offender4, 3)
	l.awaitProblem("another process has held it")

	_, err = conn.ExecContext(t.Context(), "ROLLBACK")
	require.NoError(t, err)
	l.awaitBan(offender4)
	assert.Equal(t, 3, l.record(offender4).Matches)
	l.await("no problems", func() bool { return l.Stats().Problems == 0 })
}

func TestABanWhoseFileCannotBeWrittenIsNotLost(t *testing.T) {
	l := newLab(t)
	l.run(RunOptions{})
	l.write(offenderFile+"/in the way", "")
	l.offend(offender4, 3)
	l.awaitProblem(offender4 + ".auto")
	l.offend(offender6, 3)
	l.awaitBan(offender6)
	l.remove(offenderFile)
	l.awaitBan(offender4)
}

func TestBansGoOnWithoutNft(t *testing.T) {
	for name, script := range map[string]string{"missing": "", "failing": "#!/bin/sh\nexit 1\n", "hanging": "#!/bin/sh\nexec sleep 60\n"} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t)
			l.mustLoad()
			if l.opts.Nft = l.path("nft"); script != "" {
				require.NoError(t, os.WriteFile(l.opts.Nft, []byte(script), 0o755))
			}
			l.opts.NftTimeout = time.Second
			l.configure(func(*Config) {})
			l.run(RunOptions{})
			l.write("etc/blacklist.d/"+bystander, "80") // new ports need a rule
			l.awaitProblem("the blacklist was not loaded")
			l.offend(offender4, 3)
			l.awaitBan(offender4)

			l.remove("nft")
			require.NoError(t, os.Symlink(testenv.Tool(t, "nft"), l.opts.Nft))
			l.awaitBan(bystander)
		})
	}
}

func TestAClockThatJumpsEndsNoBan(t *testing.T) {
	l := newLab(t)
	l.configure(func(c *Config) { c.ExpireAfter = 10 * time.Second })
	l.run(RunOptions{})
	l.write(offenderFile, "")
	require.NoError(t, os.Chtimes(l.path(offenderFile), time.Time{}, time.Now().Add(day)))
	l.awaitBan(offender4)
	l.await("the first upkeep", func() bool { return l.exists("var/" + whitelistMark) })
	l.ahead.Store(int64(400 * day))
	l.awaitProblem("the clock has jumped")
	l.blocked(offender4, 22)

	l.ahead.Store(int64(-400 * day))
	l.offend(offender6, 3)
	l.awaitBan(offender6)
	assert.Zero(t, l.Stats().Expired)
}

func TestTheLimitOnBansIsReported(t *testing.T) {
	l := newLab(t)
	l.configure(func(c *Config) { c.MaxBans = 1 })
	l.run(RunOptions{})
	l.offend(offender4, 3)
	l.awaitBan(offender4)
	l.offend(offender6, 3)
	l.awaitProblem("limit of 1 bans")
	l.blocked(offender4, 22)
	l.reaches(offender6, 22)
}

func TestAFloodOfFilesIsLoaded(t *testing.T) {
	l := newLab(t)
	l.write("etc/blacklist.d/README", "")
	l.run(RunOptions{})
	// More events than the kernel queues, while the service cannot take any.
	const files = 5000
	require.NoError(t, l.locked(t.Context(), func(context.Context) error {
		for i := range files {
			l.write(fmt.Sprintf("etc/blacklist.d/198.18.%d.%d", i/256, i%256), "22")
		}
		return nil
	}))
	l.await("every file", func() bool { return l.Stats().Banned == files })
	assert.True(t, l.inKernel("blacklist", "198.18.19.135"))
	l.ban(offender4, firewall.Port(22))
	l.blocked(offender4, 22)
}

// mountState changes the test's own state directory, in the child's private mount namespace.
func mountState(dir string, readOnly bool) error {
	if !readOnly {
		return syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=2m")
	} else if err := syscall.Mount(dir, dir, "", syscall.MS_BIND, ""); err != nil {
		return err
	}
	return syscall.Mount("", dir, "", syscall.MS_BIND|syscall.MS_REMOUNT|syscall.MS_RDONLY|syscall.MS_NOSUID|syscall.MS_NODEV, "")
}

func (l *lab) awaitLog(text string) {
	l.Helper()
	l.await("the message "+text, func() bool { return strings.Contains(l.logged.String(), text) })
}

func (l *lab) awaitElement(addr string) {
	l.Helper()
	l.await(addr+" in the kernel", func() bool { return strings.Contains(l.host.Nft("list ruleset"), addr) })
}

func TestAFullDiskOnlyDelaysBans(t *testing.T) {
	l := newLab(t)
	require.NoError(t, os.Mkdir(l.path("var"), 0o755))
	cmd, ready := l.start("run-on-small-disk")
	ready()
	l.offend(offender4, 3)
	l.awaitElement(offender4)

	filler := fmt.Sprintf("/proc/%d/root%s", cmd.Process.Pid, l.path("var/filler"))
	l.await("a commit that fails", func() bool {
		require.ErrorIs(t, os.WriteFile(fmt.Sprint(filler, lineNumber.Add(1)), make([]byte, 4<<20), 0o644), syscall.ENOSPC)
		l.offend(bystander, 3)
		return strings.Contains(l.logged.String(), "free some space")
	})
	l.offend(offender6, 3)
	l.host.Nft("flush ruleset")
	l.awaitElement(offender4)

	fillers, err := filepath.Glob(filler + "*")
	require.NoError(t, err)
	for _, path := range fillers {
		require.NoError(t, os.Remove(path))
	}
	l.awaitElement("2001:db8:2::/112")
}

func TestAReadOnlyStateDirectoryKeepsTheFirewall(t *testing.T) {
	l := newLab(t)
	l.ban(offender4, firewall.Port(22))
	l.run(RunOptions{})()
	l.host.Nft("flush ruleset")
	_, ready := l.start("run-read-only")
	ready()
	l.blocked(offender4, 22)
	l.offend(offender6, 3)
	l.awaitLog("firewall.db")

	l.host.Nft("flush ruleset")
	l.awaitElement(offender4)
	l.reaches(bystander, 22)
}
