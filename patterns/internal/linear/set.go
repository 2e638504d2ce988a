package linear

import (
	"slices"
	"unicode"
	"unicode/utf8"

	"github.com/nftward/nftward/patterns/internal/syntax"
)

// A byteSet holds byte values, and perhaps the end of the line.
type byteSet struct {
	bits [4]uint64
	end  bool
}

var onlyEnd = byteSet{end: true}

func bytesOf(text string) (s byteSet) {
	for _, b := range []byte(text) {
		s.add(b)
	}
	return s
}

// firstBytes returns a set with every byte that a character of class can start with.
func firstBytes(class syntax.Class) (s byteSet) {
	for _, g := range class {
		for word := range rune(2) {
			if lo, hi := max(g.Lo-64*word, 0), min(g.Hi-64*word, 63); lo <= hi {
				s.bits[word] |= ^uint64(0) >> (63 - (hi - lo)) << lo
			}
		}
		if g.Hi >= utf8.RuneSelf {
			s.bits[2], s.bits[3] = ^uint64(0), ^uint64(0)
			break
		}
	}
	return s
}

func (s *byteSet) add(b byte) { s.bits[b/64] |= 1 << (b % 64) }

func (s *byteSet) has(b byte) bool { return s.bits[b/64]&(1<<(b%64)) != 0 }

// admits reports whether s holds what line has at pos.
func (s *byteSet) admits(line []byte, pos int) bool {
	if uint(pos) < uint(len(line)) {
		return s.has(line[pos])
	}
	return s.end
}

func (s *byteSet) overlaps(t byteSet) bool {
	return s.bits[0]&t.bits[0]|s.bits[1]&t.bits[1]|s.bits[2]&t.bits[2]|s.bits[3]&t.bits[3] != 0
}

func (s *byteSet) overlapsInASCII(t byteSet) bool {
	return s.bits[0]&t.bits[0]|s.bits[1]&t.bits[1] != 0
}

func (s byteSet) union(t byteSet) byteSet {
	for i := range s.bits {
		s.bits[i] |= t.bits[i]
	}
	s.end = s.end || t.end
	return s
}

// A charSet is a class made quick to test. A byte that is not UTF-8 counts as
// the character U+FFFD.
type charSet struct {
	ascii  [256]bool // false for bytes that are not ASCII
	any    bool
	allBut rune // the ASCII character that alone is missing, or -1
	class  syntax.Class
	first  byteSet
}

// charSets lets steps share equal sets, which keeps those in the cache.
type charSets map[byteSet][]*charSet

func (sets charSets) intern(class syntax.Class) *charSet {
	first := firstBytes(class)
	for _, s := range sets[first] {
		if slices.Equal(s.class, class) {
			return s
		}
	}
	s := &charSet{class: class, any: class.IsAny(), allBut: -1, first: first}
	if len(class) == 2 && class[0].Lo == 0 && class[0].Hi+2 == class[1].Lo && class[1].Lo <= utf8.RuneSelf && class[1].Hi == unicode.MaxRune {
		s.allBut = class[0].Hi + 1
	}
	sets[first] = append(sets[first], s)
	for b := range utf8.RuneSelf {
		s.ascii[b] = s.first.has(byte(b))
	}
	return s
}

// widthAt returns the length of the character at pos if it is in s, or else 0.
func (s *charSet) widthAt(line []byte, pos int) int {
	if pos >= len(line) || !s.first.has(line[pos]) {
		return 0
	}
	if line[pos] < utf8.RuneSelf {
		return 1
	}
	if r, width := utf8.DecodeRune(line[pos:]); s.class.Contains(r) {
		return width
	}
	return 0
}

// endsAt reports whether the character before pos is in s.
func (s *charSet) endsAt(line []byte, pos int) bool {
	if pos > 0 && line[pos-1] < utf8.RuneSelf {
		return s.ascii[line[pos-1]]
	}
	r, width := utf8.DecodeLastRune(line[:pos])
	return width > 0 && s.class.Contains(r)
}

// asciiEnd returns the end of the ASCII characters of s from pos on.
func (s *charSet) asciiEnd(line []byte, pos int) int {
	for uint(pos) < uint(len(line)) && s.ascii[line[pos]] {
		pos++
	}
	return pos
}

// span passes over up to limit characters of s, or all if limit is negative.
// It returns where it stopped, and how many there were.
func (s *charSet) span(line []byte, pos, limit int) (end, count int) {
	for {
		ascii := line[pos:]
		if left := uint(limit - count); left < uint(len(ascii)) {
			ascii = ascii[:left]
		}
		n := 0
		for n < len(ascii) && s.ascii[ascii[n]] {
			n++
		}
		pos, count = pos+n, count+n
		if n == len(ascii) || ascii[n] < utf8.RuneSelf {
			return pos, count
		}
		width := s.widthAt(line, pos)
		if width == 0 {
			return pos, count
		}
		pos, count = pos+width, count+1
	}
}
