package fail2ban

import (
	"bytes"
	"time"
)

// recent is how long a line's date serves for the lines without one that follow.
const recent = time.Minute

// A clock takes the date off each line, and works out its time only if asked.
type clock struct {
	dates   *Dates
	journal bool

	kind lineKind
	// The last line with a date, unless latest has that date already.
	line   []byte
	match  dateMatch
	latest time.Time
	text   []byte // of the date that gave latest

	scratch []byte
}

type lineKind uint8

const (
	undated lineKind = iota
	dated
	continued // matched by a pattern without codes
)

// cut returns a line without its date, and with a newline. Raw is the line with whatever ends it.
func (c *clock) cut(raw, line []byte) []byte {
	m, found := c.find(line)
	switch {
	case !found:
		c.kind = undated
	case c.journal || len(c.dates.formats[m.format].parts) > 0:
		c.kind, c.line, c.match = dated, line, m
	default:
		c.kind = continued
	}
	if m.start == 0 && len(raw) == len(line)+1 && raw[len(line)] == '\n' {
		return raw[m.end:]
	}
	c.scratch = append(append(append(c.scratch[:0], line[:m.start]...), line[m.end:]...), '\n')
	return c.scratch
}

func (c *clock) find(line []byte) (dateMatch, bool) {
	if !c.journal {
		return c.dates.find(line)
	}
	end := bytes.IndexByte(line, ' ')
	return dateMatch{end: end + 1}, end >= 0
}

// settle works out the last date, so that its line need not be kept.
func (c *clock) settle() {
	if c.line == nil {
		return
	}
	text := c.line[c.match.start:c.match.end]
	switch {
	case c.journal:
		c.latest, _ = time.Parse(time.RFC3339Nano+" ", string(text))
	case len(text) == 0 || !bytes.Equal(text, c.text):
		c.latest = c.dates.read(c.match.format, c.line)
		c.text = append(c.text[:0], text...)
	}
	c.line = nil
}

func (c *clock) time() time.Time {
	if !c.journal && len(c.dates.formats) == 0 {
		return c.dates.now()
	}
	if c.settle(); c.kind == undated && c.dates.now().Sub(c.latest) > recent {
		return time.Time{}
	}
	return c.latest
}
