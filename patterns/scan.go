package patterns

import (
	"context"
	"iter"
	"slices"
	"time"

	"github.com/nftward/nftward/patterns/internal/linear"
	"github.com/nftward/nftward/patterns/internal/prefilter"
)

// Scan yields a [Match] for each line that an expression matches, in order. A
// line counts once, for the first expression that matches it. Many lines in one
// call are much faster than a call for each.
//
// Lines end in "\n" or "\r\n", may be of any length, and may hold any bytes.
// Text after the last newline is a line too, so whoever reads a growing file
// must hold back a line that is half written.
func (m *Matcher) Scan(lines []byte) iter.Seq[Match] {
	return func(yield func(Match) bool) { m.scan(context.Background(), lines, yield) }
}

// ScanContext is [Matcher.Scan], but stops when ctx ends: at once, or after
// [Options.TimeLimit] if an expression is backtracking. If ctx.Err() is not nil
// after the loop, some lines may not have been looked at.
func (m *Matcher) ScanContext(ctx context.Context, lines []byte) iter.Seq[Match] {
	return func(yield func(Match) bool) { m.scan(ctx, lines, yield) }
}

func (m *Matcher) scan(ctx context.Context, lines []byte, yield func(Match) bool) {
	s, _ := m.scanners.Get().(*scanner)
	if s == nil {
		s = &scanner{matcher: m}
	}
	s.lines.Reset(m.filter, lines)
	if ctx.Done() != nil {
		s.machine.Context = ctx
	}
	for !s.machine.Cancelled() {
		line, candidates, ok := s.lines.Next()
		if !ok || s.matchLine(trimSpace(line), candidates) && !yield(s.match) {
			break
		}
	}
	s.machine.Context = nil
	m.scanners.Put(s)
}

// manyCandidates is the number from which narrowing them down is quicker than trying each.
const manyCandidates = 64

// A scanner is the working memory of one scan.
type scanner struct {
	matcher   *Matcher
	machine   linear.Machine
	lines     prefilter.Search
	repeat    prefilter.Search // of unwrapped
	unwrapped []byte
	match     Match
	spent     time.Duration // on backtracking, for this line
}

// matchLine reports whether line matches, and if so fills in s.match.
func (s *scanner) matchLine(line []byte, candidates []int) bool {
	s.match.Line, s.match.Count, s.spent = line, 1, 0
	if candidates[len(candidates)-1] == s.matcher.repeatIndex() && s.matchRepeat(line) {
		return true
	}
	// A folded line gets here too, for expressions that spell out the wrapper.
	return s.matchText(line, candidates)
}

// matchRepeat sets the count of a folded line, and matches what it stands for.
func (s *scanner) matchRepeat(line []byte) bool {
	var count int
	if s.unwrapped, count = unwrapRepeat(s.unwrapped[:0], line); count == 0 {
		return false
	}
	s.match.Count = count
	s.repeat.Reset(s.matcher.filter, s.unwrapped)
	text, candidates, ok := s.repeat.Next()
	return ok && s.matchText(trimSpace(text), candidates)
}

func (s *scanner) matchText(text []byte, candidates []int) bool {
	m := s.matcher
	if len(candidates) >= manyCandidates && len(text) <= linear.MaxTrieLine {
		candidates = s.machine.Narrow(m.trie(), text, candidates)
	}
	for n, i := range candidates {
		if i == m.repeatIndex() || s.machine.Cancelled() {
			break
		}
		c := &m.exprs[i]
		addr, matched := s.machine.Find(c.linear, text)
		if matched && c.backtrack != nil {
			addr = s.backtrack(c, text, candidates[n+1:])
			matched = addr.IsValid()
		}
		if matched {
			s.match.Addr, s.match.File, s.match.Expr = addr, c.file, c.expr
			return true
		}
	}
	return false
}

// trimSpace removes ASCII white space only, unlike bytes.TrimSpace.
func trimSpace(line []byte) []byte {
	for len(line) > 0 && isSpace(line[0]) {
		line = line[1:]
	}
	for len(line) > 0 && isSpace(line[len(line)-1]) {
		line = line[:len(line)-1]
	}
	return slices.Clip(line)
}

func isSpace(c byte) bool { return c == ' ' || '\t' <= c && c <= '\r' }
