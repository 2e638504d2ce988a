package linear

import (
	"net/netip"
	"unicode/utf8"

	"github.com/nftward/nftward/patterns/internal/address"
)

// An nfa follows all choices at once, one character at a time (Pike's method).
// Its threads are kept in order of preference, with one at most for each step.
type nfa struct {
	line          []byte
	threads, next []thread
	seen          []int // for each step, one more than the position at which it was last reached
	readings      address.Readings
}

// checkEvery is the number of bytes between two looks at whether to give up.
const checkEvery = 1024

type thread struct {
	in   *inst
	addr netip.Addr
	wake int // the end of the address that the thread is passing over, if any
}

func (m *nfa) find(p *program, line []byte, cancelled func() bool) (addr netip.Addr, matched bool) {
	m.line = line
	m.seen = append(m.seen[:0], make([]int, len(p.insts))...)
	m.next = m.next[:0]
	m.add(p.start, 0, netip.Addr{})
	for pos, check := 0, checkEvery; len(m.next) > 0; {
		if pos >= check {
			check += checkEvery
			if cancelled() {
				return netip.Addr{}, false
			}
		}
		m.threads, m.next = m.next, m.threads[:0]
		_, width := utf8.DecodeRune(line[pos:])
		after := pos + width
	threads:
		for _, t := range m.threads {
			switch {
			case t.wake > after:
				m.next = append(m.next, t)
			case t.wake > 0:
				m.add(t.in, after, t.addr)
			case t.in.op == opMatch:
				addr, matched = t.addr, true
				break threads // the rest are less preferred
			case t.in.set.widthAt(line, pos) > 0:
				m.add(t.in.next, after, t.addr)
			}
		}
		pos = after
	}
	return addr, matched
}

// add queues the threads that in leads to at pos.
func (m *nfa) add(in *inst, pos int, addr netip.Addr) {
	if m.seen[in.id] == pos+1 || !in.first.admits(m.line, pos) {
		return
	}
	m.seen[in.id] = pos + 1
	switch in.op {
	case opChar, opMatch:
		m.next = append(m.next, thread{in: in, addr: addr})
	case opSplit:
		m.add(in.next, pos, addr)
		m.add(in.alt, pos, addr)
	case opAddress:
		for _, r := range m.readings[:m.readings.Read(m.line, pos)] {
			m.next = append(m.next, thread{in.next, r.Addr, r.End})
		}
	default:
		if in.holds(m.line, pos) {
			m.add(in.next, pos, addr)
		}
	}
}
