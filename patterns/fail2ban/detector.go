package fail2ban

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"iter"
	"slices"
	"time"

	"github.com/nftward/nftward/patterns/internal/linear"
)

// Options configure a [Detector].
type Options struct {
	// Journal says that the lines come from logtail.Journal. They are then matched as
	// fail2ban presents entries. Load the filter with "logtype=journal".
	Journal bool
	// OnTimeout hears of an expression that gave up on a line. A failregex counts all the
	// same if it matches without its look-arounds and references, and the line holds only
	// one address. An ignoreregex does not.
	OnTimeout func(expr Expr, line []byte)
	// OnLine hears what became of each line. With it, every expression is tried on every
	// line, so that [Stats] show which overlap.
	OnLine func(line []byte, outcome Outcome)
	Now    func() time.Time // nil is time.Now
}

// An Outcome says what a filter made of a line.
type Outcome uint8

// The outcomes.
const (
	Missed  Outcome = iota // no expression matched
	Ignored                // an ignoreregex matched, or the line only told of its session
	Matched                // it is a failure, or a part of one
)

// Stats count what a detector has seen since it was made.
type Stats struct {
	Lines    uint64            `json:"lines"`
	Prefix   uint64            `json:"prefix"` // lines that Filter.Prefix has matched
	Fail     []uint64          `json:"fail"`   // lines that each of Filter.Fail has matched; all of them only with Options.OnLine
	Ignore   []uint64          `json:"ignore"` // the same for Filter.Ignore
	Dates    map[string]uint64 `json:"dates"`  // by the pattern that found them
	Timeouts uint64            `json:"timeouts"`
}

// A Detector runs a filter on the lines of a log. It is not safe for concurrent use.
//
// It remembers sessions and the last few lines. To count exactly across a restart,
// store its [Detector.MarshalBinary] together with the log's position.
type Detector struct {
	opts         Options
	hosts        Hosts
	prefix       *expression // may be nil
	prefixSieve  *linear.Sieve
	fail, ignore []*expression
	sieve        *linear.Sieve // of fail
	names        []string      // by field

	clock    clock
	sessions sessions
	window   *window // nil for a filter of single lines
	stats    Stats

	searcher linear.Searcher
	now      int64 // Unix seconds at the start of the scan
	line     []byte
	values   values
	failure  Failure
	scratch  []byte
}

// NewDetector compiles a filter. Its error holds a [Problem] for each bad expression.
func NewDetector(filter *Filter, opts Options) (*Detector, error) {
	switch {
	case len(filter.Fail) == 0:
		return nil, Problem{Cause: "the filter has no failregex", Remedy: "add one, or check the spelling of its mode"}
	case filter.MaxLines > maxMaxLines:
		return nil, Problem{Cause: fmt.Sprintf("maxlines is above %d", maxMaxLines), Remedy: "lower it, or join the lines with <F-MLFID>"}
	}
	dates, err := NewDates(filter, opts)
	errs := []error{err}
	c := compiler{hosts: filter.Hosts, multiline: filter.MaxLines > 1, names: slices.Clone(fieldNames)}
	compileAll := func(exprs []Expr) (all []*expression) {
		for _, e := range exprs {
			x, err := c.compile(e)
			all, errs = append(all, x), append(errs, err)
		}
		return all
	}
	d := &Detector{opts: opts, hosts: filter.Hosts, clock: clock{dates: dates, journal: opts.Journal}}
	if filter.Prefix.Text != "" {
		d.prefix = compileAll([]Expr{filter.Prefix})[0]
	}
	d.fail, d.ignore = compileAll(filter.Fail), compileAll(filter.Ignore)
	offender := []field{fieldID, fieldIP4, fieldIP6, fieldDNS, fieldSession}
	for _, x := range d.fail {
		if x != nil && !x.has(offender...) && !d.prefix.has(offender...) {
			errs = append(errs, x.problem("nothing says who failed", "write <HOST> where the address stands"))
		}
	}
	if err := errors.Join(errs...); err != nil {
		return nil, err
	}
	d.names, d.values, d.sieve = c.names, make(values, len(c.names)), sieveOf(d.fail...)
	if d.prefix != nil {
		d.prefixSieve = sieveOf(d.prefix)
	}
	d.sessions = sessions{seed: maphash.MakeSeed(), fields: len(c.names)}
	d.stats.Fail, d.stats.Ignore = make([]uint64, len(d.fail)), make([]uint64, len(d.ignore))
	if c.multiline {
		d.window = &window{size: filter.MaxLines}
	}
	return d, nil
}

// Scan yields the failures in the log's next lines. It stops early if ctx ends.
func (d *Detector) Scan(ctx context.Context, lines []byte) iter.Seq[*Failure] {
	return func(yield func(*Failure) bool) {
		d.now = d.clock.dates.now().Unix()
		d.clock.text = nil // a date without a year depends on the present
		defer d.clock.settle()
		done := ctx.Done()
		unchecked := 0
		for raw := range bytes.Lines(lines) {
			// One long line may take a while.
			if unchecked += len(raw); unchecked > 4096 {
				select {
				case <-done:
					return
				default:
					unchecked = 0
				}
			}
			outcome, failed := d.judge(raw)
			if d.opts.OnLine != nil {
				d.opts.OnLine(d.line, outcome)
			}
			if failed && !yield(&d.failure) {
				return
			}
		}
	}
}

// Stats returns the detector's figures.
func (d *Detector) Stats() Stats {
	s := d.stats
	s.Fail, s.Ignore, s.Dates = slices.Clone(s.Fail), slices.Clone(s.Ignore), map[string]uint64{}
	for i, hits := range d.clock.dates.hits {
		if hits > 0 {
			s.Dates[d.clock.dates.formats[i].pattern] += hits
		}
	}
	return s
}

// judge takes one line through the filter.
func (d *Detector) judge(raw []byte) (_ Outcome, failed bool) {
	d.stats.Lines++
	d.line = raw
	for n := len(d.line); n > 0 && (d.line[n-1] == '\n' || d.line[n-1] == '\r'); n-- {
		d.line = d.line[:n-1]
	}
	subject := d.clock.cut(raw, d.line)
	if d.opts.Journal {
		subject = asJournalEntry(subject)
	}
	if d.window != nil {
		subject = d.window.add(d.line, subject)
	}
	// That is when fail2ban saves itself work by trying these first.
	if d.window == nil && len(d.ignore) > 0 && len(d.fail) >= len(d.ignore)+3 && d.ignores(subject) {
		return Ignored, false
	}
	content, offset, ok := d.cutPrefix(subject)
	if !ok {
		return Missed, false
	}
	candidates := d.sieve.Candidates(content)
	if d.changesNothing(candidates) {
		return Missed, false
	}
	n := slices.IndexFunc(candidates, func(i int) bool { return d.matches(d.fail[i], content, true) })
	if n < 0 {
		return Missed, false
	}
	x := d.fail[candidates[n]]
	d.stats.Fail[candidates[n]]++
	d.failure = Failure{Expr: candidates[n], detector: d}
	d.values.take(x, &d.searcher, content)
	matched := content
	if d.window != nil {
		d.failure.earlier, matched = d.consumeLines(x, offset)
	}
	if d.opts.OnLine != nil {
		d.countOverlaps(candidates[n+1:], content)
	}
	if d.ignores(matched) {
		return Ignored, false
	}
	return d.decide()
}

// changesNothing reports whether the line can only close a session that has not begun,
// as the lines of good logins do.
func (d *Detector) changesNothing(candidates []int) bool {
	key := d.values[fieldSession]
	return key != nil && d.opts.OnLine == nil && d.window == nil &&
		!slices.ContainsFunc(candidates, func(i int) bool { return !d.fail[i].closes }) && d.sessions.find(key, d.now) < 0
}

// decide says what a line amounts to that a failregex has matched.
func (d *Detector) decide() (_ Outcome, failed bool) {
	v := d.values
	if v[fieldSession] != nil {
		failed = d.sessions.join(v, d.line, d.now, &d.failure)
	} else {
		failed, d.failure.NoFail = v.namesOffender(), len(v[fieldNoFail]) > 0
	}
	if failed && !d.failure.NoFail || len(v[fieldNoFail])+len(v[fieldGained]) == 0 {
		return Matched, failed
	}
	return Ignored, failed
}

// cutPrefix returns what the failregexes see, and where that begins in the subject.
func (d *Detector) cutPrefix(subject []byte) (content []byte, offset int, ok bool) {
	clear(d.values)
	if d.prefix == nil {
		return subject, 0, true
	}
	if len(d.prefixSieve.Candidates(subject)) == 0 || !d.matches(d.prefix, subject, true) {
		return nil, 0, false
	}
	d.stats.Prefix++
	d.values.take(d.prefix, &d.searcher, subject)
	if content = d.values[fieldContent]; len(content) == 0 {
		return subject, 0, true
	}
	i := slices.Index(d.prefix.captures, capture{fieldContent, sets})
	if start, end, ok := d.searcher.Group(max(i, 0)); ok && end-start == len(content) {
		if offset = start; end < len(subject) && subject[end] == '\n' {
			return subject[start : end+1], offset, true
		}
	}
	d.scratch = append(append(d.scratch[:0], content...), '\n')
	return d.scratch, offset, true
}

func (d *Detector) countOverlaps(candidates []int, content []byte) {
	for _, i := range candidates {
		if d.searcher.Search(d.fail[i].re, content) == linear.Match {
			d.stats.Fail[i]++
		}
	}
}

func (d *Detector) ignores(text []byte) bool {
	for i, x := range d.ignore {
		if d.matches(x, text, false) {
			d.stats.Ignore[i]++
			return true
		}
	}
	return false
}

// matches searches text. An expression that accuses may be taken to match although it gave up.
func (d *Detector) matches(x *expression, text []byte, accuses bool) bool {
	outcome := d.searcher.Search(x.re, text)
	if outcome <= linear.Match {
		return outcome == linear.Match
	}
	d.stats.Timeouts++
	if d.opts.OnTimeout != nil {
		d.opts.OnTimeout(x.Expr, d.line)
	}
	return accuses && outcome == linear.Undecided && d.capturesOnlyAddress(x, text)
}

// consumeLines takes the lines of the last match out of the window.
func (d *Detector) consumeLines(x *expression, offset int) (earlier, subjects []byte) {
	group := func(i int) span {
		start, end, _ := d.searcher.Group(i)
		return span{start + offset, end + offset}
	}
	var skipped []span
	for i, c := range x.captures {
		if c.field == fieldSkipped {
			skipped = append(skipped, group(i))
		}
	}
	return d.window.consume(group(len(x.captures)), skipped)
}
