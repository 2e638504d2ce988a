package fail2ban

import (
	"bytes"
	"slices"
)

// Limits on the lines that an expression sees at once.
const (
	maxMaxLines    = 1000
	maxWindowBytes = 1 << 20
)

// A window is the last few lines, for a filter with maxlines.
type window struct {
	size  int
	lines []windowLine
	text  []byte // the subjects, joined
}

// A windowLine is a line as it was logged, and without its date. Both end in a newline.
type windowLine struct{ whole, subject []byte }

// add returns the subjects of the lines up to this one.
func (w *window) add(line, subject []byte) []byte {
	w.lines = append(w.lines, windowLine{append(bytes.Clone(line), '\n'), bytes.Clone(subject)})
	first, size := len(w.lines)-1, len(subject)
	for first > 0 && len(w.lines)-first < w.size {
		if size += len(w.lines[first-1].subject); size > maxWindowBytes {
			break
		}
		first--
	}
	w.lines, w.text = slices.Delete(w.lines, 0, first), w.text[:0]
	for _, l := range w.lines {
		w.text = append(w.text, l.subject...)
	}
	return w.text
}

// A span is a part of the window's text.
type span struct{ start, end int }

// consume removes the lines that a match has touched, but not those that it has
// skipped. It returns them without the newest, and all their subjects.
func (w *window) consume(match span, skipped []span) (earlier, subjects []byte) {
	var kept []windowLine
	start := 0
	for i, l := range w.lines {
		end := start + len(l.subject)
		within := func(s span) bool { return s.start <= start && end <= s.end }
		if end <= match.start || start >= max(match.end, match.start+1) || slices.ContainsFunc(skipped, within) {
			kept = append(kept, l)
		} else if subjects = append(subjects, l.subject...); i < len(w.lines)-1 {
			earlier = append(earlier, l.whole...)
		}
		start = end
	}
	w.lines = kept
	return earlier, subjects
}
