package linear

import (
	"slices"

	"github.com/nftward/nftward/patterns/internal/address"
	"github.com/nftward/nftward/patterns/internal/syntax"
)

const (
	// MaxTrieLine is the length of the longest line for [Machine.Narrow], whose
	// memory grows with the line times the depth of the trie.
	MaxTrieLine = 8 << 10
	maxDepth    = 256
	maxPaths    = 8   // of one expression
	maxCount    = 128 // a longer bounded run is taken as unbounded, which is cheaper
)

// A Trie rules out most of a list of expressions in one walk, by trying the
// steps that they start with only once. It may keep one that does not match,
// and never drops one that does.
type Trie struct {
	step     step
	exprs    []int // that may match if the walk gets here
	children []Trie
}

// A step is opRun, opAddress, opBegin or opEnd. Here a run may end at any of its lengths.
type step struct {
	op       op
	set      *charSet
	min, max int
}

// A path is one way through an expression.
type path struct {
	expr  int
	steps []step
}

// NewTrie returns the Trie of some expressions, which it numbers from 0.
func NewTrie(exprs []*Regexp) *Trie {
	b := pathBuilder{charSets{}}
	var paths []path
	for i, re := range exprs {
		for _, steps := range b.extend([][]step{nil}, re.tree) {
			paths = append(paths, path{i, steps})
		}
	}
	t := &Trie{}
	t.grow(paths, 0)
	return t
}

// grow adds what follows the first depth steps of paths, which are equal.
func (t *Trie) grow(paths []path, depth int) {
	byStep := map[step][]path{}
	for _, p := range paths {
		// The engines are quicker at a path that is shared with no other.
		if depth == len(p.steps) || depth == maxDepth || len(paths) == 1 {
			t.exprs = append(t.exprs, p.expr)
			continue
		}
		next := p.steps[depth]
		if byStep[next] == nil {
			t.children = append(t.children, Trie{step: next})
		}
		byStep[next] = append(byStep[next], p)
	}
	for i := range t.children {
		t.children[i].grow(byStep[t.children[i].step], depth+1)
	}
}

type pathBuilder struct{ sets charSets }

// extend appends n to each of paths. What it cannot spell out, it takes as ".*".
func (b pathBuilder) extend(paths [][]step, n *syntax.Node) [][]step {
	switch n.Op {
	case syntax.Concat, syntax.Capture:
		for _, sub := range n.Subs {
			paths = b.extend(paths, sub)
		}
		return paths
	case syntax.Boundary:
		return paths
	case syntax.Char:
		return appendStep(paths, b.run(n.Class, 1, 1))
	case syntax.Address:
		return appendStep(paths, step{op: opAddress})
	case syntax.Begin:
		return appendStep(paths, step{op: opBegin})
	case syntax.End:
		return appendStep(paths, step{op: opEnd})
	case syntax.Alternate:
		return b.branch(paths, n.Subs)
	}
	switch body := n.Subs[0]; {
	case body.Op == syntax.Char:
		return appendStep(paths, b.run(body.Class, n.Min, n.Max))
	case n.Min == 0 && n.Max == 1:
		return b.branch(paths, []*syntax.Node{body, {Op: syntax.Concat}})
	case n.Min > 0:
		paths = b.extend(paths, body)
	}
	return b.anything(paths)
}

func (b pathBuilder) branch(paths [][]step, branches []*syntax.Node) [][]step {
	var all [][]step
	for _, branch := range branches {
		copies := make([][]step, len(paths))
		for i, p := range paths {
			copies[i] = slices.Clip(p)
		}
		if all = append(all, b.extend(copies, branch)...); len(all) > maxPaths {
			return b.anything(paths)
		}
	}
	return all
}

func (b pathBuilder) anything(paths [][]step) [][]step {
	return appendStep(paths, b.run(syntax.AnyChar, 0, syntax.Unbounded))
}

func (b pathBuilder) run(class syntax.Class, least, most int) step {
	if most > maxCount {
		most = syntax.Unbounded
	}
	return step{opRun, b.sets.intern(class), least, most}
}

func appendStep(paths [][]step, s step) [][]step {
	for i, p := range paths {
		if len(p) < maxDepth {
			paths[i] = append(p, s)
		}
	}
	return paths
}

// Narrow returns those of the candidates that may match line. Both lists are in
// ascending order, and the result is valid until the next call.
func (m *Machine) Narrow(t *Trie, line []byte, candidates []int) []int {
	w := &m.walker
	w.line, w.places, w.reached = line, append(w.places[:0], 0), w.reached[:0]
	w.visit(t, 0)
	slices.Sort(w.reached)
	return slices.DeleteFunc(slices.Compact(w.reached), func(expr int) bool {
		_, found := slices.BinarySearch(candidates, expr)
		return !found
	})
}

// A walker follows a Trie with all the places in the line that each step can
// end at. These may include places inside a character, which lose no match.
type walker struct {
	line     []byte
	places   []int // an ascending list for each step of the present path
	reached  []int
	readings address.Readings
}

// visit goes on from t, whose step ends at w.places[from:].
func (w *walker) visit(t *Trie, from int) {
	w.reached = append(w.reached, t.exprs...)
	end := len(w.places)
	for i := range t.children {
		child := &t.children[i]
		w.advance(&child.step, w.places[from:end])
		if len(w.places) > end {
			w.visit(child, end)
			w.places = w.places[:end]
		}
	}
}

// advance appends the places at which s can end.
func (w *walker) advance(s *step, starts []int) {
	switch s.op {
	case opBegin:
		if starts[0] == 0 {
			w.places = append(w.places, 0)
		}
	case opEnd:
		if starts[len(starts)-1] == len(w.line) {
			w.places = append(w.places, len(w.line))
		}
	case opAddress:
		first := len(w.places)
		for _, pos := range starts {
			for _, r := range w.readings[:w.readings.Read(w.line, pos)] {
				w.places = append(w.places, r.End)
			}
		}
		slices.Sort(w.places[first:])
	default:
		w.advanceRun(s, starts)
	}
}

func (w *walker) advanceRun(s *step, starts []int) {
	last := -1 // the highest place so far
	for _, pos := range starts {
		// From inside an unbounded run, there is no new place to reach.
		if s.max == syntax.Unbounded && pos <= last || s.min > 0 && !s.set.first.admits(w.line, pos) {
			continue
		}
		lo, count := s.set.span(w.line, pos, s.min)
		if count < s.min {
			continue
		}
		hi := lo
		if s.max != s.min {
			hi, _ = s.set.span(w.line, pos, s.max)
		}
		for place := max(lo, last+1); place <= hi; place++ {
			w.places = append(w.places, place)
		}
		last = max(last, hi)
	}
}
