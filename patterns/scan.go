package patterns

import (
	"context"
	"iter"
	"slices"
	"time"

	"github.com/nftward/nftward/patterns/envelope"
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
//
// Scan takes each line by itself, so it reads no container's log. For that, see
// [Matcher.ScanLog] and [Matcher.ScanReader].
func (m *Matcher) Scan(lines []byte) iter.Seq[Match] {
	return m.ScanContext(context.Background(), lines)
}

// ScanContext is [Matcher.Scan], but stops when ctx ends: at once, or after
// [Options.TimeLimit] if an expression is backtracking. If ctx.Err() is not nil
// after the loop, some lines may not have been looked at.
func (m *Matcher) ScanContext(ctx context.Context, lines []byte) iter.Seq[Match] {
	return func(yield func(Match) bool) { m.scan(ctx, nil, lines, yield) }
}

// ScanLog is [Matcher.ScanContext] for the next lines of a log in any
// [envelope.Format]. Each loop over the result passes all the lines through log.
// The Line of a Match is valid only until that loop ends.
func (m *Matcher) ScanLog(ctx context.Context, log *envelope.Log, lines []byte) iter.Seq[Match] {
	return func(yield func(Match) bool) { m.scan(ctx, log, lines, yield) }
}

func (m *Matcher) scan(ctx context.Context, log *envelope.Log, lines []byte, yield func(Match) bool) {
	s := m.scanner()
	s.own.format, s.own.text = envelope.Unknown, lines
	if log != nil {
		s.own.prepare(m, log, lines)
	}
	s.scan(ctx, &s.own, func(match *Match) bool { return yield(*match) })
	m.scanners.Put(s)
}

// scanBatch returns the context's error, since that may have cut the scan short.
func (m *Matcher) scanBatch(ctx context.Context, b *batch, yield func(*Match) bool) error {
	s := m.scanner()
	s.scan(ctx, b, yield)
	m.scanners.Put(s)
	return ctx.Err()
}

func (m *Matcher) scanner() *scanner {
	if s, ok := m.scanners.Get().(*scanner); ok {
		return s
	}
	return &scanner{matcher: m}
}

// manyCandidates is the number from which narrowing them down is quicker than trying each.
const manyCandidates = 64

// A scanner is the working memory of one scan.
type scanner struct {
	matcher   *Matcher
	machine   linear.Machine
	own       batch // for a caller that has none
	lines     prefilter.Search
	repeat    prefilter.Search // of unwrapped
	unwrapped []byte

	// These concern the present line.
	match   Match
	matched int           // the index of the match's expression
	line    []byte        // as the expression that is being tried was given it
	spent   time.Duration // on backtracking
}

func (s *scanner) scan(ctx context.Context, b *batch, yield func(*Match) bool) {
	s.lines.Reset(s.matcher.filter, b.text)
	if ctx.Done() != nil {
		s.machine.Context = ctx
	}
	for in := (batchReader{batch: b}); !s.machine.Cancelled(); {
		line, candidates, ok := s.lines.Next()
		if !ok || s.matchEither(&in, line, candidates) && !yield(&s.match) {
			break
		}
	}
	s.machine.Context = nil
}

// matchEither reports whether a line or its message matches, and if so fills in s.match.
func (s *scanner) matchEither(in *batchReader, line []byte, candidates []int) bool {
	raw, text, stderr := in.split(line)
	s.spent = 0
	matched := s.matcher.onLines && s.matchLine(trimSpace(raw), candidates)
	if matched {
		earlier, _ := slices.BinarySearch(candidates, s.matched)
		candidates = candidates[:earlier]
	}
	return s.matcher.onMessages && s.matchMessage(in.format, text, stderr, candidates) || matched
}

// matchLine tries the expressions of the files that name no program.
func (s *scanner) matchLine(line []byte, candidates []int) bool {
	s.line, s.match = line, Match{Line: line, Count: 1}
	if candidates[len(candidates)-1] == s.matcher.repeatIndex() && s.matchRepeat(line) {
		return true
	}
	// A folded line gets here too, for expressions that spell out the wrapper.
	return s.matchText(line, candidates, nil)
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
	return ok && s.matchText(trimSpace(text), candidates, nil)
}

// matchMessage tries the expressions of the files that name programs.
func (s *scanner) matchMessage(format envelope.Format, line []byte, stderr bool, candidates []int) bool {
	message, ok := format.Open(line)
	if !ok {
		return false
	}
	message.Stderr = message.Stderr || stderr
	s.line = trimSpace(line)
	text := envelope.TrimDate(message.Text)
	if !s.matchText(text, candidates, &message) {
		return false
	}
	m := &s.match
	m.Line, m.Message, m.PID, m.Count = s.line, slices.Clip(text), message.PID, min(message.Count*m.File.countIn(text), maxCount)
	return true
}

// matchText tries the expressions that accept a message, or for nil those that match whole lines.
func (s *scanner) matchText(text []byte, candidates []int, message *envelope.Message) bool {
	m := s.matcher
	if len(candidates) >= manyCandidates && len(text) <= linear.MaxTrieLine {
		candidates = s.machine.Narrow(m.trie(), text, candidates)
	}
	var file *File
	var applies bool
	for n, i := range candidates {
		if i == m.repeatIndex() || s.machine.Cancelled() {
			break
		}
		c := &m.exprs[i]
		if c.file != file {
			file = c.file
			applies = (len(file.Programs) > 0) == (message != nil) && (message == nil || file.accepts(message))
		}
		if !applies {
			continue
		}
		addr, matched := s.machine.Find(c.linear, text)
		if matched && c.backtrack != nil {
			addr = s.backtrack(c, text, candidates[n+1:])
			matched = addr.IsValid()
		}
		if matched {
			s.match.Addr, s.match.File, s.match.Expr, s.matched = addr, c.file, c.expr, i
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
