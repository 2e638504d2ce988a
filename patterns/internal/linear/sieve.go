package linear

import (
	"encoding/binary"
	"slices"
	"unicode/utf8"

	"github.com/nftward/nftward/patterns/internal/syntax"
)

// A Sieve stops making states when it has used its credit, which text earns it back.
// So expressions with too many states, or crafted texts, cost little more than no sieve.
const (
	maxStates     = 2048
	maxCredit     = 1 << 20 // steps visited
	creditPerByte = 2
)

// A Sieve tells in one pass over a text which of several expressions might match it.
// It is an automaton for their supersets, whose states are made as texts need them.
// It is not safe for concurrent use.
type Sieve struct {
	steps  []sieveStep // those of all the expressions
	starts []int32
	all    []int

	table  []int32 // for each state, the row of the next state by ASCII byte, or one of the marks below
	states []sieveState
	known  map[string]int32
	credit int
	// For each expression, the texts in a row that have stayed its candidates once it was the only one.
	passed []uint8

	seen  []uint32 // for each step, the round in which it was last reached
	round uint32
}

// Marks in the table. A row is never 0, since nothing leads back to the first state.
const (
	unknownRow = 0
	lastRow    = -1 // and below: the state -1-n, from which no expression goes on
	rowSize    = utf8.RuneSelf
	lastOne    = 1 // added to a row: this byte leaves one expression
)

// The rest of a text is not read for an expression that has passed so often, until it has
// been trusted for a while. That only adds a candidate, which it mostly is anyway.
const trustFrom, trustUntil = 16, 128

type sieveStep struct {
	*inst
	base int32 // the index of its program's first step
	expr int
}

type sieveState struct {
	threads []int32
	matched []int
	open    []int // those that have matched, or still have a thread
	atEnd   []int // those that match if the text ends here
}

// NewSieve returns the Sieve for trees without an address.
func NewSieve(trees []*syntax.Node) *Sieve {
	s := &Sieve{credit: maxCredit}
	sets := charSets{}
	for expr, tree := range trees {
		p, base := compile(searching(tree.Relaxed()), sets, false), int32(len(s.steps))
		for _, in := range p.insts {
			s.steps = append(s.steps, sieveStep{in, base, expr})
		}
		s.starts, s.all = append(s.starts, base+int32(p.start.id)), append(s.all, expr)
	}
	s.seen = make([]uint32, len(s.steps))
	s.passed = make([]uint8, len(trees))
	s.reset()
	return s
}

func (s *Sieve) reset() {
	s.table, s.known = make([]int32, rowSize), map[string]int32{}
	s.states = []sieveState{{threads: s.starts, open: s.all, atEnd: s.all}}
}

// Candidates returns the indexes, in order, of the expressions that might match. The list must not be changed.
func (s *Sieve) Candidates(text []byte) []int {
	if len(s.states) >= maxStates && s.credit > maxCredit/2 {
		s.reset()
	}
	s.credit = min(s.credit+creditPerByte*min(len(text), maxCredit), maxCredit)
	row, read, ended := s.read(0, text)
	if row&lastOne == 0 {
		return ended
	}
	row -= lastOne
	open := s.states[row/rowSize].open
	passed := &s.passed[open[0]]
	if *passed++; *passed == trustUntil {
		*passed = trustFrom
	}
	if *passed > trustFrom {
		return open
	}
	if _, _, ended = s.read(row, text[read:]); len(ended) == 0 {
		*passed = 0
	}
	return ended
}

// read goes on from a row until it has the candidates, or has come to a row with lastOne.
func (s *Sieve) read(row int32, text []byte) (_ int32, read int, candidates []int) {
	table := s.table
	for i, b := range text {
		if b >= rowSize {
			return 0, 0, s.states[row/rowSize].open
		}
		next := table[row+int32(b)]
		if next <= unknownRow || next&lastOne != 0 {
			if next == unknownRow {
				if s.credit < 0 || len(s.states) >= maxStates {
					return 0, 0, s.states[row/rowSize].open
				}
				next = s.makeNext(row/rowSize, b)
				table = s.table
				table[row+int32(b)] = next
			}
			if next <= lastRow {
				return 0, 0, s.states[lastRow-next].open
			}
			if next&lastOne != 0 {
				return next, i + 1, nil
			}
		}
		row = next
	}
	return 0, 0, s.states[row/rowSize].atEnd
}

// step returns the threads and matches after one byte, or after the end if text is empty.
func (s *Sieve) step(from *sieveState, text []byte, atStart bool) (threads []int32, matched []int) {
	s.round++
	matched = slices.Clone(from.matched)
	for stack := slices.Clone(from.threads); len(stack) > 0; s.credit-- {
		i := stack[len(stack)-1]
		stack = stack[:len(stack)-1]
		step := s.steps[i]
		if s.seen[i] == s.round || !step.first.admits(text, 0) || step.op == opBegin && !atStart {
			continue
		}
		switch s.seen[i] = s.round; step.op {
		case opMatch:
			matched = append(matched, step.expr)
		case opChar:
			threads = append(threads, step.base+int32(step.next.id))
		case opSplit:
			stack = append(stack, step.base+int32(step.next.id), step.base+int32(step.alt.id))
		default:
			stack = append(stack, step.base+int32(step.next.id))
		}
	}
	threads = slices.DeleteFunc(threads, func(i int32) bool { return slices.Contains(matched, s.steps[i].expr) })
	slices.Sort(threads)
	slices.Sort(matched)
	return slices.Compact(threads), matched
}

// makeNext returns what the table has for a state and a byte.
func (s *Sieve) makeNext(from int32, b byte) int32 {
	next := s.findNext(from, b)
	if next > 0 && len(s.states[next/rowSize].open) == 1 && (from == 0 || len(s.states[from].open) > 1) {
		next += lastOne
	}
	return next
}

func (s *Sieve) findNext(from int32, b byte) int32 {
	var state sieveState
	state.threads, state.matched = s.step(&s.states[from], []byte{b}, from == 0)
	var key []byte
	for _, i := range state.threads {
		key = binary.AppendVarint(key, int64(i))
	}
	for _, expr := range state.matched {
		key = binary.AppendVarint(key, -1-int64(expr))
	}
	if next, known := s.known[string(key)]; known {
		return next
	}
	state.open = slices.Clone(state.matched)
	for _, i := range state.threads {
		state.open = append(state.open, s.steps[i].expr)
	}
	slices.Sort(state.open)
	state.open = slices.Clone(slices.Compact(state.open))
	_, state.atEnd = s.step(&state, nil, false)

	next := int32(len(s.states)) * rowSize
	if len(state.threads) == 0 {
		next = lastRow - int32(len(s.states))
	}
	s.states, s.table, s.known[string(key)] = append(s.states, state), append(s.table, make([]int32, rowSize)...), next
	return next
}
