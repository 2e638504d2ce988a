package linear

import (
	"slices"

	"github.com/nftward/nftward/patterns/internal/address"
	"github.com/nftward/nftward/patterns/internal/literal"
	"github.com/nftward/nftward/patterns/internal/syntax"
)

type op uint8

const (
	opMatch       op = iota
	opChar           // one character of set
	opSplit          // next, or failing that alt
	opAddress        // __IP__
	opBegin          // ^
	opEnd            // $
	opBoundary       // \b, with the word characters in set
	opNonBoundary    // \B

	// Only the chain has these.
	opText   // text
	opRun    // min to max characters of set, where giving some back cannot help
	opGreedy // the same, longest first
	opLazy   // the same, shortest first

	// Only a Capturing has these.
	opLineBegin // ^ at any line
	opLineEnd   // $ at any line
	opLastEnd   // $, also before a final newline
	opSpan      // opGreedy, where the run is often long
	opSave      // notes the position in slot
	opProgress  // next if the position has moved from that in slot, else alt
	opLook      // alt must match from min characters back; then next, from here
	opNotLook   // the same, but alt must not match
	opAtomic    // alt's first match, then next
	opBackref   // the text between slot and slot+1
	opIfSet     // next if the group at slot has matched, else alt
)

// An inst is one step of a program.
type inst struct {
	op op
	// varies means that a match from here depends on what was captured, or for
	// opSave that it captures such a thing.
	varies   bool
	undo     bool // a failure after it must put back an opSave's slot, or shorten an opGreedy of ASCII
	foldCase bool // opBackref
	slot     int32

	next, alt *inst
	set       *charSet
	min, max  int
	skips     *skips // for a Capturing's first of several splits in a row
	ahead     *inst  // for a Capturing's run: the opText after it, if only opSaves lie between
	text      literal.Text
	first     byteSet // what the line can hold where a match from here starts
	id        int     // its index in the program
}

type program struct {
	start *inst
	insts []*inst
	sets  charSets
	fuse  bool   // whether to join characters into texts and runs, for the chain
	slots *slots // nil unless it is a Capturing's
}

func compile(tree *syntax.Node, sets charSets, fuse bool) *program {
	p := &program{sets: sets, fuse: fuse}
	p.start = p.node(tree, p.add(inst{op: opMatch}))
	p.lookAhead()
	return p
}

func (p *program) add(in inst) *inst {
	in.id = len(p.insts)
	p.insts = append(p.insts, &in)
	return &in
}

// node returns the steps that match n and go on to next. Building from the end
// to the start leaves no jumps to patch.
func (p *program) node(n *syntax.Node, next *inst) *inst {
	switch n.Op {
	case syntax.Char:
		return p.add(inst{op: opChar, set: p.sets.intern(n.Class), next: next})
	case syntax.Address:
		return p.add(inst{op: opAddress, next: next})
	case syntax.Begin:
		return p.add(inst{op: [...]op{opBegin, opBegin, opLineBegin}[n.Anchor], next: next})
	case syntax.End:
		return p.add(inst{op: [...]op{opEnd, opLastEnd, opLineEnd}[n.Anchor], next: next})
	case syntax.Boundary:
		in := inst{op: opBoundary, set: p.sets.intern(n.Class), next: next}
		if n.Negate {
			in.op = opNonBoundary
		}
		return p.add(in)
	case syntax.Alternate:
		rest := p.node(n.Subs[len(n.Subs)-1], next)
		for _, sub := range slices.Backward(n.Subs[:len(n.Subs)-1]) {
			rest = p.add(inst{op: opSplit, next: p.node(sub, next), alt: rest})
		}
		return rest
	case syntax.Repeat:
		return p.repeat(n, next)
	case syntax.Concat, syntax.Capture:
		if p.slots == nil {
			return p.sequence(n.Sequence(), next)
		}
	}
	return p.capturingNode(n, next)
}

func (p *program) sequence(seq []*syntax.Node, next *inst) *inst {
	for len(seq) > 0 {
		start := len(seq)
		for p.fuse && start > 0 && isLiteral(seq[start-1]) {
			start--
		}
		if start < len(seq) {
			next = p.text(seq[start:], next)
		} else {
			start--
			next = p.node(seq[start], next)
		}
		seq = seq[:start]
	}
	return next
}

func isLiteral(n *syntax.Node) bool {
	_, _, ok := n.Literal()
	return ok
}

func (p *program) text(chars []*syntax.Node, next *inst) *inst {
	in := inst{op: opText, next: next, first: firstBytes(chars[0].Class)}
	for _, char := range chars {
		b, fold, _ := char.Literal()
		in.text.Append(b, fold)
	}
	return p.add(in)
}

func (p *program) repeat(n *syntax.Node, next *inst) *inst {
	body := n.Subs[0]
	if p.fuse && body.Op == syntax.Char {
		in := inst{op: opGreedy, set: p.sets.intern(body.Class), min: n.Min, max: n.Max, next: next}
		if n.Lazy {
			in.op = opLazy
		}
		return p.add(in)
	}
	// optional makes split a choice between one more turn and leaving.
	optional := func(split, then *inst) *inst {
		split.next, split.alt = p.turn(n, then, next), next
		if n.Lazy {
			split.next, split.alt = split.alt, split.next
		}
		return split
	}
	start := next
	if n.Max == syntax.Unbounded {
		loop := p.add(inst{op: opSplit})
		start = optional(loop, loop)
	}
	for range n.Max - n.Min {
		start = optional(p.add(inst{op: opSplit}), start)
	}
	for range n.Min {
		start = p.node(body, start)
	}
	return start
}

// lookAhead works out what each step can start with, so that an engine need
// not try, or remember, a choice that the next byte rules out.
func (p *program) lookAhead() {
	for changed := true; changed; {
		changed = false
		for _, in := range p.insts {
			first := in.starts()
			changed = changed || first != in.first
			in.first = first
		}
	}
	for _, in := range p.insts {
		if (in.op == opGreedy || in.op == opLazy) && (in.min == in.max || !in.set.first.overlaps(in.next.first)) {
			in.op = opRun
		}
	}
}

var (
	addressStarts = bytesOf(address.Starts)
	anything      = firstBytes(syntax.AnyChar).union(onlyEnd)
)

func (in *inst) starts() byteSet {
	switch in.op {
	case opMatch:
		return anything
	case opChar:
		return in.set.first
	case opText:
		return in.first
	case opAddress:
		return addressStarts
	case opEnd:
		return onlyEnd
	case opLineEnd, opLastEnd:
		return bytesOf("\n").union(onlyEnd)
	case opBackref:
		return anything
	case opAtomic:
		return in.alt.first
	case opSplit, opProgress, opIfSet:
		return in.next.first.union(in.alt.first)
	case opRun, opGreedy, opLazy:
		if in.min > 0 {
			return in.set.first
		}
		return in.set.first.union(in.next.first)
	default:
		return in.next.first
	}
}

// isDotStar reports whether a run can take all the rest of any line.
func (in *inst) isDotStar() bool { return in.set.any && in.max == syntax.Unbounded }

// holds reports whether a step that consumes nothing passes at pos.
func (in *inst) holds(line []byte, pos int) bool {
	switch in.op {
	case opBegin:
		return pos == 0
	case opEnd:
		return pos == len(line)
	case opLineBegin:
		return pos == 0 || line[pos-1] == '\n'
	case opLineEnd:
		return pos == len(line) || line[pos] == '\n'
	case opLastEnd:
		return pos == len(line) || pos == len(line)-1 && line[pos] == '\n'
	default:
		return (in.set.endsAt(line, pos) != (in.set.widthAt(line, pos) > 0)) == (in.op == opBoundary)
	}
}
