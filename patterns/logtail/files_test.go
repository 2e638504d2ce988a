//go:build unix

package logtail

import (
	"bytes"
	"context"
	"crypto/md5"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/patterns/envelope"
)

func TestFirstStart(t *testing.T) {
	d := newLogDir(t)
	d.write("log.1", "rotated\n")
	d.age("log.1", time.Hour)
	d.write("log.2.gz", gzipped("compressed\n"))
	d.age("log.2.gz", 2*time.Hour)
	d.write("log", "live\n")
	for glob, want := range map[string]string{"log": "live\n", "log*": "compressed\nrotated\nlive\n"} {
		source := d.files(glob)
		require.Empty(t, started(t, source).read())
		source.FromStart = true
		c := &consumer{TB: t, source: source}
		require.Equal(t, want, c.read())
		require.Empty(t, c.read())
	}
}

func TestAddedGlobBeginsAtTheEnd(t *testing.T) {
	d := newLogDir(t)
	d.write("b", "history\n")
	c := started(t, d.files("a"))
	d.write("a", "late creation\n")
	c.source = d.files("a", "b", "[ab]")
	require.Equal(t, "late creation\n", c.read())
	d.write("b", "new\n")
	require.Equal(t, "new\n", c.read())
}

func TestRemovedGlobIsNotRead(t *testing.T) {
	d := newLogDir(t)
	d.write("a", "history\n")
	c := started(t, d.files("a"))
	c.source = d.files("b")
	for range 2 {
		d.write("a", "unwanted\n")
		require.Empty(t, c.read())
	}
}

func TestHalfWrittenLineWaits(t *testing.T) {
	d := newLogDir(t)
	d.write("log", "history\nfrom 192")
	c := started(t, d.files("log"))
	d.write("log", ".0.2.4")
	require.Empty(t, c.read())
	d.write("log", "5\n")
	require.Equal(t, "from 192.0.2.45\n", c.read())
}

func TestOddBytes(t *testing.T) {
	d := newLogDir(t)
	c := started(t, d.files("log"))
	d.write("log", "a\x00b\r\n\xff\xfe\n\n\x00\x00\x00after a power cut\n")
	require.Equal(t, "a\x00b\r\n\xff\xfe\n\nafter a power cut\n", c.read())

	// A writer without O_APPEND keeps its offset when its file is truncated.
	d.truncate("log")
	require.NoError(t, os.Truncate(d.path("log"), 2*MaxLine))
	d.write("log", "after a hole\n")
	require.Equal(t, "after a hole\n", c.read())
	require.Empty(t, c.read())
}

func TestMisformedFileIsNamed(t *testing.T) {
	for text, cause := range map[string]string{
		"one\rtwo\r": "CR alone", "\xff\xfea\x00\n\x00": "UTF-16", "one\r\ntwo\rthree\n": "", "half a line": "",
	} {
		var warnings bytes.Buffer
		d := newLogDir(t)
		source := d.files("log")
		source.FromStart, source.Logger = true, slog.New(slog.NewTextHandler(&warnings, nil))
		d.write("log", text)
		(&consumer{TB: t, source: source}).read()
		require.Contains(t, warnings.String(), cause)
		require.Equal(t, min(len(cause), 1), strings.Count(warnings.String(), "\n"), "%q", text)
	}
}

func TestLongLines(t *testing.T) {
	var warnings bytes.Buffer
	d := newLogDir(t)
	source := d.files("log")
	source.Logger = slog.New(slog.NewTextHandler(&warnings, nil))
	c := started(t, source)
	longest := strings.Repeat("x", MaxLine-1)
	d.write("log", longest)
	require.Empty(t, c.read())
	d.write("log", "\nshort\ny"+longest+"\nlast\n")
	require.True(t, c.read() == longest+"\nshort\nlast\n")
	require.Contains(t, warnings.String(), "skipped a line of more than 16 MiB")

	text := "a\n" + longest[:1<<20] + "\nb\n"
	d.write("log.1.gz", gzipped(text))
	require.True(t, c.read() == text)
}

func TestGlobs(t *testing.T) {
	d := newLogDir(t)
	c := started(t, d.files("*/[!x]*.log"))
	d.write("site/a.log", "a\n")
	d.write("site/x.log", "x\n")
	d.write("site/.a.log", "hidden\n")
	d.write("site/dir.log/file", "deeper\n")
	require.NoError(t, syscall.Mkfifo(d.path("site/fifo.log"), 0o600))
	require.Equal(t, "a\n", c.read())

	require.ErrorContains(t, d.files("[a").Read(t.Context(), nil, c.handle), "not a valid path or glob")
	require.ErrorContains(t, Files{}.Read(t.Context(), nil, c.handle), "no log file")
}

func TestLiveName(t *testing.T) {
	for name, want := range map[string]string{
		"auth.log": "auth.log", "auth.log.1": "auth.log", "auth.log.12.gz": "auth.log", "auth.log.gz": "auth.log",
		"secure-20260131": "secure", "secure-20260131-1769817600.zst": "secure", "mainlog.01": "mainlog",
		"app-2026-01-31T10-00-00.000.log.gz": "app.log", "vhost-2.log": "vhost-2.log", "app-2": "app-2",
		"php8.2-fpm.log": "php8.2-fpm.log", "auth.log.bak": "auth.log.bak",
	} {
		require.Equal(t, want, liveName(name), name)
	}
}

func TestUnreadableLog(t *testing.T) {
	d := newLogDir(t)
	c := started(t, d.files("a", "b"))
	require.NoError(t, os.Symlink("a", d.path("a"))) // a loop stops root too
	d.write("b", "still read\n")
	require.ErrorIs(t, c.source.Read(t.Context(), c.position, c.handle), syscall.ELOOP)
	require.Equal(t, "still read\n", c.take())
	require.ErrorIs(t, c.source.Follow(t.Context(), nil, c.handle), syscall.ELOOP)

	c.follow()
	d.remove("a")
	d.write("a", "mended\n")
	c.expect("mended\n")
}

func TestPolling(t *testing.T) {
	d := newLogDir(t)
	c := started(t, d.files("log"))
	unwatched, err := newTracker(d.files("log"), c.position)
	require.NoError(t, err)
	t.Cleanup(unwatched.close)
	background(t, func(ctx context.Context) error {
		return unlessEnded(ctx, unwatched.follow(ctx, time.Millisecond, c.handle))
	})
	d.write("log", "one\n")
	c.expect("one\n")
	d.rename("log", "log.1")
	d.write("log.1", "two\n")
	d.write("log", "three\n")
	c.expect("two\nthree\n")
}

func TestReadStopsWithItsContext(t *testing.T) {
	d := newLogDir(t)
	c := started(t, d.files("log"))
	text := numbered("a", 20_000)
	d.write("log", text)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	require.ErrorIs(t, c.source.Read(ctx, c.position, func(chunk Chunk) error {
		cancel()
		return c.handle(chunk)
	}), context.Canceled)
	part := c.take()
	require.Less(t, len(part), len(text))
	require.True(t, part+c.read() == text)
}

func TestBehind(t *testing.T) {
	d := newLogDir(t)
	d.write("log.2.gz", gzipped("ancient\n"))
	d.write("log", "history\n")
	c := started(t, d.files("log", "absent"))
	behind := func(want int64) {
		t.Helper()
		got, err := c.source.Behind(t.Context(), c.position)
		require.NoError(t, err)
		require.Equal(t, Backlog{Paths: []string{d.path("log")}, Bytes: want}, got)
	}
	behind(0)
	d.write("log", "123\n")
	behind(4)
	d.rename("log", "log.1")
	d.write("log", "12345\n")
	behind(10)
	d.gzip("log.1")
	behind(6 + int64(len(d.content("log.1.gz"))))
	c.read()
	behind(0)
}

func TestImport(t *testing.T) {
	sum := func(line string) string { return fmt.Sprintf("%x", md5.Sum([]byte(line))) }
	long := strings.Repeat("é", 3000) + "\n"
	for name, test := range map[string]struct {
		firstLine string
		offset    int64
		want      string
	}{
		"live":             {"e\n", 2, "f\n"},
		"within a line":    {"e\n", 3, "f\n"},
		"past the end":     {"e\n", 99, ""},
		"rotated":          {"c\n", 2, "d\ne\nf\n"},
		"compressed":       {long[:4096], int64(len(long)), "b\nc\nd\ne\nf\n"},
		"rotated for ever": {"z\n", 2, "e\nf\n"},
	} {
		t.Run(name, func(t *testing.T) {
			d := newLogDir(t)
			d.write("log.2.gz", gzipped(long+"b\n"))
			d.age("log.2.gz", 2*time.Hour)
			d.write("log.1", "c\nd\n")
			d.write("log", "e\nf\n")
			d.write("other", "no bookmark\n")
			source := d.files("log", "other")
			position, err := source.Import([]Bookmark{
				{Path: d.path("log"), FirstLineMD5: sum(test.firstLine), Offset: test.offset},
				{Path: "/elsewhere/log"},
			})
			require.NoError(t, err)
			require.Equal(t, test.want, (&consumer{TB: t, source: source, position: position}).read())
		})
	}
}

func TestAChunkHasTheFormatOfItsFilesFirstLine(t *testing.T) {
	d := newLogDir(t)
	const wrapped = "2026-01-05T10:00:00Z stdout F text\n"
	d.write("plain.log", "first\n")
	d.write("empty.log", "")
	c := started(t, d.files("*.log"))
	d.write("plain.log", wrapped)
	d.write("empty.log", wrapped)
	d.rename("plain.log", "plain.log.1")
	formats := map[string]envelope.Format{}
	require.NoError(t, c.source.Read(t.Context(), c.position, func(chunk Chunk) error {
		if len(chunk.Lines) > 0 {
			formats[chunk.Log] = chunk.Format
		}
		return nil
	}))
	require.Equal(t, map[string]envelope.Format{d.path("plain.log"): envelope.Plain, d.path("empty.log"): envelope.CRI}, formats)
}
