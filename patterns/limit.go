package patterns

import (
	"net/netip"
	"slices"
	"time"

	"github.com/nftward/nftward/patterns/internal/backtrack"
)

// backtrack runs c on text within what is left of the line's time. If one of the
// later candidates may need time too, c gets half of it.
func (s *scanner) backtrack(c *compiled, text []byte, later []int) netip.Addr {
	m := s.matcher
	limit := m.opts.TimeLimit - s.spent
	if s.spent > 0 && limit < backtrack.Precision {
		m.timedOut(c, s.line)
		return netip.Addr{}
	}
	if slices.ContainsFunc(later, func(i int) bool { return i != m.repeatIndex() && m.exprs[i].backtrack != nil }) {
		limit /= 2
	}
	start := time.Now()
	addr, finished := c.backtrack.Find(text, limit)
	s.spent += time.Since(start)
	if !finished {
		m.timedOut(c, s.line)
	}
	return addr
}
