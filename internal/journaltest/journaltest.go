// Package journaltest writes real journal files for tests.
package journaltest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/testenv"
)

// A Journal is a directory for journalctl's --directory.
type Journal struct {
	Dir string

	// Start, if set, is the time before the next entry. Without it entries are from 1970.
	Start time.Time
	// UID is that of the next entries' sender.
	UID int

	tb      testing.TB
	remote  string
	entries int
}

// New returns a journal that holds one entry, from cron.
func New(tb testing.TB) *Journal {
	testenv.Tool(tb, "journalctl")
	j := &Journal{Dir: tb.TempDir(), tb: tb, remote: testenv.Tool(tb, "systemd-journal-remote")}
	j.Log("cron", "started")
	return j
}

// Log adds an entry for each message, from a program.
func (j *Journal) Log(program string, messages ...string) {
	var export strings.Builder
	for _, message := range messages {
		j.entries++
		micros := int64(j.entries) * 1e6
		if !j.Start.IsZero() {
			micros = j.Start.UnixMicro() + int64(j.entries)
		}
		fmt.Fprintf(&export, "__REALTIME_TIMESTAMP=%d\n__MONOTONIC_TIMESTAMP=%d\n_BOOT_ID=%032d\n", micros, j.entries, 1)
		fmt.Fprintf(&export, "_HOSTNAME=host\n_UID=%d\n_PID=%d\n_COMM=%s\nMESSAGE=%s\n\n", j.UID, j.entries, program, message)
	}
	input := filepath.Join(j.tb.TempDir(), "export")
	require.NoError(j.tb, os.WriteFile(input, []byte(export.String()), 0o600))
	out, err := exec.Command(j.remote, "--output", filepath.Join(j.Dir, "system.journal"), input).CombinedOutput()
	require.NoError(j.tb, err, "%s", out)
}

// UseAsSystem makes journalctl read this journal in place of the system's, for
// the rest of the test and in the programs that it starts.
func (j *Journal) UseAsSystem() {
	bin := j.tb.TempDir()
	script := fmt.Sprintf("#!/bin/sh\nexec '%s' --directory='%s' \"$@\"\n", testenv.Tool(j.tb, "journalctl"), j.Dir)
	require.NoError(j.tb, os.WriteFile(filepath.Join(bin, "journalctl"), []byte(script), 0o700))
	j.tb.Setenv("PATH", bin+string(os.PathListSeparator)+os.Getenv("PATH"))
}

// Readers returns the arguments of this process's children that name a directory, by process id.
func Readers(dir string) map[int]string {
	running := map[int]string{}
	lists, _ := filepath.Glob("/proc/self/task/*/children")
	for _, list := range lists {
		children, _ := os.ReadFile(list)
		for child := range strings.FieldsSeq(string(children)) {
			if args, _ := os.ReadFile("/proc/" + child + "/cmdline"); strings.Contains(string(args), dir) {
				pid, _ := strconv.Atoi(child)
				running[pid] = string(args)
			}
		}
	}
	return running
}
