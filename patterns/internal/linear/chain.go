package linear

import (
	"bytes"
	"math"
	"net/netip"
	"unicode/utf8"

	"github.com/nftward/nftward/patterns/internal/address"
	"github.com/nftward/nftward/patterns/internal/syntax"
)

// A step, or a byte passed over, burns one unit of fuel. The allowance costs
// about as much time as the NFA would take.
const (
	fuelPerByte = 8
	fuelPerLine = 1024
	maxChoices  = 256 // open at once, which bounds the stack
)

// failed is the position after a step that did not match.
const failed = -1

// A chain matches by depth-first search, in the order that Python would.
type chain struct {
	line     []byte
	readings address.Readings
	reading  int // the one in the match
	fuel     int
	choices  int
}

func (c *chain) find(start *inst, line []byte) (matched, finished bool) {
	c.line = line
	c.fuel = fuelPerLine + fuelPerByte*min(len(line), math.MaxInt/(2*fuelPerByte))
	matched = c.walk(start, 0)
	return matched, c.fuel >= 0
}

// addr returns the address of the last match.
func (c *chain) addr() netip.Addr { return c.readings[c.reading].Addr }

// try walks one choice of several. Out of fuel it claims a match, which ends
// the search at once; find knows better.
func (c *chain) try(in *inst, pos int) bool {
	if c.fuel < 0 || c.choices == maxChoices {
		c.fuel = -1
		return true
	}
	c.choices++
	matched := c.walk(in, pos)
	c.choices--
	return matched
}

// walk reports whether the steps from in match at pos.
func (c *chain) walk(in *inst, pos int) bool {
	for line := c.line; pos != failed; {
		c.fuel--
		next := in.next
		switch in.op {
		case opMatch:
			return true
		case opText:
			if !in.text.ShortAt(line, pos) && !in.text.At(line, pos) {
				return false
			}
			pos += in.text.Len()
		case opChar:
			width := in.set.widthAt(line, pos)
			if width == 0 {
				return false
			}
			pos += width
		case opRun:
			// Most runs are ASCII to their end, and a call would cost more than they do.
			within := line
			if uint(in.max) < uint(len(line)-pos) {
				within = line[:pos+in.max]
			}
			if end := in.set.asciiEnd(within, pos); end-pos >= in.min && !isMultibyte(within, end) {
				c.fuel, pos = c.fuel-(end-pos), end
			} else {
				pos = c.run(in.set, pos, in.min, in.max)
			}
		case opSplit:
			switch {
			case !next.first.admits(line, pos):
				next = in.alt
			case !in.alt.first.admits(line, pos):
			case c.try(next, pos):
				return true
			default:
				next = in.alt
			}
		case opGreedy:
			return c.greedy(in, pos)
		case opLazy:
			return c.lazy(in, pos)
		case opAddress:
			return c.address(next, pos)
		default:
			if !in.holds(line, pos) {
				return false
			}
		}
		in = next
	}
	return false
}

func (c *chain) address(next *inst, pos int) bool {
	// Nothing after an address reads another, so c.readings stays as it is.
	for i := range c.readings.Read(c.line, pos) {
		if c.reading = i; c.walk(next, c.readings[i].End) {
			return true
		}
	}
	return false
}

// run returns the end of as many characters of set as there are, within the
// bounds, or else failed.
func (c *chain) run(set *charSet, pos, least, most int) int {
	end, count := set.span(c.line, pos, most)
	if c.fuel -= count; count < least {
		return failed
	}
	return end
}

// least returns the end of the shortest form of a run, or else failed.
func (c *chain) least(run *inst, pos int) int {
	if run.min == 0 {
		return pos
	}
	return c.run(run.set, pos, run.min, run.min)
}

// most returns the end of the longest form of a run.
func (c *chain) most(run *inst, pos int) int {
	rest := c.line[pos:]
	switch {
	case run.max != syntax.Unbounded && run.max < len(rest):
	case run.set.any:
		return len(c.line)
	case run.set.allBut >= 0:
		if n := bytes.IndexByte(rest, byte(run.set.allBut)); n >= 0 {
			rest = rest[:n]
		}
		c.fuel -= len(rest) / 4
		return pos + len(rest)
	}
	return c.run(run.set, pos, 0, run.max)
}

// greedy tries what follows a run at each of its lengths, longest first.
func (c *chain) greedy(run *inst, pos int) bool {
	lo, next := c.least(run, pos), run.next
	if lo == failed {
		return false
	}
	hi := c.most(run, pos)
	if next.op == opText {
		for {
			at := next.text.LastIndex(c.line, lo, hi)
			if c.fuel -= (hi - max(at, lo)) / 4; at < 0 {
				return false
			}
			end := at + next.text.Len()
			if c.fuel--; next.next.first.admits(c.line, end) && c.try(next.next, end) {
				return true
			}
			hi = at - 1
		}
	}
	for hi >= lo {
		if c.fuel--; next.first.admits(c.line, hi) && c.try(next, hi) {
			return true
		}
		_, width := utf8.DecodeLastRune(c.line[:hi])
		hi -= max(width, 1)
	}
	return false
}

// lazy tries what follows a run at each of its lengths, shortest first.
func (c *chain) lazy(run *inst, pos int) bool {
	next := run.next
	if pos = c.least(run, pos); pos == failed {
		return false
	}
	if next.op == opText && run.isDotStar() {
		for {
			at := next.text.Index(c.line, pos)
			if at < 0 {
				c.fuel -= (len(c.line) - pos) / 4
				return false
			}
			if c.fuel -= (at - pos) / 4; c.try(next.next, at+next.text.Len()) {
				return true
			}
			pos = at + 1
		}
	}
	for count := run.min; ; count++ {
		if c.fuel--; next.first.admits(c.line, pos) && c.try(next, pos) {
			return true
		}
		width := run.set.widthAt(c.line, pos)
		if width == 0 || count == run.max {
			return false
		}
		pos += width
	}
}

func isMultibyte(line []byte, pos int) bool { return pos < len(line) && line[pos] >= utf8.RuneSelf }
