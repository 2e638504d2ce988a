package bench

import (
	"fmt"
	"maps"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/benchdata"
	"github.com/nftward/nftward/internal/reporttest"
)

// BenchmarkManyLogs has no peer and no row: docs/logs.md states its figures.
func BenchmarkManyLogs(b *testing.B) {
	oneSize(b)
	for _, n := range []int{50, 500} {
		logs := make([]string, max(shortened(n), 2))
		for i := range logs {
			logs[i] = fmt.Sprintf("logs/%d.log", i)
		}
		b.Run(fmt.Sprint("glob/", n), func(b *testing.B) { writeToEach(b, logs, []string{logGlob}) })
		b.Run(fmt.Sprint("patterns/", n), func(b *testing.B) { writeToEach(b, logs, logs) })
	}
}

// writeToEach gives nftfw a pattern file for each glob, and reports what two lines in each log cost it.
func writeToEach(b *testing.B, logs, globs []string) {
	a := &attack{site: newSite(b), want: benchdata.Tally{}}
	a.installNftfw(0)
	openssh := read(b, a.path(nftfwPatterns))
	require.NoError(b, os.Remove(a.path(nftfwPatterns)))
	for i, glob := range globs {
		a.write(fmt.Sprintf("etc/patterns.d/%d.patterns", i), fmt.Sprintf("file = %s\n%s", a.path(glob), withoutSources(openssh)))
	}
	for _, log := range logs {
		a.write(log, "")
	}
	d, _ := a.serve(a.nftfw("run")...)
	time.Sleep(2 * time.Second) // for the upkeep at the start

	before := d.bytesWritten()
	for i, log := range logs {
		a.fail(log, benchdata.Scattered(i), strikes-1)
	}
	for start := time.Now(); !maps.Equal(a.want, a.nftfwCounts()); time.Sleep(200 * time.Millisecond) {
		require.Less(b, time.Since(start), time.Minute, "nftfw has other counts")
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(d.bytesWritten()-before)/1e6, "written-MB")
	b.ReportMetric(float64(reporttest.OpenFiles(b, strconv.Itoa(d.Process.Pid))), "descriptors")
}

// withoutSources returns a pattern file without its log and its journal.
func withoutSources(text string) string {
	var kept strings.Builder
	for line := range strings.Lines(text) {
		if !strings.HasPrefix(line, "file =") && !strings.HasPrefix(line, "journal =") {
			kept.WriteString(line)
		}
	}
	return kept.String()
}

func (d daemon) bytesWritten() int {
	n, err := strconv.Atoi(field(d.b, fmt.Sprintf("/proc/%d/io", d.Process.Pid), "wchar"))
	require.NoError(d.b, err)
	return n
}
