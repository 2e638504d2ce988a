package logtail

import (
	"context"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// unpolled returns files whose changes only inotify can report in time.
func unpolled(d logDir, globs ...string) Files {
	source := d.files(globs...)
	source.Poll = time.Hour
	return source
}

func TestFollow(t *testing.T) {
	d := newLogDir(t)
	c := &consumer{TB: t, source: unpolled(d, "var/*/log")}
	c.follow()
	c.expect("") // the first position comes without waiting for a line
	const log = "var/site/log"
	step := func(name, line string) {
		t.Helper()
		d.write(name, line)
		c.expect(line)
	}
	step(log, "created late\n")
	step(log, "appended\n")

	d.rename(log, "far/away")
	step(log, "after renaming\n")
	step("far/away", "from a writer that has not reopened\n")

	d.truncate(log)
	step(log, "after truncation\n")

	d.copy(log, "saved")
	d.rename("saved", log)
	step(log, "after an editor saved it\n")

	d.remove(log)
	step(log, "after deletion\n")

	require.NoError(t, os.RemoveAll(d.path("var")))
	step(log, "in a new directory\n")
}

func TestFollowSymlink(t *testing.T) {
	d := newLogDir(t)
	d.write("data/monday", "history\n")
	require.NoError(t, os.Symlink("data/monday", d.path("log")))
	follower, scanner := started(t, unpolled(d, "log")), started(t, d.files("log"))
	follower.follow()
	d.write("data/monday", "one\n")
	follower.expect("one\n")
	d.write("data/tuesday", "two\n")
	require.NoError(t, os.Symlink("data/tuesday", d.path("next")))
	d.rename("next", "log")
	follower.expect("two\n")
	require.Equal(t, "one\ntwo\n", scanner.read())
}

func TestFollowLetsGoOfDeletedFiles(t *testing.T) {
	d := newLogDir(t)
	c := started(t, unpolled(d, "log"))
	c.follow()
	d.write("log", "one\n")
	c.expect("one\n")
	d.remove("log")
	require.Eventually(t, func() bool {
		fds, _ := os.ReadDir("/proc/self/fd")
		for _, fd := range fds {
			if target, _ := os.Readlink("/proc/self/fd/" + fd.Name()); strings.HasPrefix(target, d.dir) {
				return false
			}
		}
		return true
	}, patience, time.Millisecond)
}

func TestInotifyOverflow(t *testing.T) {
	limit, err := os.ReadFile("/proc/sys/fs/inotify/max_queued_events")
	require.NoError(t, err)
	events, err := strconv.Atoi(strings.TrimSpace(string(limit)))
	require.NoError(t, err)

	d := newLogDir(t)
	d.write("noise", "")
	c := started(t, unpolled(d, "log"))
	d.write("log", "one\n")
	flooded := make(chan struct{})
	release := sync.OnceFunc(func() { close(flooded) })
	defer release()
	background(t, func(ctx context.Context) error {
		return c.source.Follow(ctx, c.position, func(chunk Chunk) error {
			defer func() { <-flooded }()
			return c.handle(chunk)
		})
	})
	c.expect("one\n")
	for range events/4 + 1 {
		d.rename("noise", "noisier")
		d.rename("noisier", "noise")
	}
	// The queue is full, so the kernel reports none of this.
	d.rename("log", "log.1")
	d.write("log", "two\n")
	release()
	c.expect("two\n")
}

// BenchmarkLatency measures from the start of a write to the handler's call.
func BenchmarkLatency(b *testing.B) {
	d := newLogDir(b)
	out := d.writer("log")
	defer out.Close()
	c := started(b, d.files("log"))
	arrived := make(chan time.Time, 1)
	background(b, func(ctx context.Context) error {
		return c.source.Follow(ctx, c.position, func(Chunk) error {
			arrived <- time.Now()
			return nil
		})
	})
	var took []time.Duration
	for b.Loop() {
		time.Sleep(200 * time.Microsecond) // let the follower fall asleep
		start := time.Now()
		_, _ = out.WriteString("a line\n")
		took = append(took, (<-arrived).Sub(start))
	}
	slices.Sort(took)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(took[len(took)/2].Microseconds()), "µs-median")
	b.ReportMetric(float64(took[len(took)*99/100].Microseconds()), "µs-p99")
}

// BenchmarkIdlePoll measures all that an idle Follow does, every 2 s.
func BenchmarkIdlePoll(b *testing.B) {
	d := newLogDir(b)
	for i := range 100 {
		d.write("neighbour"+strconv.Itoa(i), "")
	}
	for _, name := range []string{"log", "log.1"} {
		d.write(name, numbered(name, 100))
	}
	for _, name := range []string{"log.2.gz", "log.3.gz", "log.4.gz"} {
		d.write(name, gzipped(numbered(name, 100)))
	}
	t, err := newTracker(d.files("log"), nil)
	require.NoError(b, err)
	defer t.close()
	t.watcher = newWatcher(t.logger)
	defer t.watcher.close()
	for _, name := range []string{".", "log", "log.1", "log.2.gz", "log.3.gz", "log.4.gz"} {
		d.age(name, time.Hour)
	}
	for b.Loop() {
		require.NoError(b, t.catchUp(b.Context(), func(Chunk) error { return nil }))
	}
}

func BenchmarkRead(b *testing.B) {
	d := newLogDir(b)
	text := numbered("a", 1_000_000)
	d.write("log", text)
	source := d.files("log")
	source.FromStart = true
	b.SetBytes(int64(len(text)))
	for b.Loop() {
		require.NoError(b, source.Read(b.Context(), nil, func(Chunk) error { return nil }))
	}
}

// BenchmarkManyFiles resumes with a new line in each of ever more logs.
func BenchmarkManyFiles(b *testing.B) {
	for _, count := range []int{100, 1000, 10_000} {
		b.Run(strconv.Itoa(count), func(b *testing.B) {
			d := newLogDir(b)
			write := func() {
				for i := range count {
					d.write(strconv.Itoa(i)+".log", numbered(strconv.Itoa(i), 1))
				}
			}
			write()
			c := started(b, d.files("*.log"))
			write()
			for b.Loop() {
				chunks := 0
				require.NoError(b, c.source.Read(b.Context(), c.position, func(Chunk) error {
					chunks++
					return nil
				}))
				require.GreaterOrEqual(b, chunks, count)
			}
		})
	}
}
