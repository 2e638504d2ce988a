package patterns_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/patterns"
)

const slowExpr = `user (?=(\w+\s?)+X)\S+ from __IP__ port`

var slowLine = "user " + strings.Repeat("a", 40) + " from 192.0.2.1 port 1"

// unhurried keeps a busy machine from causing timeouts.
var unhurried = patterns.Options{TimeLimit: time.Minute}

func withOptions(tb testing.TB, opts patterns.Options, exprs ...string) *patterns.Matcher {
	file := &patterns.File{}
	for i, text := range exprs {
		file.Exprs = append(file.Exprs, patterns.Expr{Text: text, Line: i + 1})
	}
	m, err := patterns.New([]*patterns.File{file}, opts)
	require.NoError(tb, err)
	return m
}

// The last of these would match at once, if the others left it any time.
func TestTimeLimitIsForTheWholeLine(t *testing.T) {
	const quick = `from (?=1)__IP__`
	exprs := append(slices.Repeat([]string{slowExpr}, 100), quick)
	m := withOptions(t, patterns.Options{}, exprs...)
	assert.Empty(t, found(m, slowLine))
	assert.EqualValues(t, len(exprs), m.Stats().Timeouts)

	m = withOptions(t, patterns.Options{}, append(exprs, `from __IP__`)...)
	assert.Equal(t, "192.0.2.1", found(m, slowLine), "an expression without backtracking is always tried")

	m = withOptions(t, patterns.Options{TimeLimit: 2 * time.Second}, slowExpr, quick)
	assert.Equal(t, "192.0.2.1", found(m, slowLine), "one slow expression leaves time for the next")
}

// cancelling ends once it has been asked a number of times.
type cancelling struct {
	context.Context
	left int
}

func (c *cancelling) Done() <-chan struct{} { return make(chan struct{}) }

func (c *cancelling) Err() error {
	if c.left--; c.left < 0 {
		return context.Canceled
	}
	return nil
}

func TestScanStopsInsideALongLine(t *testing.T) {
	m := mustCompile(t, `(?:a*b*)*! __IP__`)
	line := []byte(strings.Repeat("ab", 100_000) + "! 192.0.2.1")
	assert.Len(t, slices.Collect(m.ScanContext(t.Context(), line)), 1)
	assert.Empty(t, slices.Collect(m.ScanContext(&cancelling{t.Context(), 10}, line)))
}

// BenchmarkSlowLine shows what a line takes under the default limit of 100 ms.
func BenchmarkSlowLine(b *testing.B) {
	run := func(name, line string, count int) {
		b.Run(name, func(b *testing.B) {
			m := withOptions(b, patterns.Options{}, slices.Repeat([]string{slowExpr}, count)...)
			for b.Loop() {
				countMatches(m, []byte(line))
			}
			require.NotZero(b, m.Stats().Timeouts)
		})
	}
	for _, count := range []int{1, 2, 10} {
		run(fmt.Sprint(count, " expressions"), slowLine, count)
	}
	run("folded", "Jan 31 10:00:00 host app[1]: message repeated 2 times: [ "+slowLine+"]", 1)
	run("1 MiB", strings.Replace(slowLine, "a", strings.Repeat("a", 1<<20), 1), 1)
	run("16 MiB", strings.Replace(slowLine, "a", strings.Repeat("a", 16<<20), 1), 1)
}
