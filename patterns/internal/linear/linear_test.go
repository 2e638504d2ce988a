package linear

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/patterns/internal/exprgen"
	"github.com/nftward/nftward/patterns/internal/syntax"
)

func mustCompile(t *testing.T, c *Compiler, expr string) *Regexp {
	t.Helper()
	tree, err := syntax.Parse(expr)
	require.Nil(t, err, expr)
	return c.Compile(tree)
}

func TestChainAgreesWithNFA(t *testing.T) {
	var m Machine
	var c Compiler // one for all, so that the chains share their endings
	matches := 0
	for seed := range uint64(3000) {
		g := exprgen.Generator{Rand: rand.New(rand.NewPCG(seed, 1))}
		expr := g.Expr()
		re := mustCompile(t, &c, expr.Text)
		for range 10 {
			line := g.Line(expr)
			wantAddr, want := m.nfa.find(re.nfa(), line, m.Cancelled)
			got, finished := m.chain.find(re.chain, line)
			if finished && (got != want || got && m.chain.addr() != wantAddr) {
				t.Fatalf("%s on %q: the chain says %v %v, the NFA %v %v", expr.Text, line, got, m.chain.addr(), want, wantAddr)
			}
			if finished && got {
				matches++
			}
		}
	}
	assert.Greater(t, matches, 10_000)
}

func TestTrieKeepsEveryMatch(t *testing.T) {
	var m Machine
	matches, kept, tried := 0, 0, 0
	for seed := range uint64(100) {
		g := exprgen.Generator{Rand: rand.New(rand.NewPCG(seed, 3))}
		var c Compiler
		var exprs []*Regexp
		var lines [][]byte
		var all []int
		for range 15 {
			expr := g.Expr()
			for range 2 { // twice, so that the trie holds all of it
				all, exprs = append(all, len(all)), append(exprs, mustCompile(t, &c, expr.Text))
				lines = append(lines, g.Line(expr), g.Line(expr))
			}
		}
		trie := NewTrie(exprs)
		for _, line := range lines {
			left := slices.Clone(m.Narrow(trie, line, all))
			kept, tried = kept+len(left), tried+len(all)
			for i, re := range exprs {
				if _, matched := m.Find(re, line); matched {
					matches++
					require.True(t, slices.Contains(left, i), "seed %d, expression %d, on %q", seed, i, line)
				}
			}
		}
	}
	assert.Greater(t, matches, 5000)
	assert.Less(t, kept-matches, (tried-matches)/10, "it rules out nearly all that do not match")
}

func TestChainFinishesRealLinesAndLeavesCraftedOnes(t *testing.T) {
	re := mustCompile(t, new(Compiler), `Failed \S+ for .* from __IP__ port \d+ ssh2$`)
	const line = "Failed password for root from 192.0.2.1 port 22 ssh2"
	var c chain
	matched, finished := c.find(re.chain, []byte(line))
	assert.True(t, matched && finished)

	crafted := bytes.Repeat([]byte(line+"!"), 1000)
	_, finished = c.find(re.chain, crafted)
	assert.False(t, finished)
	assert.Greater(t, c.fuel, -len(crafted), "it stops within one pass over the line")
}
