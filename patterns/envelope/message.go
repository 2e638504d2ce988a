package envelope

import "bytes"

// A Message is what a daemon logged. It shares memory with its line.
type Message struct {
	// Text has no white space around it. It may still start with the daemon's own date.
	Text []byte
	// Program and PID are from syslog's header. Without one they are empty and 0.
	Program []byte
	PID     int
	// Count is 1, or the N of rsyslog's "message repeated N times", up to 1,000.
	Count int
	// ContainerID is set if the header names a container in place of a program,
	// as Docker's does by default. Program is then from a header of the container's own.
	ContainerID []byte
	// Stderr means that the journal has the text from a container's standard error.
	// For a wrapped log, see [Line].
	Stderr bool
}

// Open takes syslog's header, if there is one, off the Text of a [Line]. It reads
// RFC 3164 and 5424 and the forms of rsyslog, syslog-ng, BusyBox, OpenWrt and
// journalctl, with or without priority, facility, host and pid. Months in other
// languages than English need the format Syslog or Unknown.
//
// It is false for a line that may be a client's text after a newline: one that
// starts with a tab or with eight spaces, or that lacks the header in the format Syslog.
func (f Format) Open(line []byte) (m Message, ok bool) {
	line = trimEnd(line)
	ok = m.openUsual(line) || m.open(line, f, true)
	return m, ok
}

func (m *Message) open(line []byte, f Format, outermost bool) (ok bool) {
	m.Count = max(m.Count, 1)
	if m.Text, ok = unindent(line); !ok {
		return false
	}
	var h header
	if !h.read(m.Text, f == Syslog || f == Unknown) {
		return f != Syslog
	}
	text := h.message
	if inner, count := cutRepeat(text); count > 0 {
		text, m.Count = inner, min(m.Count*count, maxRepeat)
	}
	if stream, selected := cutPrefix(h.host, "container/"); selected && outermost {
		m.Stderr, _, _ = cutStream(stream)
		return m.open(text, Plain, false)
	}
	if id, _ := cutPrefix(h.program, "docker/"); outermost && isContainerID(id) {
		m.ContainerID = id
		return m.open(text, Plain, false)
	}
	m.Program, m.PID = h.program, h.pid
	m.Text, ok = unindent(text)
	return ok
}

// unindent removes stray spaces. It is false for the indentation with which
// journalctl, PostgreSQL and others mark a message's further lines.
func unindent(line []byte) ([]byte, bool) {
	const continuation = 8
	if first := at(line, 0); first > ' ' && first != 0xef {
		return line, true
	}
	text := trimSpaces(bytes.TrimPrefix(line, []byte("\ufeff")))
	return text, len(line)-len(text) < continuation && at(text, 0) != '\t'
}

func isContainerID(name []byte) bool {
	return (len(name) == 12 || len(name) == 64) && len(bytes.TrimLeft(name, "0123456789abcdef")) == 0
}

const maxRepeat = 1000

// cutRepeat returns what "message repeated 5 times: [ TEXT]" stands for. For any
// other message the count is 0.
func cutRepeat(message []byte) (text []byte, count int) {
	rest, ok := cutPrefix(message, "message repeated ")
	if !ok {
		if rest, ok = cutPrefix(message, " message repeated "); !ok {
			return nil, 0
		}
	}
	for ; isDigit(at(rest, 0)); rest = rest[1:] {
		count = min(count*10+int(rest[0]-'0'), maxRepeat)
	}
	rest, opened := cutPrefix(rest, " times: [")
	rest, closed := bytes.CutSuffix(rest, []byte("]"))
	if !opened || !closed {
		return nil, 0
	}
	return trimEnd(rest), count
}
