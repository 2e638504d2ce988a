package syntax

import (
	"cmp"
	"slices"
	"sync"
	"unicode"
	"unicode/utf8"
)

// A Range holds the characters from Lo to Hi inclusive.
type Range struct{ Lo, Hi rune }

// A Class is a set of characters: sorted ranges that do not touch. Classes
// are shared, and never changed once made.
type Class []Range

// AnyChar is the class of the dot. A line holds no newline to leave out.
var AnyChar = Class{{0, unicode.MaxRune}}

var notNewline = Class{{'\n', '\n'}}.Negated()

// Contains reports whether r is in c.
func (c Class) Contains(r rune) bool { return c.Covers(Range{r, r}) }

// Covers reports whether c holds all of g.
func (c Class) Covers(g Range) bool {
	i, _ := slices.BinarySearchFunc(c, g.Lo, func(g Range, r rune) int { return cmp.Compare(g.Hi, r) })
	return i < len(c) && c[i].Lo <= g.Lo && g.Hi <= c[i].Hi
}

// IsAny reports whether c holds every character.
func (c Class) IsAny() bool { return len(c) == 1 && c[0] == AnyChar[0] }

// Literal reports whether n is one ASCII character, or one ASCII letter in
// either case. In the second event b is in lower case and fold is true.
func (n *Node) Literal() (b byte, fold, ok bool) {
	c := n.Class
	if n.Op != Char || len(c) == 0 || c[0].Lo != c[0].Hi || c[0].Lo >= utf8.RuneSelf {
		return 0, false, false
	}
	first := c[0].Lo
	if lower := unicode.ToLower(first); len(c) == 2 && lower != first && c[1] == (Range{lower, lower}) {
		return byte(lower), true, true
	}
	return byte(first), false, len(c) == 1
}

// newClass sorts and merges ranges in place.
func newClass(ranges []Range) Class {
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.Lo, b.Lo) })
	c := ranges[:0]
	for _, g := range ranges {
		if last := len(c) - 1; last >= 0 && g.Lo <= c[last].Hi+1 {
			c[last].Hi = max(c[last].Hi, g.Hi)
		} else {
			c = append(c, g)
		}
	}
	return c
}

// Negated returns the characters that are not in c.
func (c Class) Negated() Class {
	var rest Class
	next := rune(0)
	for _, g := range c {
		if g.Lo > next {
			rest = append(rest, Range{next, g.Lo - 1})
		}
		next = g.Hi + 1
	}
	if next <= unicode.MaxRune {
		rest = append(rest, Range{next, unicode.MaxRune})
	}
	return rest
}

// appendOtherCases adds the other cases of the characters in g. No fold joins
// ASCII to the rest of Unicode, so the Kelvin sign cannot pose as a k.
func appendOtherCases(ranges []Range, g Range, asciiOnly bool) []Range {
	last := rune(unicode.CaseRanges[len(unicode.CaseRanges)-1].Hi)
	if asciiOnly {
		last = unicode.MaxASCII
	}
	for r := g.Lo; r <= min(g.Hi, last); r++ {
		for f := unicode.SimpleFold(r); f != r; f = unicode.SimpleFold(f) {
			if (f < utf8.RuneSelf) == (r < utf8.RuneSelf) && (f < g.Lo || f > g.Hi) {
				ranges = append(ranges, Range{f, f})
			}
		}
	}
	return ranges
}

// The classes of \d, \s and \w by their letter, with and without the a flag.
var (
	asciiCategories = map[rune]Class{
		'd': {{'0', '9'}},
		's': {{'\t', '\r'}, {' ', ' '}},
		'w': {{'0', '9'}, {'A', 'Z'}, {'_', '_'}, {'a', 'z'}},
	}
	unicodeCategories = map[rune]func() Class{
		'd': lazyClass(nil, unicode.Nd),
		's': lazyClass([]Range{{0x1c, 0x1f}}, unicode.White_Space),
		'w': lazyClass([]Range{{'_', '_'}}, unicode.L, unicode.N),
	}
)

// Word returns the class of \w: Unicode's letters and numbers, and the underscore.
func Word() Class { return unicodeCategories['w']() }

func lazyClass(ranges []Range, tables ...*unicode.RangeTable) func() Class {
	add := func(lo, hi, stride rune) {
		if stride == 1 {
			ranges = append(ranges, Range{lo, hi})
			return
		}
		for r := lo; r <= hi; r += stride {
			ranges = append(ranges, Range{r, r})
		}
	}
	return sync.OnceValue(func() Class {
		for _, table := range tables {
			for _, g := range table.R16 {
				add(rune(g.Lo), rune(g.Hi), rune(g.Stride))
			}
			for _, g := range table.R32 {
				add(rune(g.Lo), rune(g.Hi), rune(g.Stride))
			}
		}
		return newClass(ranges)
	})
}
