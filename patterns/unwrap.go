package patterns

import "github.com/nftward/nftward/patterns/envelope"

// A batch is lines that are ready for the filter. For a container's log they are
// copies without the wrapper.
type batch struct {
	format envelope.Format
	text   []byte

	// These are used only for a wrapped log.
	buffer []byte
	lines  []unwrappedLine
}

// An unwrappedLine describes a line of a batch.
type unwrappedLine struct {
	// If some expression matches whole lines, the line as the log has it comes first.
	start, rawLength int
	stderr           bool
}

// prepare fills b from the next lines of a log.
func (b *batch) prepare(m *Matcher, log *envelope.Log, lines []byte) {
	b.format, b.text, b.lines = envelope.Unknown, lines, b.lines[:0]
	if !m.onMessages {
		return
	}
	if log.Format == envelope.Unknown {
		log.Format = envelope.Detect(lines)
	}
	if b.format = log.Format; !b.format.Wrapped() {
		return
	}
	text := b.buffer[:0]
	for line := range log.Lines(lines) {
		if line.Err != nil {
			m.counts.unreadable.Add(1)
		}
		unwrapped := unwrappedLine{start: len(text), stderr: line.Stderr}
		if m.onLines {
			text, unwrapped.rawLength = append(text, line.Raw...), len(line.Raw)
		}
		text, b.lines = append(append(text, line.Text...), '\n'), append(b.lines, unwrapped)
	}
	b.text, b.buffer = text, text
}

// A batchReader takes apart the lines that the filter finds in a batch, in order.
type batchReader struct {
	*batch
	next int // no line before this one is still to come
}

// split returns a line as the log has it, and as the daemon wrote it.
func (r *batchReader) split(line []byte) (raw, text []byte, stderr bool) {
	if !r.format.Wrapped() {
		return line, line, false
	}
	for start := cap(r.text) - cap(line); r.lines[r.next].start < start; {
		r.next++
	}
	l := &r.lines[r.next]
	return line[:l.rawLength], line[l.rawLength:], l.stderr
}
