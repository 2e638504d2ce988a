package patterns

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/patterns/internal/linear"
	"github.com/nftward/nftward/patterns/internal/prefilter"
)

const (
	defaultTimeLimit = 100 * time.Millisecond
	maxCount         = 1000 // of a Match
)

// Options adjusts a [Matcher]. Both fields concern only the expressions that
// need backtracking.
type Options struct {
	// TimeLimit is how long they may work on one line, all together. While a later
	// one may need time too, an expression gets half of what is left. The default
	// is 100 ms, and a limit below 10 ms is not kept.
	TimeLimit time.Duration

	// OnTimeout, if not nil, is called when an expression runs out of time or
	// stack on a line, which then counts as not matching it. It may be called
	// from several goroutines at once, and must not keep line.
	OnTimeout func(file *File, expr *Expr, line []byte)
}

// A Match is a log line that an expression matched.
type Match struct {
	// Addr is what __IP__ matched, without a zone. An IPv4-mapped address is
	// given as IPv4.
	Addr netip.Addr

	// Count is the number of events that the line stands for: 1, or the N of
	// syslog's "message repeated N times" and of [File.CountAfter], up to 1,000.
	Count int

	// Line is the line without the white space around it. It is hostile text,
	// and shares memory with the input.
	Line []byte

	// If File names programs, Line lacks any container's wrapper, Message is the
	// part of it that Expr was given, and PID is from syslog's header or 0.
	Message []byte
	PID     int

	File *File // the file that holds Expr; never nil
	Expr *Expr // the first expression that matched, an element of File.Exprs
}

// A Matcher is a compiled list of expressions. It is immutable, and safe for
// concurrent use.
type Matcher struct {
	exprs    []compiled
	trie     func() *linear.Trie // built when a line first has many candidates
	filter   *prefilter.Filter
	files    []*File
	opts     Options
	counts   *counts // shared with the matchers from Filter
	scanners sync.Pool

	onLines, onMessages bool // what some of the expressions match
}

type counts struct{ timeouts, unreadable atomic.Uint64 }

// Compile returns a Matcher for one or more expressions. If any is bad, it
// returns nil and an error that wraps a [Problem] for each. The Line of an
// [Expr] or Problem is the expression's place among the arguments, from 1.
func Compile(exprs ...string) (*Matcher, error) {
	if len(exprs) == 0 {
		return nil, Problem{Cause: "no expression", Remedy: "give at least one"}
	}
	file := &File{Path: "expression"}
	for i, text := range exprs {
		file.Exprs = append(file.Exprs, Expr{Text: text, Line: i + 1})
	}
	m, problems := build([]*File{file}, Options{})
	if len(problems) > 0 {
		// Not as Problems, which would promise a usable result.
		return nil, errors.Join(problems.Unwrap()...)
	}
	return m, nil
}

// New returns a Matcher for the expressions of files, in order. Matches point
// into the files, which must not change afterwards.
//
// The Matcher is always usable. Bad expressions, which [Read] never leaves in
// a File, are left out and returned as [Problems].
func New(files []*File, opts Options) (*Matcher, error) {
	m, problems := build(files, opts)
	return m, problems.Err()
}

func build(files []*File, opts Options) (*Matcher, Problems) {
	opts.TimeLimit = cmp.Or(max(opts.TimeLimit, 0), defaultTimeLimit)
	var c compiler
	var problems Problems
	for _, file := range files {
		bad := diag.Collector{File: file.Path}
		for i := range file.Exprs {
			if err := c.add(file, &file.Exprs[i]); err != nil {
				bad.Add(file.Exprs[i].Line, err.Cause, err.Remedy)
			}
		}
		problems = append(problems, bad.Problems()...)
	}
	filter := prefilter.New(append(c.clues, []prefilter.Clue{{repeatMarker}}))
	m := &Matcher{exprs: c.exprs, filter: filter, trie: lazyTrie(c.exprs), files: slices.Clone(files), opts: opts, counts: new(counts)}
	for _, e := range m.exprs {
		if len(e.file.Programs) > 0 {
			m.onMessages = true
		} else {
			m.onLines = true
		}
	}
	return m, problems
}

// Filter returns a Matcher for those of m's files that keep accepts: m itself
// if that is all of them. It has the same [Options], and the two share their [Stats].
func (m *Matcher) Filter(keep func(*File) bool) *Matcher {
	files := slices.DeleteFunc(slices.Clone(m.files), func(f *File) bool { return !keep(f) })
	if len(files) == len(m.files) {
		return m
	}
	kept, _ := build(files, m.opts) // New has reported the problems
	kept.counts = m.counts
	return kept
}

// repeatIndex stands for folded lines in the filter. They need a look of their
// own, since the wrapper may split the text that an expression is found by.
func (m *Matcher) repeatIndex() int { return len(m.exprs) }

// Stats count what a [Matcher] has met since it was made.
type Stats struct {
	Timeouts uint64 `json:"timeouts"` // times that an expression gave up on a line: see [Options.OnTimeout]
	// Unreadable counts the lines of containers' logs that were damaged, or too long to put together.
	Unreadable uint64 `json:"unreadable"`
}

// Stats returns the matcher's figures.
func (m *Matcher) Stats() Stats {
	if m.counts == nil {
		return Stats{}
	}
	return Stats{Timeouts: m.counts.timeouts.Load(), Unreadable: m.counts.unreadable.Load()}
}

func (m *Matcher) timedOut(c *compiled, line []byte) {
	m.counts.timeouts.Add(1)
	if m.opts.OnTimeout != nil {
		m.opts.OnTimeout(c.file, c.expr, line)
	}
}
