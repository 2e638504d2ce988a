package logtail

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// openFiles returns the names in d that this process has open.
func (d logDir) openFiles() (names []string) {
	fds, err := os.ReadDir("/proc/self/fd")
	require.NoError(d, err)
	for _, fd := range fds {
		target, _ := os.Readlink("/proc/self/fd/" + fd.Name())
		if name, ok := strings.CutPrefix(target, d.dir+"/"); ok {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// writeHistory writes a log and three rotated forms, none of them lately.
func (d logDir) writeHistory(log string) {
	for i, form := range []string{"", ".1", ".2.gz", ".3.gz"} {
		text := numbered(log+form, 30)
		if i > 1 {
			text = gzipped(text)
		}
		d.write(log+form, text)
		d.age(log+form, time.Duration(i+1)*time.Hour)
	}
}

// expectAll waits for the lines, in any order.
func (c *consumer) expectAll(want []string) {
	c.Helper()
	var got []string
	require.Eventually(c, func() bool {
		got = slices.AppendSeq(got, strings.Lines(c.take()))
		return len(got) >= len(want)
	}, patience, time.Millisecond)
	require.ElementsMatch(c, want, got)
}

func TestOnlyLiveLogsStayOpen(t *testing.T) {
	d := newLogDir(t)
	d.writeHistory("a.log")
	d.writeHistory("b.log")
	c := started(t, unpolled(d, "*.log"))
	c.follow()
	step := func(name, line string, open ...string) {
		t.Helper()
		d.write(name, line)
		c.expect(line)
		require.Eventually(t, func() bool { return slices.Equal(open, d.openFiles()) }, patience, time.Millisecond)
	}
	step("a.log", "one\n", "a.log", "b.log")
	step("a.log.1", "from a writer that never reopened\n", "a.log", "a.log.1", "b.log")

	out := d.writer("b.log")
	d.rename("b.log.1", "b.log.4")
	d.rename("b.log", "b.log.1")
	step("b.log", "two\n", "a.log", "a.log.1", "b.log", "b.log.1", "b.log.1")
	_, err := out.WriteString("just before its deletion\n")
	require.NoError(t, err)
	d.remove("b.log.1")
	require.NoError(t, out.Close())
	c.expect("just before its deletion\n")
	step("b.log", "three\n", "a.log", "a.log.1", "b.log")
}

// scanner returns a function that reads with one tracker, as if the given time
// had passed since each file was last in use.
func scanner(t *testing.T, c *consumer) func(passed time.Duration) string {
	tr, err := newTracker(c.source.(Files), c.position)
	require.NoError(t, err)
	t.Cleanup(tr.close)
	return func(passed time.Duration) string {
		for _, f := range tr.files {
			f.keepUntil = f.keepUntil.Add(-passed)
		}
		require.NoError(t, tr.catchUp(t.Context(), c.handle))
		return c.take()
	}
}

func TestRotatedFilesAreClosedInTime(t *testing.T) {
	d := newLogDir(t)
	d.writeHistory("log")
	read := scanner(t, started(t, d.files("log")))
	read(0)
	d.rename("log.1", "log.4")
	d.rename("log", "log.1")
	d.write("log", "one\n")
	require.Equal(t, "one\n", read(0))
	require.Equal(t, []string{"log", "log.1"}, d.openFiles())
	require.Empty(t, read(writerGrace))
	require.Equal(t, []string{"log"}, d.openFiles())

	d.write("log.1", "written and compressed while closed\n")
	d.gzip("log.1")
	require.Equal(t, "written and compressed while closed\n", read(0))

	d.write("log.4.gz", "")
	require.Empty(t, read(0))
	require.Equal(t, []string{"log", "log.4"}, d.openFiles(), "it is being compressed")
	d.gzip("log.4")

	d.age("log", 2*movedGrace)
	d.rename("log", "far/away")
	d.write("log", "two\n")
	require.Equal(t, "two\n", read(0))
	require.Equal(t, []string{"far/away", "log"}, d.openFiles())
	require.Empty(t, read(2*movedGrace))
	require.Equal(t, []string{"log"}, d.openFiles())
}

// inChild runs the test again in a process with at most limit descriptors. It
// reports whether the caller is that process.
func inChild(t *testing.T, limit uint64) bool {
	const variable = "LOGTAIL_TEST_CHILD"
	if os.Getenv(variable) != "" {
		require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: limit, Max: limit}))
		return true
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), variable+"=1")
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	require.Contains(t, string(out), "--- PASS: "+t.Name())
	return false
}

// exhaust lowers the limit so that nothing can be opened, until restore is called.
func exhaust(t *testing.T) (restore func()) {
	var limit syscall.Rlimit
	require.NoError(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 3, Max: limit.Max}))
	restore = func() { require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)) }
	t.Cleanup(restore)
	return restore
}

func TestDescriptorsRunOut(t *testing.T) {
	if !inChild(t, 256) {
		return
	}
	d, health := newLogDir(t), newReports()
	out := map[string]*os.File{}
	for i := range 30 {
		d.writeHistory(fmt.Sprint("site/", i, ".log"))
	}
	for _, name := range []string{"site/0.log", "site/1.log", "site/2.log.1", "site/3.log"} {
		out[name] = d.writer(name)
	}
	write := func(name, line string) {
		_, err := out[name].WriteString(line)
		require.NoError(t, err)
	}
	d.write("next", "in the next generation\n")
	d.write("saved", d.content("site/3.log")+"added by an editor\n")
	d.write("newsite/new.log", "in a new directory\n")
	source := d.files("s*/*.log")
	source.Poll, source.OnHealth = 5*time.Millisecond, health.hear
	c := started(t, source)
	stop := c.follow()
	health.expect(t, "")

	restore := exhaust(t)
	health.expect(t, "too many open files")
	write("site/2.log.1", "in a closed file\n")
	d.rename("site/1.log.1", "site/1.log.4")
	d.rename("site/1.log", "site/1.log.1")
	d.rename("next", "site/1.log")
	d.rename("saved", "site/3.log")
	d.rename("newsite", "site2")
	for range 5 {
		for _, name := range []string{"site/0.log", "site/1.log"} {
			write(name, "in an open log\n")
			c.expect("in an open log\n")
		}
		time.Sleep(source.Poll)
	}
	require.Empty(t, health, "nothing has changed")
	require.ErrorIs(t, source.Read(t.Context(), nil, c.handle), syscall.EMFILE, "a first start")
	c.mu.Lock()
	crashed := &consumer{TB: t, source: d.files("s*/*.log"), position: c.position}
	c.mu.Unlock()
	require.ErrorIs(t, source.Read(t.Context(), crashed.position, crashed.handle), syscall.EMFILE)

	restore()
	health.expect(t, "")
	missed := []string{"in a closed file\n", "in the next generation\n", "added by an editor\n", "in a new directory\n"}
	c.expectAll(missed)
	stop()
	require.Empty(t, c.read())
	require.ElementsMatch(t, missed, slices.Collect(strings.Lines(crashed.read())))
}

func TestGlobAddedWhileDescriptorsAreOut(t *testing.T) {
	if !inChild(t, 256) {
		return
	}
	d := newLogDir(t)
	d.write("b", "history\n")
	c := started(t, d.files("a"))
	c.source = d.files("a", "b")
	restore := exhaust(t)
	require.ErrorIs(t, c.source.Read(t.Context(), c.position, c.handle), syscall.EMFILE)
	restore()
	require.Empty(t, c.read())
}

func TestMoreLogsThanDescriptors(t *testing.T) {
	const limit, logs = 64, 100
	if !inChild(t, limit) {
		return
	}
	d := newLogDir(t)
	for i := range logs {
		d.writeHistory(fmt.Sprint(i, ".log"))
	}
	c := started(t, unpolled(d, "*.log"))
	stop := c.follow()
	for round := range 3 {
		var want []string
		for i := range logs {
			log := fmt.Sprint(i, ".log")
			before, after := fmt.Sprintln(round, log, "before"), fmt.Sprintln(round, log, "after")
			d.write(log, before)
			if round == 1 {
				d.rename(log, log+"-20260131")
			}
			d.write(log, after)
			want = append(want, before, after)
		}
		c.expectAll(want)
	}
	require.Less(t, len(d.openFiles()), limit*3/4, "the rest of the process has some left")
	stop()
	require.Empty(t, c.read())
}

// Under a low limit every file is closed between reads, also the live log.
func TestExactlyOnceWithFewDescriptors(t *testing.T) {
	if !inChild(t, 128) {
		return
	}
	for {
		f, err := os.Open(os.DevNull)
		require.NoError(t, err)
		t.Cleanup(func() { _ = f.Close() })
		if isNearLimit(f) {
			break
		}
	}
	TestExactlyOnceWhileFollowing(t)
}
