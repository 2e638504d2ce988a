// Package prefilter finds the lines that are worth matching, and for each the
// expressions worth trying. It searches a whole buffer, in one pass, for texts
// that the expressions cannot match without.
package prefilter

import (
	"bytes"
	"maps"
	"slices"

	"github.com/nftward/nftward/patterns/internal/literal"
)

// A Filter is immutable, and safe for concurrent use.
type Filter struct {
	tables  []*table
	always  []int // the expressions that offer no clue
	size    int
	needles int
}

// New returns a Filter for expressions that offer the given clues.
func New(offers [][]Clue) *Filter { return newFilter(offers, hasVectors) }

func newFilter(offers [][]Clue, vectors bool) *Filter {
	sharers := map[string]int{}
	for _, clues := range offers {
		needles := slices.Concat(clues...)
		slices.Sort(needles)
		for _, needle := range slices.Compact(needles) {
			sharers[needle]++
		}
	}
	f := &Filter{size: len(offers)}
	users := map[string][]int{}
	for i, clues := range offers {
		clue := best(clues, sharers)
		if clue == nil {
			f.always = append(f.always, i)
		}
		for _, needle := range slices.Compact(slices.Sorted(slices.Values(clue))) {
			users[needle] = append(users[needle], i)
		}
	}
	for _, needles := range byLength(slices.Sorted(maps.Keys(users))) {
		if len(needles) > 0 {
			f.tables = append(f.tables, newTable(needles, f.needles, users, vectors))
			f.needles += len(needles)
		}
	}
	return f
}

// byLength parts the short needles from the long, if there are many. A table
// looks at no more bytes than its shortest needle has, and many needles cannot
// be told apart by few bytes.
func byLength(needles []string) (groups [2][]string) {
	for _, needle := range needles {
		if len(needle) < maxWindow-2 && len(needles) > vectorBuckets {
			groups[0] = append(groups[0], needle)
		} else {
			groups[1] = append(groups[1], needle)
		}
	}
	return groups
}

// A Search is one goroutine's pass over a buffer. The zero value is ready for Reset.
type Search struct {
	filter     *Filter
	buf        []byte
	pos        int // the start of the next line
	cursors    []cursor
	needles    []*needle // in the present line
	candidates []int
	listed     []bool // for each expression; all false between lines
	seen       []bool // for each needle; the same
}

// Reset starts a search of buf.
func (s *Search) Reset(f *Filter, buf []byte) {
	s.filter, s.buf, s.pos = f, buf, 0
	if len(s.listed) < f.size {
		s.listed = make([]bool, f.size)
	}
	if len(s.seen) < f.needles {
		s.seen = make([]bool, f.needles)
	}
	s.cursors = s.cursors[:0]
	for _, t := range f.tables {
		c := cursor{table: t, pos: -t.stride}
		c.advance(buf)
		s.cursors = append(s.cursors, c)
	}
}

// Next returns the next line that might match, without its newline, and the
// expressions that might match it, in ascending order. That list is valid
// until the next call, and must not be changed.
func (s *Search) Next() (line []byte, candidates []int, ok bool) {
	buf, hit := s.buf, s.pos
	if len(s.filter.always) == 0 {
		hit = len(buf)
		for i := range s.cursors {
			hit = min(hit, s.cursors[i].pos)
		}
	}
	if hit >= len(buf) {
		return nil, nil, false
	}
	start, end := literal.LineStart(buf, hit), len(buf)
	if i := bytes.IndexByte(buf[hit:], '\n'); i >= 0 {
		end = hit + i
	}
	s.pos = end + 1
	return buf[start:end], s.collect(), true
}

// collect moves the cursors to the next line, and lists the users of what they pass.
func (s *Search) collect() []int {
	found, end := s.needles[:0], min(s.pos, len(s.buf))
	for i := range s.cursors {
		for c := &s.cursors[i]; c.pos < end; c.advance(s.buf) {
			if n := c.found.needle; !s.seen[n.id] {
				s.seen[n.id] = true
				found = append(found, n)
			}
		}
	}
	s.needles = found
	for _, n := range found {
		s.seen[n.id] = false
	}
	switch {
	case len(found) == 0:
		return s.filter.always
	case len(found) == 1 && len(s.filter.always) == 0:
		return found[0].users
	}
	return s.union(found)
}

// union lists the users of the needles, and the expressions that need none.
func (s *Search) union(needles []*needle) []int {
	list := s.candidates[:0]
	list = append(list, s.filter.always...)
	for _, n := range needles {
		list = append(list, n.users...)
	}
	if len(list) < max(s.filter.size/16, 16) {
		slices.Sort(list)
		s.candidates = slices.Compact(list)
		return s.candidates
	}
	// A pass over all the expressions is quicker than sorting so many.
	for _, user := range list {
		s.listed[user] = true
	}
	list = list[:0]
	for user, listed := range s.listed {
		if listed {
			list = append(list, user)
		}
	}
	clear(s.listed)
	s.candidates = list
	return list
}
