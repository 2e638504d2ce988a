package patterns_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/internal/backtrack"
	"github.com/nftward/nftward/patterns/internal/exprgen"
	"github.com/nftward/nftward/patterns/internal/syntax"
)

// slowScan tries every expression on every line with the backtracking library,
// which shares only the parser with the fast paths.
func slowScan(t *testing.T, exprs []string, lines []byte) (matches []string, finished bool) {
	var all []*backtrack.Regexp
	for _, expr := range exprs {
		tree, bad := syntax.Parse(expr)
		require.Nil(t, bad, expr)
		re, err := backtrack.Compile(tree)
		require.NoError(t, err, expr)
		all = append(all, re)
	}
	for line := range bytes.Lines(lines) {
		line = bytes.Trim(line, " \t\n\v\f\r")
		for i, re := range all {
			addr, finished := re.Find(line, 100*time.Millisecond)
			if !finished {
				return nil, false
			}
			if addr.IsValid() {
				matches = append(matches, fmt.Sprintf("%d %s %q", i+1, addr, line))
				break
			}
		}
	}
	return matches, true
}

func fastScan(m *patterns.Matcher, lines []byte) (matches []string) {
	for match := range m.Scan(lines) {
		matches = append(matches, fmt.Sprintf("%d %s %q", match.Expr.Line, match.Addr, match.Line))
	}
	return matches
}

func TestFastPathsAgreeWithTheSlowOne(t *testing.T) {
	lineCount, matchCount := 0, 0
	for seed := range uint64(200) {
		g := exprgen.Generator{Rand: rand.New(rand.NewPCG(seed, 0)), Backtracking: seed%4 == 0}
		var exprs []string
		var lines []byte
		for range []int{1, 1, 1, 2, 2, 3, 3, 10}[g.Rand.IntN(8)] {
			expr := g.Expr()
			exprs = append(exprs, expr.Text)
			for range 12 {
				lines = append(append(lines, g.Line(expr)...), '\n')
			}
		}
		lines = lines[:len(lines)-g.Rand.IntN(2)]
		if want, finished := slowScan(t, exprs, lines); finished {
			require.Equal(t, want, fastScan(withOptions(t, unhurried, exprs...), lines), "seed %d: %q", seed, exprs)
			lineCount += bytes.Count(lines, []byte("\n"))
			matchCount += len(want)
		}
	}
	require.InDelta(t, 0.5, float64(matchCount)/float64(lineCount), 0.3, "the share of lines that match")
}

func FuzzCompile(f *testing.F) {
	f.Add(sshdExpr, failure("192.0.2.1"))
	f.Add(`(?x)^(?P<a>[^\W\d]{1,3}?|\x41)\b (?=.)__IP__:\d+(?(a)$)`, "ab::1:22")
	f.Add(`(?:get|post) /é?.*?\[__IP__\]`, "GET /\xff[fe80::1%eth0]\n")
	f.Fuzz(func(t *testing.T, expr, lines string) {
		m, err := patterns.Compile(expr)
		if err != nil {
			return
		}
		got := fastScan(m, []byte(lines))
		tree, _ := syntax.Parse(expr)
		// Engines differ on when to leave a loop that has matched nothing.
		loose := tree.Any(func(n *syntax.Node) bool { return n.Op == syntax.Repeat && n.Max != 1 && n.Subs[0].MatchesEmpty() })
		if loose || m.Stats().Timeouts > 0 || strings.Contains(lines, "message repeated") {
			return
		}
		if want, finished := slowScan(t, []string{expr}, []byte(lines)); finished {
			require.Equal(t, want, got)
		}
	})
}
