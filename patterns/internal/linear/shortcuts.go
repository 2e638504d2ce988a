package linear

import "github.com/nftward/nftward/patterns/internal/syntax"

// addShortcuts speeds up the quick walk of a Capturing. They change no answer.
func (p *program) addShortcuts() {
	for _, in := range p.insts {
		switch {
		case in.op == opSplit && in.alt.op == opSplit && in.alt.alt.op == opSplit:
			in.skips = newSkips(in)
		case in.op == opGreedy && in.max == syntax.Unbounded && (in.set.any || in.set.allBut >= 0):
			in.op = opSpan
		case in.op == opGreedy:
			in.undo = in.set.first.overlapsInASCII(in.next.first)
		}
		next := in.next
		for next != nil && next.op == opSave {
			next = next.next
		}
		if next != nil && next.op == opText {
			in.ahead = next
		}
	}
}

// skips lead past the splits in a row whose first way a byte rules out.
type skips struct {
	by [256]uint8
	to []*inst
}

func newSkips(in *inst) *skips {
	const most = 32
	s := &skips{to: []*inst{in}}
	for ; in.op == opSplit && len(s.to) < most; in = in.alt {
		for b := range s.by {
			if int(s.by[b]) == len(s.to)-1 && !in.next.first.has(byte(b)) {
				s.by[b]++
			}
		}
		s.to = append(s.to, in.alt)
	}
	return s
}
