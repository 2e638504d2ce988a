// Package backtrack runs any expression through the regexp2 library, under a
// time limit.
package backtrack

import (
	"bytes"
	"fmt"
	"net/netip"
	"time"

	"github.com/dlclark/regexp2/v2"

	"github.com/nftward/nftward/patterns/internal/syntax"
)

// Precision is the shortest limit that Find can keep. It may give up this much early.
const Precision = 2 * tick

// tick is the period of the library's clock, which runs only while it is in use.
// A match can overrun its timeout by two periods.
const tick = 5 * time.Millisecond

// The library has one clock for the process, and its own period of 100 ms would
// double the default limit. Only before any match can that be set without a race.
func init() { regexp2.SetTimeoutCheckPeriod(tick) }

// A Regexp is a compiled expression. It is safe for concurrent use.
type Regexp struct {
	re        *regexp2.Regexp
	addresses []int // the groups of the __IP__ atoms
}

// Compile returns the Regexp for any tree.
func Compile(tree *syntax.Node) (*Regexp, error) {
	var t translator
	t.node(tree)
	re, err := regexp2.Compile(t.String())
	if err != nil {
		return nil, fmt.Errorf("the backtracking engine refuses the expression: %w", err)
	}
	return &Regexp{re, t.addresses}, nil
}

// Find returns the address in the leftmost match, or the zero Addr. It has not
// finished if it ran out of time or of stack.
func (r *Regexp) Find(line []byte, limit time.Duration) (addr netip.Addr, finished bool) {
	start := time.Now()
	runes := bytes.Runes(line)
	re := *r.re // other goroutines have other limits
	re.MatchTimeout = max(limit-time.Since(start)-Precision, time.Millisecond)
	err := re.FindRunesMatches(runes, 0, func(m regexp2.MatchView) bool {
		for _, group := range r.addresses {
			if start, length, ok := m.GroupRange(group); ok {
				addr, _ = netip.ParseAddr(string(runes[start : start+length])) // the group matches nothing else
			}
		}
		return false
	})
	return addr.WithZone("").Unmap(), err == nil
}
