package logtail

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"io"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// exported returns an entry in the export format.
func exported(fields ...string) string {
	var b []byte
	for _, field := range fields {
		if name, value, _ := strings.Cut(field, "="); strings.Contains(value, "\n") {
			field = string(binary.LittleEndian.AppendUint64([]byte(name+"\n"), uint64(len(value)))) + value
		}
		b = append(append(b, field...), '\n')
	}
	return string(b) + "\n"
}

func TestEntryCutShortIsAnError(t *testing.T) {
	text := exported("__CURSOR=i=1", "_PID=7", "MESSAGE=a\nb")
	for i := 1; i < len(text); i++ {
		require.ErrorIs(t, new(entry).read(bufio.NewReader(strings.NewReader(text[:i]))), io.ErrUnexpectedEOF)
	}
}

func TestEntryTooLong(t *testing.T) {
	long := "MESSAGE=" + strings.Repeat("x", MaxLine)
	r := bufio.NewReader(strings.NewReader(exported("__CURSOR=i=1", long, "_PID=7") +
		exported("__CURSOR=i=2", long+"\n") + exported("__CURSOR=i=3", "MESSAGE=short")))
	var e entry
	for _, want := range []bool{true, true, false} {
		require.NoError(t, e.read(r))
		require.Equal(t, want, e.tooLong)
	}
	require.Equal(t, "short", string(e.message))
}

func TestCursorCovers(t *testing.T) {
	const at cursor = "s=a;i=10;b=c;m=5;t=5;x=e"
	for other, want := range map[cursor]bool{
		at: true, "s=a;i=f;b=c;m=4;t=4;x=d": true, "s=b;i=1;b=c;m=5;t=5;x=e": true,
		"s=a;i=11;b=c;m=5;t=5;x=e": false, "s=b;i=1;b=d;m=1;t=9;x=f": false,
	} {
		require.Equal(t, want, at.covers(other), other)
		require.False(t, beginning.covers(other))
	}
}

func FuzzEntry(f *testing.F) {
	f.Add([]byte(exported("__CURSOR=i=1", "SYSLOG_IDENTIFIER=a: b", "_PID=7", "MESSAGE=a\nb")))
	oneLine := regexp.MustCompile(`^\S+ \S+ [^\s:\[]+(\[[^\s\]]+\])?: [^\x00-\x1f]*\n$`)
	f.Fuzz(func(t *testing.T, export []byte) {
		var e entry
		for r := bufio.NewReader(bytes.NewReader(export)); e.read(r) == nil; {
			require.Regexp(t, oneLine, string(e.appendLine(nil, e.message, len(e.containerName) > 0)))
		}
	})
}
