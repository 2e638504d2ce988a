//go:build linux

package nftfw

import (
	"compress/gzip"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/fixture"
	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/internal/testenv"
	"github.com/nftward/nftward/ipdb"
)

func TestFormat1(t *testing.T) {
	l := newLab(t)
	then := time.Unix(1_800_000_000, 0)
	l.opts.Now = func() time.Time { return then }
	l.configure(func(*Config) {})
	names := []string{databaseFile, "lines.db"}
	dir := fixture.Dir(t, "format1", func(dir string) {
		l.pattern("web", "auth.log", "80,443", "probe from __IP__")
		l.offend(offender4, 3)
		l.append("log/auth.log", "probe from "+offender6+"\n")
		_, err := l.Blacklist(t.Context(), ScanOptions{Pattern: "ssh"})
		require.NoError(t, err)
		l.ban(bystander, firewall.Port(25))
		_, err = l.Lift(t.Context(), l.prefix(bystander))
		require.NoError(t, err)
		require.NoError(t, l.evidence.Close())
		for _, name := range names {
			require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(l.contents("var/"+name)), 0o644))
		}
	})
	for _, name := range names {
		data, err := os.ReadFile(filepath.Join(dir, name))
		require.NoError(t, err)
		l.write("var/"+name, string(data))
	}
	assert.Len(t, l.explain(offender4, 22).Lines, 3)
	result := l.scan()
	assert.Equal(t, 1, result.Counted, "the deferred match")
	assert.Empty(t, result.Added, "the bans had reached their files")
	assert.Equal(t, "web 1 1 80,443 0 0 0", l.rowText("2001:db8:2::/112"))

	l.configure(func(c *Config) { c.SyncCheck, c.BlockAfter = 3, 1 })
	assert.ElementsMatch(t, []netip.Prefix{l.prefix(offender4), l.prefix(offender6)}, l.scan().Added, "the third scan, and the lift stands")
}

func TestStoredPause(t *testing.T) {
	l := newLab(t)
	l.opts.Now = func() time.Time { return time.Unix(1_800_000_000, 0).UTC() }
	l.configure(func(*Config) {})
	require.NoError(t, l.Pause(t.Context(), time.Hour))
	require.Equal(t, `{"version":1,"until":"2027-01-15T09:00:00Z","boot":"`+persist.BootID()+`"}`, l.contents("var/"+pauseFile))
	until, paused := l.paused()
	assert.True(t, paused)
	assert.Equal(t, time.Hour, until.Sub(l.opts.Now()))

	const newer = `{"version":2,"until":7}`
	l.write("var/"+pauseFile, newer)
	require.ErrorIs(t, l.Pause(t.Context(), 0), ipdb.ErrNewerFormat)
	_, err := l.Resume(t.Context())
	require.ErrorIs(t, err, ipdb.ErrNewerFormat)
	assert.Equal(t, newer, l.contents("var/"+pauseFile))
}

func FuzzSSHConnection(f *testing.F) {
	f.Add("fe80::1%eth0 40000 ::ffff:192.0.2.1 22")
	f.Fuzz(func(t *testing.T, value string) {
		c, ok := SSHConnection(value)
		require.Equal(t, ok, c.From.IsValid() && c.To.IsValid())
	})
}

// The first release scanned the logs in testdata/release1 and then they grew. It left
// positions by glob and by journal, one ssh connection open, one match deferred, one
// log taken over from filepos.db, and one ban whose file has since been deleted.
func TestTheFirstReleasesStateResumesExactly(t *testing.T) {
	testenv.Tool(t, "journalctl")
	release, err := filepath.Abs("testdata/release1")
	require.NoError(t, err)
	want := map[string]int{"198.51.100.1": 3, "198.51.100.2": 1, "198.51.100.3": 2, "198.51.100.4": 2, "198.51.100.5": 2, "198.51.100.6": 2}
	for _, first := range []string{"scan", "service"} {
		t.Run(first, func(t *testing.T) {
			l := newLab(t)
			l.remove("etc/patterns.d")
			l.remove("log")
			require.NoError(t, os.CopyFS(l.root, os.DirFS(release)))
			packed, err := gzip.NewReader(strings.NewReader(l.contents("journal/a.journal.gz")))
			require.NoError(t, err)
			journal, err := io.ReadAll(packed)
			require.NoError(t, err)
			l.write("journal/a.journal", string(journal))
			t.Chdir(l.root) // the checkpoints are named after the globs, which are relative
			now := l.record("198.51.100.1").Last.Add(time.Hour)
			l.opts.Now = func() time.Time { return now }
			l.configure(func(*Config) {})

			if first == "service" {
				stop := l.run(RunOptions{})
				l.await("the new lines", func() bool { return l.Stats().Offences >= 4 })
				stop()
			}
			assert.Empty(t, l.scan().Problems)
			assert.Zero(t, l.scan().Counted)
			for addr, count := range want {
				assert.Equal(t, count, l.record(addr).Matches, addr)
				assert.Empty(t, l.record(addr).Files, addr)
			}
		})
	}
}

func TestChangingAPatternsJournalMissesNoEntry(t *testing.T) {
	l := newLab(t)
	l.journal(0, bystander)
	for i, journal := range []string{"_UID=0 _COMM=sshd", "_UID=0"} {
		l.write("etc/patterns.d/ssh.patterns", "journal = "+journal+"\nports = 22\nfailed from __IP__$\n")
		result, err := l.Blacklist(t.Context(), ScanOptions{})
		require.NoError(t, err)
		require.Equal(t, 3*i, result.Counted)
		l.journal(0, offender4)
	}
}

func TestChangingAPatternsJournalRepeatsNoLine(t *testing.T) {
	l := newLab(t)
	for i, journal := range []string{"journal = _COMM=a\n", "journal = _COMM=b\n", ""} {
		l.write("etc/patterns.d/ssh.patterns", "file = "+l.path("log/auth.log")+"\n"+journal+"ports = 22\nfailed from __IP__$\n")
		l.offend(offender4, 1)
		l.scan()
		assert.Equal(t, i+1, l.record(offender4).Matches)
	}
}
