// Package linear runs the expressions that need no backtracking library, in
// time linear in the length of the line.
//
// It has two engines. The chain walks an expression as a sequence of texts and
// runs of characters, and goes back to try other choices. That is very fast on
// real lines, but a crafted one could keep it busy for long, so it gets fuel in
// proportion to the line. When that runs out, the NFA, which is slower but
// never goes back, gives the answer.
//
// A [Capturing] is built from the same steps. It reports groups and takes any
// expression, and stays linear for all but back-references and some look-aheads.
// A [Sieve] spares it most of the texts that cannot match.
package linear

import (
	"context"
	"net/netip"
	"sync"

	"github.com/nftward/nftward/patterns/internal/syntax"
)

// A Regexp is a compiled expression. It is safe for concurrent use.
type Regexp struct {
	tree  *syntax.Node    // matches from the start of the line
	chain *inst           // nil if only the NFA can run the expression
	nfa   func() *program // large and rarely needed, so compiled on first use
}

// A Compiler makes Regexps that share memory. The zero value is ready.
type Compiler struct {
	sets    charSets
	endings endings
}

// Compile returns the Regexp for a tree that does not need backtracking.
func (c *Compiler) Compile(tree *syntax.Node) *Regexp {
	if c.sets == nil {
		c.sets, c.endings = charSets{}, endings{}
	}
	tree = unanchored(tree)
	re := &Regexp{tree: tree, nfa: sync.OnceValue(func() *program { return compile(tree, charSets{}, false) })}
	if !tree.Any(loopsOnEmpty) {
		re.chain = c.endings.share(compile(tree, c.sets, true))
	}
	return re
}

// loopsOnEmpty reports whether the chain could go round n without moving on.
func loopsOnEmpty(n *syntax.Node) bool {
	return n.Op == syntax.Repeat && n.Max == syntax.Unbounded && n.Subs[0].MatchesEmpty()
}

// unanchored returns an expression that matches at the start of a line
// whenever tree matches anywhere in it.
func unanchored(tree *syntax.Node) *syntax.Node {
	if seq := tree.Sequence(); len(seq) > 0 && (seq[0].Op == syntax.Begin || isDotStar(seq[0])) {
		return tree
	}
	return afterAnything(tree)
}

func afterAnything(tree *syntax.Node) *syntax.Node {
	dot := &syntax.Node{Op: syntax.Char, Class: syntax.AnyChar}
	skip := &syntax.Node{Op: syntax.Repeat, Subs: []*syntax.Node{dot}, Max: syntax.Unbounded, Lazy: true}
	return &syntax.Node{Op: syntax.Concat, Subs: []*syntax.Node{skip, tree}}
}

func isDotStar(n *syntax.Node) bool {
	return n.Op == syntax.Repeat && n.Max == syntax.Unbounded && n.Subs[0].Op == syntax.Char && n.Subs[0].Class.IsAny()
}

// A Machine is working memory for one goroutine. The zero value is ready.
type Machine struct {
	// Context, if not nil, makes a slow Find give up when it ends.
	Context context.Context

	chain  chain
	nfa    nfa
	walker walker
}

// Cancelled reports whether the Context has ended.
func (m *Machine) Cancelled() bool { return m.Context != nil && m.Context.Err() != nil }

// Find returns the address in the leftmost match of re in line.
func (m *Machine) Find(re *Regexp, line []byte) (addr netip.Addr, matched bool) {
	if re.chain != nil {
		if matched, finished := m.chain.find(re.chain, line); finished {
			return m.chain.addr(), matched
		}
	}
	return m.nfa.find(re.nfa(), line, m.Cancelled)
}
