//go:build unix

package logtail

import (
	"bytes"
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// followSteps follows until total bytes have come, and returns the names of the
// chunks' files. After the nth chunk with lines, from 1, it calls after.
func followSteps(t *testing.T, c *consumer, total int, after func(n int)) (names []string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	require.NoError(t, c.source.Follow(ctx, c.position, func(chunk Chunk) error {
		if len(chunk.Lines) > 0 {
			names = append(names, filepath.Base(chunk.Path))
			after(len(names))
		}
		if total -= len(chunk.Lines); total <= 0 {
			cancel()
		}
		return c.handle(chunk)
	}))
	require.Zero(t, total, "bytes that did not come")
	return names
}

// prompt returns files whose changes are noticed between any two chunks: by
// inotify, or else by polling.
func prompt(d logDir, inotify bool, globs ...string) Files {
	source := d.files(globs...)
	source.Poll = time.Nanosecond
	if w := newWatcher(orDiscard(nil)); w != nil {
		w.close()
		if inotify {
			source.Poll = time.Hour
		}
	}
	return source
}

func TestNewLineOvertakesABacklog(t *testing.T) {
	backlog := numbered("old", 60_000)
	for name, fill := range map[string]func(logDir) int{
		"one log": func(d logDir) int { d.write("a.log", backlog); return len(backlog) },
		"rotated": func(d logDir) int { d.write("a.log.1", backlog); return len(backlog) },
		"archive": func(d logDir) int { d.write("a.log.1.gz", gzipped(backlog)); return len(backlog) },
		"many logs": func(d logDir) (total int) {
			for i := range 12 {
				text := numbered(fmt.Sprint(i), 8000)
				d.write(fmt.Sprint(i, ".log"), text)
				total += len(text)
			}
			return total
		},
	} {
		for _, inotify := range []bool{true, false} {
			t.Run(fmt.Sprint(name, " ", inotify), func(t *testing.T) {
				d := newLogDir(t)
				d.write("written.log", "history\n")
				c := started(t, prompt(d, inotify, "*.log"))
				total := fill(d) + 3*len("new\n")
				d.write("waiting.log", "new\n")
				names := followSteps(t, c, total, func(n int) {
					switch n {
					case 3:
						d.write("written.log", "new\n")
					case 6:
						d.write("created.log", "new\n")
					}
				})
				for name, written := range map[string]int{"waiting.log": 0, "written.log": 3, "created.log": 6} {
					require.Less(t, slices.Index(names, name)-written, 2, "%s in %v", name, names)
				}
				c.take()
				require.Empty(t, c.read())
			})
		}
	}
}

func TestBusyLogDoesNotStarveABacklog(t *testing.T) {
	for _, inotify := range []bool{true, false} {
		d := newLogDir(t)
		d.write("busy.log", "")
		c := started(t, prompt(d, inotify, "*.log"))
		a, b := numbered("a", 20_000), numbered("b", 20_000)
		d.write("a.log", a)
		d.write("b.log", b)
		const writes = 8
		names := followSteps(t, c, len(a)+len(b)+writes*len("new\n"), func(n int) {
			if n <= writes {
				d.write("busy.log", "new\n")
			}
		})
		require.Equal(t, strings.Fields("a.log busy.log b.log busy.log a.log busy.log b.log"), names[:7])
	}
}

func TestRotatedFormsComeFirstInTurns(t *testing.T) {
	for _, renamed := range []string{"%s.log.1", "old/%s.log.1"} {
		d := newLogDir(t)
		logs := []string{"a", "b", "c"}
		for _, log := range logs {
			d.write(log+".log", log+" history\n")
		}
		c := started(t, d.files("*.log"))
		want, total := map[string]string{}, 0
		for _, log := range logs {
			forms := []string{numbered(log+" 3", 12_000), numbered(log+" 2", 1), numbered(log+" 1", 12_000), log + " live\n"}
			for i, text := range forms[:2] {
				name := fmt.Sprint(log, ".log.", 3-i, ".gz")
				d.write(name, gzipped(text))
				d.age(name, time.Duration(3-i)*time.Hour)
			}
			d.write(log+".log", forms[2])
			d.rename(log+".log", fmt.Sprintf(renamed, log))
			d.write(log+".log", forms[3])
			want[log] = strings.Join(forms, "")
			total += len(want[log])
		}
		followSteps(t, c, total, func(int) {})
		got := map[string][]byte{}
		for line := range bytes.Lines([]byte(c.take())) {
			got[string(line[:1])] = append(got[string(line[:1])], line...)
		}
		for _, log := range logs {
			require.True(t, want[log] == string(got[log]), "%s under %s", log, renamed)
		}
	}
}

func TestEveryPositionInTurnsResumesExactly(t *testing.T) {
	d := newLogDir(t)
	c := started(t, d.files("*.log"))
	var written []string
	for _, name := range []string{"a.log.1.gz", "a.log", "b.log.1", "b.log", "c.log.1.gz"} {
		text := numbered(name, 6000)
		written = slices.AppendSeq(written, strings.Lines(text))
		if strings.HasSuffix(name, ".gz") {
			text = gzipped(text)
		}
		d.write(name, text)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 10*patience)
	defer cancel()
	require.NoError(t, c.source.Follow(ctx, c.position, func(chunk Chunk) error {
		require.NoError(t, c.handle(chunk))
		rest := (&consumer{TB: t, source: c.source, position: c.position}).read()
		requireOnce(t, written, string(c.lines)+rest)
		if rest == "" {
			cancel()
		}
		return nil
	}))
	requireOnce(t, written, c.take())
}
