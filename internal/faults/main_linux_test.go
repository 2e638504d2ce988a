package faults

import (
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/nstest"
)

const (
	moduleRoot = "../.."
	// binEnv names a folder with the programs. Without it they are built.
	binEnv = "NFTWARD_BIN"

	patience = 6 * nstest.Patience
)

var (
	seed     = flag.Uint64("seed", 1, "chooses the offences and the moments")
	kills    = flag.Int("kills", 12, "how often each service is killed")
	loadTime = flag.Duration("load", 12*time.Second, "how long the load lasts")
)

func TestMain(m *testing.M) { os.Exit(run(m)) }

// run builds before it isolates, since the build may have to fetch modules.
func run(m *testing.M) int {
	if os.Getenv(binEnv) == "" {
		dir, err := os.MkdirTemp("", "faults")
		if err == nil {
			defer os.RemoveAll(dir)
			err = build(dir)
		}
		if err != nil {
			fmt.Fprintln(os.Stderr, "cannot build the services:", err)
			return 1
		}
	}
	return nstest.Isolated(m).Run()
}

func build(dir string) error {
	args := []string{"build", "-buildvcs=false", "-ldflags=-w", "-o", dir} // debug tables slow the linker
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	args = append(args, moduleRoot+"/examples/nftward")
	for _, s := range services {
		args = append(args, moduleRoot+"/examples/"+s.name)
	}
	cmd := exec.Command("go", args...)
	cmd.Stderr = os.Stderr
	if err := cmd.Run(); err != nil {
		return err
	}
	return os.Setenv(binEnv, dir)
}

// Go caches a result until a file that the test has opened changes, and does not
// know what the programs are built from.
func dependOnSources(t *testing.T) {
	require.NoError(t, filepath.WalkDir(moduleRoot, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != moduleRoot && strings.HasPrefix(entry.Name(), ".") {
			return fs.SkipDir
		}
		return nil
	}))
}

// await polls until pending returns nothing, which is otherwise what is amiss.
func await(t *testing.T, pending func() string) {
	t.Helper()
	for end, pause := time.Now().Add(patience), 2*time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		amiss := pending()
		if amiss == "" {
			return
		}
		require.True(t, time.Now().Before(end), amiss)
		time.Sleep(pause)
	}
}
