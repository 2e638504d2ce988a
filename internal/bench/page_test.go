package bench

import (
	"encoding/xml"
	"flag"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const repository = "../.."

var redraw = flag.Bool("redraw", false, "rewrite the page and the chart from the kept figures")

func TestPageShowsTheKeptFigures(t *testing.T) {
	all, err := readFigures(repository)
	require.NoError(t, err)
	files, err := all.files(repository)
	require.NoError(t, err)
	for name, want := range files {
		if *redraw {
			require.NoError(t, os.WriteFile(filepath.Join(repository, name), []byte(want), 0o644))
		}
		assert.Equal(t, want, read(t, filepath.Join(repository, name)), "%s is stale: run this test with -redraw", name)
	}
}

func read(tb testing.TB, path string) string {
	data, err := os.ReadFile(path)
	require.NoError(tb, err)
	return string(data)
}

func write(tb testing.TB, path, text string) string {
	require.NoError(tb, os.MkdirAll(filepath.Dir(path), 0o755))
	require.NoError(tb, os.WriteFile(path, []byte(text), 0o644))
	return path
}

func TestPartialRunKeepsTheRest(t *testing.T) {
	root := t.TempDir()
	write(t, filepath.Join(root, figuresFile), "{}")
	readme := write(t, filepath.Join(root, readmeFile), read(t, filepath.Join(repository, readmeFile)))
	path := write(t, filepath.Join(root, pageFile), read(t, filepath.Join(repository, pageFile))+"The last word.\n")
	add := func(scale int, name string, ours, peer cost, machine string) {
		require.NoError(t, publish(root, scale, name, figure{Ours: ours, Peer: peer, PeerName: "<peer>", CutOff: name == "StartNftfw", Machine: machine}))
	}
	add(1, "Merge/routes/iprange", cost{1, 1}, cost{1, 1}, "One")
	add(1, "Merge/routes/iprange", cost{0.05, 30}, cost{0.25, 10}, "One")
	add(1, "LineToDrop/p99", cost{0.06, 0}, cost{0.5, 0}, "One")
	add(1, "StartNftfw", cost{0.25, 80}, cost{300, 50}, "One")
	add(1, "Expressions/words/1000", cost{0.6, 9}, cost{0.1, 9}, "One")
	add(1, "FloodSteady/netban/slowest", cost{0.3, 0}, cost{30, 0}, "One")
	add(1, "Packets", cost{2e-6, 0}, cost{1.9e-6, 0}, "One")
	assert.Contains(t, read(t, path), "\nOne.\n")
	add(10, "Merge/routes/iprange", cost{0.6, 150}, cost{3, 100}, "Two")

	for _, want := range []string{
		"| 50 ms, 30 MiB | <peer> | 250 ms, 10 MiB | 4×, in 2× the memory | 5×, in 3× | **missed** (memory) |",
		"| 10×, within 50 ms | 8.3× | **missed** (speed, time) |",
		"| over 300 s, 50 MiB | 100× | over 1,200× | met |",
		"| 5× the time | 6× the time | **missed** (speed) |",
		"| 2 µs | <peer> | 1.9 µs | 90% of the rate | 95% of the rate | met |",
		"| 300 ms | <peer> | 30 s | within 250 ms | 100× | **missed** (time) |",
		"| 100× |  | not run |",
		"| 10× | 600 ms, 150 MiB | 12× | 5× | <peer> | 12× | 5×, in 1.5× | met |",
		"One.\n\nExcept Merge/routes/iprange at 10×: Two.",
		"The last word.",
	} {
		assert.Contains(t, read(t, path), want)
	}
	assert.Contains(t, read(t, readme), "| 250 ms | <peer> | over 1,200 |")
	var chart struct {
		Texts []string `xml:"text"`
	}
	require.NoError(t, xml.Unmarshal([]byte(read(t, filepath.Join(root, chartFile))), &chart))
	assert.Subset(t, chart.Texts, []string{"<peer>", "5×, missed: memory", "over 1,200×"})
}

func TestPageWithoutMarksIsRefused(t *testing.T) {
	_, err := fill("# Performance\n", map[string]string{"lists": ""})
	require.ErrorContains(t, err, "needs the lines")
}
