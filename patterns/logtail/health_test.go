//go:build unix

package logtail

import (
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// reports collects the calls of OnHealth.
type reports chan error

func newReports() reports { return make(reports, 1000) }

func (r reports) hear(err error) { r <- err }

// expect waits for a report that names cause, or for nil if cause is "".
func (r reports) expect(t *testing.T, cause string) {
	t.Helper()
	var last error
	for timeout := time.After(patience); ; {
		select {
		case last = <-r:
			if last == nil && cause == "" || last != nil && cause != "" && strings.Contains(last.Error(), cause) {
				return
			}
		case <-timeout:
			t.Fatalf("no report of %q; the last was %v", cause, last)
		}
	}
}

func TestHealthOfFiles(t *testing.T) {
	for name, test := range map[string]struct {
		path, cause string
		spoil       func(path string) error
	}{
		"unreadable":       {"logs/app.log", "symbolic links", func(path string) error { return os.Symlink(path, path) }},
		"unreadable dated": {"logs/app-20260131.log", "symbolic links", func(path string) error { return os.Symlink(path, path) }},
		"directory":        {"more", "symbolic links", func(path string) error { return os.Symlink(path, path) }},
		"pipe":             {"logs/app.log", "not a regular file", func(path string) error { return syscall.Mkfifo(path, 0o600) }},
		"UTF-16":           {"logs/app.log", "UTF-16", func(path string) error { return os.WriteFile(path, []byte("\xff\xfea\x00"), 0o600) }},
		"CR":               {"logs/app.log", "CR alone", func(path string) error { return os.WriteFile(path, []byte("a\rb\r"), 0o600) }},
	} {
		t.Run(name, func(t *testing.T) {
			d, health := newLogDir(t), newReports()
			d.write("logs/other", "")
			source := d.files("logs/app.log", "logs/other", "more/log")
			source.Poll, source.OnHealth = time.Millisecond, health.hear
			c := &consumer{TB: t, source: source}
			c.follow()
			health.expect(t, "")
			require.NoError(t, test.spoil(d.path(test.path)))
			health.expect(t, test.cause)
			for range 3 {
				d.write("logs/other", "goes on\n")
				c.expect("goes on\n")
				time.Sleep(2 * source.Poll)
			}
			require.Empty(t, health, "nothing has changed")
			d.remove(test.path)
			health.expect(t, "")
		})
	}
}

func TestHealthOfUTF16ReadFromItsEnd(t *testing.T) {
	d, health := newLogDir(t), newReports()
	d.write("log", "\xff\xfea\x00\n\x00")
	source := d.files("log")
	source.OnHealth = health.hear
	(&consumer{TB: t, source: source}).follow()
	health.expect(t, "UTF-16")
}
