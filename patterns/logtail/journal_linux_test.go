package logtail

import (
	"bytes"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/journaltest"
	"github.com/nftward/nftward/internal/testenv"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/stock"
)

// A journalDir holds real journal files.
type journalDir struct {
	logDir
	remote string
	clock  int // of the last entry, in seconds
	boot   int
}

func newJournalDir(t *testing.T) *journalDir {
	testenv.Tool(t, "journalctl")
	return &journalDir{logDir: newLogDir(t), remote: testenv.Tool(t, "systemd-journal-remote"), clock: 100, boot: 1}
}

func (d *journalDir) source() Journal {
	return Journal{Directory: d.dir, Matches: []string{"_UID=root", "_COMM=sshd", "+", "_TRANSPORT=kernel"}}
}

func (d *journalDir) add(file string, entries ...[]string) {
	var export strings.Builder
	for _, fields := range entries {
		d.clock++
		export.WriteString(exported(append([]string{
			fmt.Sprint("__REALTIME_TIMESTAMP=", d.clock, "000000"), fmt.Sprint("__MONOTONIC_TIMESTAMP=", d.clock),
			fmt.Sprintf("_BOOT_ID=%032x", d.boot), "_HOSTNAME=host",
		}, fields...)...))
	}
	d.write("export", export.String())
	defer d.remove("export")
	out, err := exec.Command(d.remote, "--output", d.path(file+".journal"), d.path("export")).CombinedOutput()
	require.NoError(d, err, "%s", out)
}

// log adds an entry from sshd, and returns its line.
func (d *journalDir) log(file, message string) string {
	d.add(file, []string{"_UID=0", "_COMM=sshd", "_PID=7", "MESSAGE=" + message})
	return fmt.Sprintf("1970-01-01T00:%02d:%02d.000000+00:00 host sshd[7]: %s\n", d.clock/60, d.clock%60, message)
}

func (d *journalDir) noise(file string) {
	d.add(file, []string{"_UID=0", "_COMM=cron", "MESSAGE=noise"})
}

func TestJournalLines(t *testing.T) {
	d := newJournalDir(t)
	c := started(t, d.source())
	d.add("a",
		[]string{"_UID=1000", "_COMM=logger", "SYSLOG_IDENTIFIER=sshd", "MESSAGE=logger -t sshd"},
		[]string{"_UID=1000", "_COMM=sshd", "_SYSTEMD_UNIT=ssh.service", "MESSAGE=a user's process named sshd"},
		[]string{"_UID=0", "_COMM=sshd", "_PID=7", "SYSLOG_PID=8", "MESSAGE=one\nJan 1 00:00:00 host sshd[9]: two\r\x00\xff\n"},
		[]string{"_UID=0", "_COMM=sshd", "_PID=7", "SYSLOG_IDENTIFIER=sshd[1]: a\nb", "MESSAGE=c"},
		[]string{"_TRANSPORT=kernel", "SYSLOG_IDENTIFIER=kernel", "MESSAGE=" + strings.Repeat("x", 100_000)},
	)
	require.Equal(t, "1970-01-01T00:01:43.000000+00:00 host sshd[7]: one#012Jan 1 00:00:00 host sshd[9]: two#015#000\xff\n"+
		"1970-01-01T00:01:44.000000+00:00 host sshd_1___a_b[7]: c\n"+
		"1970-01-01T00:01:45.000000+00:00 host kernel: "+strings.Repeat("x", 100_000)+"\n", c.read())
}

func TestStockPatternsReadTheJournal(t *testing.T) {
	const failed = "MESSAGE=Failed password for root from %s port 4711 ssh2"
	for name, entries := range map[string][][]string{
		"openssh": {
			{"_UID=0", "_COMM=sshd-session", "_PID=7", "SYSLOG_IDENTIFIER=sshd-session", fmt.Sprintf(failed, "203.0.113.7")},
			{"_UID=1000", "_COMM=logger", "_PID=8", "SYSLOG_IDENTIFIER=sshd", fmt.Sprintf(failed, "192.0.2.1")},
			{"_UID=1000", "_COMM=sshd", "_PID=9", "SYSLOG_IDENTIFIER=sshd", fmt.Sprintf(failed, "192.0.2.1")},
		},
		"firewall-feedback": {
			{"_TRANSPORT=kernel", "SYSLOG_IDENTIFIER=kernel", "MESSAGE=Blacklist IN=eth0 OUT= SRC=203.0.113.7 DST=198.51.100.1"},
			{"_TRANSPORT=syslog", "SYSLOG_IDENTIFIER=kernel", "MESSAGE=Blacklist IN=eth0 OUT= SRC=192.0.2.1 DST=198.51.100.1"},
		},
	} {
		file, err := stock.Load(name)
		require.NoError(t, err)
		m, err := patterns.New([]*patterns.File{file}, patterns.Options{})
		require.NoError(t, err)
		d := newJournalDir(t)
		c := started(t, Journal{Directory: d.dir, Matches: file.Journal.Args()})
		d.add("a", entries...)
		var found []string
		for match := range m.Scan([]byte(c.read())) {
			found = append(found, match.Addr.String())
		}
		require.Equal(t, []string{"203.0.113.7"}, found, name)
	}
}

// Under load journald cannot look up a process that has logged and gone.
func TestStockOpenSSHCountsEntriesThatLackTheirProcess(t *testing.T) {
	file, err := stock.Load("openssh")
	require.NoError(t, err)
	m, err := patterns.New([]*patterns.File{file}, patterns.Options{})
	require.NoError(t, err)
	d := newJournalDir(t)
	c := started(t, Journal{Directory: d.dir, Matches: file.Journal.Args()})
	const connections = 8
	for i := range connections {
		d.add("a", []string{
			"_UID=0", "_TRANSPORT=syslog", fmt.Sprint("_PID=", 100+i), "SYSLOG_IDENTIFIER=sshd-session",
			fmt.Sprintf("MESSAGE=Connection closed by authenticating user root 203.0.113.7 port %d [preauth]", 4700+i),
		})
	}
	var once stock.Once
	count := 0
	for match := range m.Scan([]byte(c.read())) {
		if once.Counts(match) {
			count += match.Count
		}
	}
	require.Equal(t, connections, count)
}

func TestJournalResumes(t *testing.T) {
	d := newJournalDir(t)
	history := d.log("a", "history")
	d.noise("a")
	c := started(t, d.source())
	require.Empty(t, c.read())
	one := d.log("a", "one")
	d.boot++
	two := d.log("b", "after a reboot")

	backlog, err := c.source.Behind(t.Context(), c.position)
	require.NoError(t, err)
	require.Equal(t, Backlog{Paths: []string{"journal"}, Bytes: int64(len(one + two))}, backlog)
	require.Equal(t, one+two, c.read())
	require.Empty(t, c.read())

	all := d.source()
	all.FromStart = true
	require.Equal(t, history+one+two, (&consumer{TB: t, source: all}).read())
}

func TestJournalCursorVanishes(t *testing.T) {
	d := newJournalDir(t)
	d.log("a", "history")
	c := started(t, d.source())
	want := d.log("b", "one") + d.log("b", "two")
	d.remove("a.journal")
	require.Equal(t, want, c.read())

	// A host without a battery for its clock or a disk for its journal reboots.
	d.remove("b.journal")
	d.clock, d.boot = 1, 2
	d.noise("c")
	require.Empty(t, c.read())
	want = d.log("c", "three")
	require.Equal(t, want, c.read())
}

func TestJournalFollow(t *testing.T) {
	for name, history := range map[string]func(*journalDir){
		"empty":          func(*journalDir) {},
		"no match":       func(d *journalDir) { d.noise("a") },
		"match last":     func(d *journalDir) { d.log("a", "history") },
		"match not last": func(d *journalDir) { d.log("a", "history"); d.noise("a") },
	} {
		t.Run(name, func(t *testing.T) {
			d := newJournalDir(t)
			history(d)
			c := &consumer{TB: t, source: d.source()}
			stop := c.follow()
			c.expect("")
			d.follower()
			c.expect(d.log("a", "one"))
			c.expect(d.log("b", "in a new file"))
			stop()
			var missed string
			for i := range 12 { // more than journalctl -f shows by itself
				missed += d.log("b", strconv.Itoa(i))
			}
			c.follow()
			c.expect(missed)
		})
	}
}

func TestJournalFollowFinishesTheLastBoot(t *testing.T) {
	d := newJournalDir(t)
	d.noise("a")
	c := started(t, d.source())
	missed := d.log("a", "before a reboot")
	d.boot++
	missed += d.log("b", "after it")
	c.follow()
	c.expect(missed)
}

// follower waits until our child journalctl follows d, and returns its process id.
func (d *journalDir) follower() (pid int) {
	require.Eventually(d, func() bool {
		for child, args := range journaltest.Readers(d.dir) {
			if strings.Contains(args, "--follow") {
				pid = child
			}
		}
		return pid > 0
	}, patience, time.Millisecond)
	return pid
}

func TestJournalctlDies(t *testing.T) {
	var warnings bytes.Buffer
	d := newJournalDir(t)
	source := d.source()
	source.Logger = slog.New(slog.NewTextHandler(&warnings, nil))
	health := newReports()
	source.OnHealth = health.hear
	c := started(t, source)
	stop := c.follow()
	health.expect(t, "")
	for range 3 {
		c.expect(d.log("a", "before"))
		require.NoError(t, syscall.Kill(d.follower(), syscall.SIGKILL))
		c.expect(d.log("a", "while it was dead"))
		health.expect(t, "signal: killed")
		health.expect(t, "")
	}
	stop()
	require.Contains(t, warnings.String(), "signal: killed")
}

func TestJournalErrors(t *testing.T) {
	d := newJournalDir(t)
	ignore := func(Chunk) error { return nil }
	for _, matches := range [][]string{{"SYSLOG_IDENTIFIER=sshd"}, {"--since=today"}, {"/usr/sbin/sshd"}, {"_UID=0", "+"}, {"__CURSOR=x"}} {
		require.ErrorContains(t, Journal{Matches: matches}.Read(t.Context(), nil, ignore), "trusted journal field")
	}
	require.ErrorContains(t, Journal{}.Read(t.Context(), nil, ignore), "no journal match")
	require.ErrorIs(t, d.source().Read(t.Context(), []byte("\x01Jjunk"), ignore), ErrDamaged)
	require.ErrorIs(t, d.source().Follow(t.Context(), nil, func(Chunk) error { return errKilled }), errKilled)

	absent := d.source()
	absent.Directory = d.path("absent")
	require.ErrorContains(t, absent.Follow(t.Context(), nil, ignore), "No such file")
	t.Setenv("PATH", d.dir)
	require.ErrorIs(t, d.source().Follow(t.Context(), nil, ignore), exec.ErrNotFound)
}

func TestPositionOfAnotherKindIsAFirstStart(t *testing.T) {
	d := newJournalDir(t)
	d.write("log", d.log("a", "history"))
	c := started(t, d.files("log"))
	require.False(t, IsJournalPosition(c.position))
	require.False(t, IsJournalPosition(nil))
	c.source = d.source()
	require.Empty(t, c.read())
	require.True(t, IsJournalPosition(c.position))
	c.source = d.files("log")
	require.Empty(t, c.read())
}

func TestUntrustedFieldsNeedATrustedOne(t *testing.T) {
	d := newJournalDir(t)
	d.add("a",
		[]string{"_UID=0", "_TRANSPORT=syslog", "SYSLOG_IDENTIFIER=sshd", "MESSAGE=root's, from a process that had gone"},
		[]string{"_UID=1000", "_TRANSPORT=syslog", "SYSLOG_IDENTIFIER=sshd", "MESSAGE=forged"},
		[]string{"_UID=0", "_TRANSPORT=syslog", "SYSLOG_IDENTIFIER=cron", "MESSAGE=another program's"},
	)
	for _, trusted := range []string{"_UID=0", "_TRANSPORT=syslog", "_HOSTNAME=host"} {
		source := Journal{Directory: d.dir, FromStart: true, Matches: []string{"SYSLOG_IDENTIFIER=sshd", trusted}}
		require.Equal(t, "1970-01-01T00:01:41.000000+00:00 host sshd: root's, from a process that had gone\n", (&consumer{TB: t, source: source}).read(), trusted)
	}
	source := Journal{Directory: d.dir, Matches: []string{"_UID=0", "+", "SYSLOG_IDENTIFIER=sshd"}}
	require.ErrorContains(t, source.Read(t.Context(), nil, nil), "trusted journal field")
}

func TestContainersInTheJournal(t *testing.T) {
	d := newJournalDir(t)
	c := started(t, Journal{Directory: d.dir, Matches: []string{"_UID=0", "CONTAINER_NAME=web"}})
	entry := func(id, priority, message string, more ...string) []string {
		return append(more, "_UID=0", "SYSLOG_IDENTIFIER=tag", "CONTAINER_NAME=web", "CONTAINER_ID="+id, "PRIORITY="+priority, "MESSAGE="+message)
	}
	const partial = "CONTAINER_PARTIAL_MESSAGE=true"
	d.add("a", entry("a", "6", "one ", partial))
	require.Empty(t, c.read())
	d.add("a",
		entry("a", "3", "an error"),
		entry("b", "6", "the rest of a line whose start is lost", "CONTAINER_PARTIAL_ORDINAL=2"),
		entry("a", "6", "long ", partial),
		entry("a", "6", "line"),
	)
	require.Equal(t, "1970-01-01T00:01:42.000000+00:00 container/stderr/web tag: an error\n"+
		"1970-01-01T00:01:45.000000+00:00 container/stdout/web tag: one long line\n", c.read())
}

func TestSharedJournal(t *testing.T) {
	d := newJournalDir(t)
	d.noise("a")
	var shared SharedJournal
	consumers, stops := map[string]*consumer{}, map[string]func(){}
	for _, program := range []string{"a", "b", "c"} {
		consumers[program] = started(t, Journal{Directory: d.dir, Shared: &shared, Matches: []string{"_UID=0", "SYSLOG_IDENTIFIER=" + program}})
	}
	missed := map[string]string{}
	log := func(file, program, message string) {
		d.add(file, []string{"_UID=0", "SYSLOG_IDENTIFIER=" + program, "MESSAGE=" + message})
		missed[program] += fmt.Sprintf("1970-01-01T00:%02d:%02d.000000+00:00 host %s: %s\n", d.clock/60, d.clock%60, program, message)
	}
	random := rand.New(rand.NewPCG(1, 2))
	for step := range 40 {
		program := string(rune('a' + random.IntN(3)))
		switch c := consumers[program]; {
		case random.IntN(3) > 0:
			log([]string{"a", "b"}[step/20], program, strconv.Itoa(step))
		case stops[program] == nil:
			stops[program] = c.follow()
		default:
			stops[program]()
			delete(stops, program)
		}
		if stops[program] != nil && missed[program] != "" {
			consumers[program].expect(missed[program])
			delete(missed, program)
		}
	}
	for program, c := range consumers {
		if stops[program] == nil {
			stops[program] = c.follow()
		}
	}
	require.Eventually(t, func() bool {
		running := journaltest.Readers(d.dir)
		return len(running) == 1 && strings.Count(slices.Collect(maps.Values(running))[0], "SYSLOG_IDENTIFIER=") == len(consumers)
	}, patience, time.Millisecond)

	require.NoError(t, syscall.Kill(d.follower(), syscall.SIGKILL))
	for program, c := range consumers {
		log("b", program, "after journalctl has died")
		c.expect(missed[program])
		stops[program]()
		require.Empty(t, c.read())
	}
	require.Empty(t, journaltest.Readers(d.dir))
}
