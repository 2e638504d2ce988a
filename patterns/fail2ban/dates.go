package fail2ban

import (
	"bytes"
	"cmp"
	"strings"
	"time"

	"github.com/nftward/nftward/patterns/internal/linear"
)

// Dates finds the dates in lines, as a filter's datepattern does. It is not safe
// for concurrent use.
type Dates struct {
	formats []*dateFormat
	hits    []uint64
	zone    *time.Location
	now     func() time.Time

	searcher linear.Searcher
	last     dateMatch // the format that found a date last goes first
	// lastStart, unless it is empty, is all that decided the last match. In a busy log many lines begin so.
	lastStart []byte
}

// builtinReach is how far past a date a built-in format looks, for a zone after one space.
const builtinReach = len(" +01:00x")

// A dateMatch says which format found a date, and what to cut from the line.
type dateMatch struct{ format, start, end int }

// NewDates returns the Dates of a filter. It uses the filter's Dates and Zone, and Now of the options.
func NewDates(filter *Filter, opts Options) (*Dates, error) {
	d := &Dates{zone: cmp.Or(filter.Zone, time.Local), now: opts.Now}
	if d.now == nil {
		d.now = time.Now
	}
	patterns := filter.Dates
	if len(patterns) == 0 {
		patterns = []Expr{{Text: "{DEFAULT}"}}
	}
	var compiler linear.Compiler
	lastYear := max(d.now().Year(), time.Now().Year()) + 3
	for _, e := range patterns {
		if strings.EqualFold(e.Text, "{NONE}") {
			continue
		}
		for _, pattern := range spellOut(e.Text, len(patterns) == 1) {
			format, err := compileDate(&compiler, e, pattern, lastYear)
			if err != nil {
				return nil, err
			}
			d.formats = append(d.formats, format)
		}
	}
	d.hits = make([]uint64, len(d.formats))
	return d, nil
}

// Time returns the date in a line, or the zero time.
func (d *Dates) Time(line []byte) time.Time {
	line = bytes.TrimRight(line, "\r\n")
	m, found := d.find(line)
	if !found {
		return time.Time{}
	}
	return d.read(m.format, line)
}

func (d *Dates) try(format int, line []byte) (m dateMatch, found bool) {
	if d.searcher.Search(d.formats[format].finder, line) != linear.Match {
		return m, false
	}
	m.format = format
	m.start, m.end, found = d.searcher.Group(0)
	return m, found
}

// find prefers a format that is anchored, and then the earliest date.
func (d *Dates) find(line []byte) (best dateMatch, found bool) {
	if len(d.formats) == 0 {
		return best, false
	}
	if len(d.lastStart) > 0 && bytes.HasPrefix(line, d.lastStart) {
		d.hits[d.last.format]++
		return d.last, true
	}
	best, found = d.try(d.last.format, line)
	if !found || !d.formats[best.format].anchored && best.start != d.last.start {
		for i, format := range d.formats {
			m, ok := d.try(i, line)
			if ok && (!found || m.start < best.start || format.anchored) {
				best, found = m, true
			}
			if ok && format.anchored {
				break
			}
		}
	}
	if found {
		d.last, d.lastStart = best, d.lastStart[:0]
		if end := best.end + builtinReach; d.formats[best.format].builtin && end <= len(line) && line[best.end+1] > ' ' {
			d.lastStart = append(d.lastStart, line[:end]...)
		}
		d.hits[best.format]++
	}
	return best, found
}

// read returns the date that a format has found in a line, or the zero time.
func (d *Dates) read(format int, line []byte) time.Time {
	if d.searcher.Search(d.formats[format].reader, line) != linear.Match {
		return time.Time{}
	}
	var parts dateParts
	for i, part := range d.formats[format].parts {
		if start, end, ok := d.searcher.Group(i); ok {
			parts.set(part, line[start:end])
		}
	}
	if !parts.any {
		return time.Time{}
	}
	return parts.time(d.zone, d.now())
}
