package linear

import (
	"bytes"
	"math"
	"unicode/utf8"

	"github.com/nftward/nftward/patterns/internal/syntax"
)

// Limits on the marked walk. They keep its cost in proportion to the text, and to a few seconds at most.
const (
	markedFuel        = 1_000_000
	markedFuelPerByte = 1000
	maxMarkedFuel     = 200_000_000
	maxFrames         = 1 << 20
)

// An Outcome is the result of a search.
type Outcome uint8

// The outcomes.
const (
	NoMatch Outcome = iota
	Match
	// Undecided means that the search ran out of fuel, and the expression matches
	// if its look-arounds and references are ignored. The groups are of that match.
	Undecided
	// TooLong means that the search ran out of fuel with no answer at all.
	TooLong
)

// A Searcher is working memory for one goroutine. The zero value is ready.
type Searcher struct {
	text   []byte
	slots  []int
	frames []frame
	fuel   int
	marks  marks
	// unmarked is how many frames there may be before a split must go through mark: all or none.
	unmarked int
}

// A frame is a way to go on after a failure, or a slot to put back on the way.
type frame struct {
	in       *inst
	pos, end int
	kind     frameKind
}

type frameKind uint8

const (
	resume  frameKind = iota // in, from pos
	restore                  // the slot of in, to pos
	shorter                  // the run in, which may end from end down to pos
	longer                   // the run in, which has reached pos with end characters
)

// Search looks for the leftmost match of re in text.
func (s *Searcher) Search(re *Capturing, text []byte) Outcome {
	s.text, s.unmarked = text, maxFrames
	fuel := fuelPerLine + fuelPerByte*min(len(text), math.MaxInt/(4*fuelPerByte))
	if outcome := s.attempt(re.quick, fuel+len(re.quick.insts)); outcome != TooLong {
		return outcome
	}
	defer s.release()
	if re.superset == nil {
		return s.attemptMarked(re.marked(), maxMarkedFuel)
	}
	if outcome := s.attemptMarked(re.superset(), maxMarkedFuel); outcome != Match {
		return outcome
	}
	loose := append([]int(nil), s.slots...)
	fuel = markedFuel + markedFuelPerByte*min(len(text), maxMarkedFuel/markedFuelPerByte/2)
	if outcome := s.attemptMarked(re.marked(), fuel); outcome != TooLong {
		return outcome
	}
	s.slots = loose
	return Undecided
}

// Group returns where the ith of the reported groups matched. It is false if it did not.
func (s *Searcher) Group(i int) (start, end int, ok bool) {
	start, end = s.slots[2*i], s.slots[2*i+1]
	return start, end, end >= 0 && start <= end
}

func (s *Searcher) attemptMarked(p *program, fuel int) Outcome {
	if s.unmarked = 0; !s.marks.reset(len(p.insts), len(s.text)+1) {
		return TooLong
	}
	return s.attempt(p, fuel)
}

func (s *Searcher) attempt(p *program, fuel int) Outcome {
	if cap(s.slots) < int(p.slots.count) {
		s.slots = make([]int, p.slots.count)
	}
	s.slots, s.frames, s.fuel = s.slots[:p.slots.count], s.frames[:0], fuel
	for i := range s.slots {
		s.slots[i] = failed
	}
	switch end := s.walk(p.start, 0); {
	case s.fuel < 0:
		return TooLong
	case end == failed:
		return NoMatch
	}
	return Match
}

// release frees what a crafted text has made large.
func (s *Searcher) release() { s.marks, s.frames = marks{}, nil }

// walk returns the end of the first match of the steps from in, or failed. After a
// match the frames that it pushed are still there.
func (s *Searcher) walk(in *inst, pos int) int {
	for base := len(s.frames); in != nil; in, pos = s.goBack(base) {
		if end := s.advance(in, pos); end != failed {
			return end
		}
	}
	return failed
}

// advance takes the preferred way at each step, up to the match or the first failure.
//
//nolint:gocognit // a call for each of these steps would cost more than the step
func (s *Searcher) advance(in *inst, pos int) int {
	for text := s.text; pos != failed; {
		next := in.next
		switch in.op {
		case opMatch:
			return pos
		case opText:
			if !in.text.ShortAt(text, pos) && !in.text.At(text, pos) {
				return failed
			}
			pos += in.text.Len()
		case opChar:
			width := in.set.widthAt(text, pos)
			if width == 0 {
				return failed
			}
			pos += width
		case opSave:
			if in.undo {
				s.frames = append(s.frames, frame{in: in, pos: s.slots[in.slot], kind: restore})
			}
			s.save(in, pos)
		case opSplit:
			switch {
			case !next.first.admits(text, pos):
				if next = in.alt; in.skips != nil && pos < len(text) {
					next = in.skips.to[in.skips.by[text[pos]]]
				}
			case len(s.frames) >= s.unmarked && !s.mark(in, pos):
				return failed
			case in.alt.first.admits(text, pos):
				s.frames = append(s.frames, frame{in: in.alt, pos: pos})
			}
		case opRun, opGreedy:
			// Most runs are ASCII to their end, and a call would cost more than they do.
			within := text
			if uint(in.max) < uint(len(text)-pos) {
				within = text[:pos+in.max]
			}
			end := in.set.asciiEnd(within, pos)
			switch s.fuel -= end - pos; {
			case isMultibyte(within, end):
				end = s.greedy(in, pos)
			case end-pos < in.min:
				return failed
			case in.undo && end-pos > in.min:
				s.frames = append(s.frames, frame{in: in, pos: pos + in.min, end: end - 1, kind: shorter})
			}
			pos = end
		case opBegin, opLastEnd:
			if !in.holds(text, pos) {
				return failed
			}
		case opSpan:
			pos = s.greedy(in, pos)
		case opLazy:
			if pos = s.run(in, pos, in.min); pos != failed {
				pos = s.lazy(in, pos, in.min)
			}
		default:
			next, pos = s.rareStep(in, pos)
		}
		in = next
	}
	return failed
}

func (s *Searcher) rareStep(in *inst, pos int) (*inst, int) {
	if s.fuel--; s.fuel < 0 {
		return nil, failed
	}
	switch in.op {
	case opProgress:
		if s.slots[in.slot] == pos {
			return in.alt, pos
		}
	case opIfSet:
		if s.slots[in.slot+1] == failed {
			return in.alt, pos
		}
	case opBackref:
		return in.next, s.backref(in, pos)
	case opAtomic:
		return in.next, s.firstMatch(in.alt, pos, true)
	case opLook, opNotLook:
		if s.look(in, pos) != (in.op == opLook) {
			return nil, failed
		}
	default:
		if !in.holds(s.text, pos) {
			return nil, failed
		}
	}
	return in.next, pos
}

// goBack returns the next way to try, or nil if there is none above base.
func (s *Searcher) goBack(base int) (*inst, int) {
	for len(s.frames) > base && s.fuel >= 0 {
		f := s.frames[len(s.frames)-1]
		s.frames = s.frames[:len(s.frames)-1]
		s.fuel -= 4
		pos := failed
		switch f.kind {
		case resume:
			return f.in, f.pos
		case restore:
			s.save(f.in, f.pos)
		case shorter:
			pos = s.longest(f.in, f.pos, f.end)
		case longer:
			if width := f.in.set.widthAt(s.text, f.pos); width > 0 {
				pos = s.lazy(f.in, f.pos+width, f.end+1)
			}
		}
		if pos != failed {
			return f.in.next, pos
		}
	}
	return nil, failed
}

func (s *Searcher) save(in *inst, pos int) {
	s.slots[in.slot] = pos
	if in.varies {
		s.marks.forgetVarying()
	}
}

// mark is false if a split is marked already, or the fuel is gone.
func (s *Searcher) mark(split *inst, pos int) bool {
	if s.fuel--; len(s.frames) >= maxFrames {
		s.fuel = -1
	}
	return s.fuel >= 0 && s.marks.add(split, pos)
}

func (s *Searcher) look(in *inst, pos int) bool {
	for range in.min {
		_, width := utf8.DecodeLastRune(s.text[:pos])
		if width == 0 {
			return false
		}
		pos -= width
	}
	return in.alt.first.admits(s.text, pos) && s.firstMatch(in.alt, pos, in.op == opLook) != failed
}

// firstMatch walks a part of the expression, and leaves no way back into it.
func (s *Searcher) firstMatch(in *inst, pos int, keepGroups bool) int {
	base, marked := len(s.frames), s.marks.enter()
	end := s.walk(in, pos)
	s.marks.leave(marked, end != failed)
	kept := s.frames[:base]
	if keepGroups {
		for _, f := range s.frames[base:] {
			if f.kind == restore {
				kept = append(kept, f)
			}
		}
	} else {
		for i := len(s.frames) - 1; i >= base; i-- {
			if f := s.frames[i]; f.kind == restore {
				s.save(f.in, f.pos)
			}
		}
	}
	s.frames = kept
	return end
}

func (s *Searcher) backref(in *inst, pos int) int {
	start, end := s.slots[in.slot], s.slots[in.slot+1]
	if end == failed || start > end || end-start > len(s.text)-pos {
		return failed
	}
	s.fuel -= (end - start) / 16
	want, got := s.text[start:end], s.text[pos:pos+end-start]
	if !bytes.Equal(want, got) && (!in.foldCase || !bytes.EqualFold(want, got)) {
		return failed
	}
	return pos + len(got)
}

// run returns the end of up to most characters of a run, or failed if they are too few.
func (s *Searcher) run(in *inst, pos, most int) int {
	within := s.text
	if uint(most) < uint(len(within)-pos) {
		within = within[:pos+most]
	}
	end := in.set.asciiEnd(within, pos)
	count := end - pos
	if isMultibyte(within, end) {
		end, count = in.set.span(s.text, pos, most)
	}
	if s.fuel -= count; count < in.min {
		return failed
	}
	return end
}

// greedy returns the longest end of a run at which the next step might match.
func (s *Searcher) greedy(run *inst, pos int) int {
	lo := pos
	if run.min > 0 {
		if lo = s.run(run, pos, run.min); lo == failed {
			return failed
		}
	}
	hi := len(s.text)
	switch {
	case run.op != opSpan:
		hi = s.run(run, pos, run.max)
	case !run.set.any:
		if n := bytes.IndexByte(s.text[lo:], byte(run.set.allBut)); n >= 0 {
			hi = lo + n
		}
		s.fuel -= (hi - lo) / 16
	}
	return s.longest(run, lo, hi)
}

// longest is greedy for the ends from hi down to lo. It leaves a frame for the rest.
func (s *Searcher) longest(run *inst, lo, hi int) int {
	at := hi
	if run.ahead != nil {
		if !run.ahead.text.ShortAt(s.text, hi) {
			at = run.ahead.text.LastIndex(s.text, lo, hi)
		}
		s.fuel -= (hi - max(at, lo)) / 4
	} else {
		for at >= lo && !run.next.first.admits(s.text, at) {
			at = s.before(at)
		}
		s.fuel -= hi - at
	}
	if at < lo {
		return failed
	}
	if at > lo {
		s.frames = append(s.frames, frame{in: run, pos: lo, end: s.before(at), kind: shorter})
	}
	return at
}

// before returns the start of the character before pos, or -1.
func (s *Searcher) before(pos int) int {
	if pos == 0 || s.text[pos-1] < utf8.RuneSelf {
		return pos - 1
	}
	_, width := utf8.DecodeLastRune(s.text[:pos])
	return pos - width
}

// lazy returns the first end of a run, from pos on, at which the next step might
// match. The run has count characters at pos. It leaves a frame for the rest.
func (s *Searcher) lazy(run *inst, pos, count int) int {
	from := pos
	if run.ahead != nil && run.max == syntax.Unbounded && (run.set.any || run.set.allBut >= 0) {
		if pos = run.ahead.text.Index(s.text, pos); pos < 0 {
			s.fuel -= (len(s.text) - from) / 4
			return failed
		}
		if s.fuel -= (pos - from) / 4; !run.set.any && bytes.IndexByte(s.text[from:pos], byte(run.set.allBut)) >= 0 {
			return failed
		}
	}
	for ; !run.next.first.admits(s.text, pos); count++ {
		width := run.set.widthAt(s.text, pos)
		if s.fuel--; width == 0 || count == run.max {
			return failed
		}
		pos += width
	}
	if count != run.max {
		s.frames = append(s.frames, frame{in: run, pos: pos, end: count, kind: longer})
	}
	return pos
}
