package bench

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/internal/testenv"
)

var (
	programs = flag.String("programs", "", "the `folder` of the built programs")
	scale    = flag.Int("scale", 1, "multiply the lists, the logs and nftfw's bans by this")
	trial    = flag.Bool("trial", false, "try the benchmarks on a hundredth of the logs and bans, and keep no figures")
)

func TestMain(m *testing.M) { os.Exit(nstest.Isolated(m).Run()) }

// program returns the path of one of ours.
func program(b *testing.B, name string) string {
	if *programs == "" {
		b.Skip("make bench runs this")
	}
	path, err := filepath.Abs(filepath.Join(*programs, name))
	require.NoError(b, err)
	return path
}

// sized returns how many lines or bans stand for n in this run.
func sized(n int) int { return shortened(n) * *scale }

// shortened returns how many rounds stand for n in this run.
func shortened(n int) int {
	if *trial {
		return n / 100
	}
	return n
}

// oneSize skips a row that does not grow with -scale.
func oneSize(b *testing.B) {
	if *scale > 1 {
		b.Skip("this row has one size")
	}
}

// record reports the figure of the row that b is named for, and publishes it.
func record(b *testing.B, f figure) {
	name := strings.TrimPrefix(b.Name(), "Benchmark")
	require.True(b, slices.ContainsFunc(tables, func(t table) bool {
		return slices.ContainsFunc(t.rows, func(r row) bool { return r.name == name })
	}), "%s is no row", name)
	b.ReportMetric(f.Ours.Seconds*1e9, "ns/op")
	b.ReportMetric(f.speed(), "x-peer")
	b.Logf("%v, against %s%v for %s", f.Ours, f.over(), f.Peer, f.PeerName)
	if !*trial {
		f.Machine = machine(b)
		require.NoError(b, publish(repository, *scale, name, f))
	}
}

// field returns the value of a "name: value" line in a file of /proc, without its unit.
func field(b *testing.B, path, name string) string {
	found := regexp.MustCompile(`(?m)^` + name + `\s*:\s*(.*?)( kB)?$`).FindStringSubmatch(read(b, path))
	if found == nil {
		return ""
	}
	return found[1]
}

func mebibytes(b *testing.B, kibibytes string) float64 {
	n, err := strconv.ParseFloat(strings.TrimSpace(kibibytes), 64)
	require.NoError(b, err)
	return n / 1024
}

func machine(b *testing.B) string {
	processor := strings.TrimSpace(field(b, "/proc/cpuinfo", "model name") + " (" + runtime.GOARCH + ")")
	if strings.Contains(field(b, "/proc/cpuinfo", "flags"), "hypervisor") {
		processor += " in a virtual machine"
	}
	kernel := versionNumber.FindString(read(b, "/proc/sys/kernel/osrelease"))
	return fmt.Sprintf("%d cores of %s, %.0f GiB of memory, Linux %s, nft %s, Go %s", runtime.NumCPU(), processor,
		mebibytes(b, field(b, "/proc/meminfo", "MemTotal"))/1024, kernel, version(b, "nft"), strings.TrimPrefix(runtime.Version(), "go"))
}

var versionNumber = regexp.MustCompile(`\d+(\.\d+)+`)

func version(b *testing.B, tool string) string {
	out, _ := exec.Command(testenv.Tool(b, tool), "--version").CombinedOutput() // some fail after printing it
	require.Regexp(b, versionNumber, string(out))
	return versionNumber.FindString(string(out))
}
