package patterns

import (
	"sync"

	"github.com/nftward/nftward/patterns/internal/backtrack"
	"github.com/nftward/nftward/patterns/internal/linear"
	"github.com/nftward/nftward/patterns/internal/prefilter"
	"github.com/nftward/nftward/patterns/internal/syntax"
)

// An Expr is one expression of a [File].
type Expr struct {
	Text string
	Line int // in the file, from 1
}

// compiled is an expression ready to run.
type compiled struct {
	file *File
	expr *Expr

	// If the expression needs backtracking, linear is a looser form of it that
	// keeps most lines away from the slow engine.
	linear    *linear.Regexp
	backtrack *backtrack.Regexp
}

// A compiler collects the expressions of a Matcher.
type compiler struct {
	linear linear.Compiler
	exprs  []compiled
	clues  [][]prefilter.Clue // of each expression
}

func (c *compiler) add(file *File, expr *Expr) *syntax.Error {
	tree, bad := syntax.Parse(expr.Text)
	if bad != nil {
		return bad
	}
	e := compiled{file: file, expr: expr}
	if tree.NeedsBacktracking() {
		var err error
		if e.backtrack, err = backtrack.Compile(tree); err != nil {
			return &syntax.Error{Cause: err.Error(), Remedy: "simplify it"}
		}
		tree = tree.Relaxed()
	}
	e.linear = c.linear.Compile(tree)
	c.exprs, c.clues = append(c.exprs, e), append(c.clues, prefilter.Clues(tree))
	return nil
}

func lazyTrie(exprs []compiled) func() *linear.Trie {
	return sync.OnceValue(func() *linear.Trie {
		all := make([]*linear.Regexp, len(exprs))
		for i := range exprs {
			all[i] = exprs[i].linear
		}
		return linear.NewTrie(all)
	})
}
