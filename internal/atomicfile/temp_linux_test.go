package atomicfile

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

const killedWriterEnv = "ATOMICFILE_TEST_DIE_WRITING"

func TestMain(m *testing.M) {
	if path := os.Getenv(killedWriterEnv); path != "" {
		_ = WriteFunc(path, 0o644, func(io.Writer) error { return syscall.Kill(os.Getpid(), syscall.SIGKILL) })
	}
	os.Exit(m.Run())
}

func killWhileWriting(t *testing.T, path string) {
	cmd := exec.CommandContext(t.Context(), os.Args[0])
	cmd.Env = append(os.Environ(), killedWriterEnv+"="+path)
	require.ErrorContains(t, cmd.Run(), "killed")
}

func namesIn(t *testing.T, dir string) (names []string) {
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names
}

func TestTheNextWriteRemovesWhatAKillLeft(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "state")
	for range 3 {
		killWhileWriting(t, path)
		require.Len(t, namesIn(t, dir), 1)
	}
	require.NoError(t, Write(path, nil, 0o600))
	require.Equal(t, []string{"state"}, namesIn(t, dir))
}

func TestRemoveLeftoversTakesOnlyWhatDeadWritersLeft(t *testing.T) {
	dir := t.TempDir()
	create := func(name string, age time.Duration) {
		path, then := filepath.Join(dir, name), time.Now().Add(-age)
		require.NoError(t, os.WriteFile(path, nil, 0o600))
		require.NoError(t, os.Chtimes(path, then, then))
	}
	for _, users := range []string{"a.auto", "a.auto.tmp", ".a.auto.mine.tmp", ".a.auto.swp", ".notes.20240101.tmp"} {
		create(users, 48*time.Hour)
	}
	create(".b.auto.2837465.tmp", 0) // the first release may be writing it
	require.NoError(t, os.Symlink("a.auto", filepath.Join(dir, ".c.auto.nftward-0.tmp")))
	live, err := Stage(filepath.Join(dir, "d.auto"), 0o644, func(io.Writer) error { return nil })
	require.NoError(t, err)
	liveDir, err := TempDir(filepath.Join(dir, "f.auto"))
	require.NoError(t, err)
	defer liveDir.Close()
	kept := namesIn(t, dir)

	deadDir, err := TempDir(filepath.Join(dir, "f.auto"))
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(filepath.Join(deadDir.Name(), "half"), nil, 0o600))
	require.NoError(t, deadDir.Close())
	killWhileWriting(t, filepath.Join(dir, "d.auto"))
	killWhileWriting(t, filepath.Join(dir, "192.0.2.1.auto"))
	create(".e.auto.918273645.tmp", 2*time.Hour)
	require.Len(t, namesIn(t, dir), len(kept)+4)

	RemoveLeftovers(filepath.Join(dir, "*.auto"))
	require.Equal(t, kept, namesIn(t, dir))
	require.NoError(t, live.Publish())
	require.FileExists(t, filepath.Join(dir, "d.auto"))
}

func TestWritersOfOnePathAndRemovalDoNotDisturbEachOther(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "f")
	var writers errgroup.Group
	for _, letter := range []string{"a", "b", "c", "d"} {
		writers.Go(func() error {
			for range 50 {
				if err := Write(path, []byte(strings.Repeat(letter, 100)), 0o600); err != nil {
					return err
				}
				RemoveLeftovers(path)
				if got, err := os.ReadFile(path); err != nil || len(got) != 100 || strings.Trim(string(got), string(got[:1])) != "" {
					t.Errorf("read %q, %v", got, err)
				}
			}
			return nil
		})
	}
	require.NoError(t, writers.Wait())
	RemoveLeftovers(path)
	require.Equal(t, []string{"f"}, namesIn(t, dir))
}
