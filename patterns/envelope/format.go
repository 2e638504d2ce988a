// Package envelope takes off what surrounds a daemon's message in a log: a
// container runtime's wrapper, syslog's header, and the daemon's own date. Use it
// to read messages whichever way they were logged.
//
// A [Log] yields lines without their wrapper, [Format.Open] takes the header off
// a line, and [TrimDate] the date.
//
// A client can write text that looks like an envelope, but not a log's first
// line. So that line alone decides the [Format] of all the others.
package envelope

import "bytes"

// A Format says what surrounds the messages in a log.
type Format uint8

// The formats.
const (
	// Unknown is the format of a log that has no line yet.
	Unknown Format = iota
	// Plain is a daemon's own file. Its lines may have syslog's header.
	Plain
	// Syslog has a header on every line.
	Syslog
	// Docker is the format of Docker's json-file driver.
	Docker
	// CRI is the format of Kubernetes' container runtimes, and of Podman's k8s-file driver.
	CRI
)

// String returns the format's name in lower case.
func (f Format) String() string {
	if names := [...]string{Plain: "plain", Syslog: "syslog", Docker: "docker", CRI: "cri"}; f != Unknown && int(f) < len(names) {
		return names[f]
	}
	return "unknown"
}

// Wrapped reports whether a container runtime writes the log, so that its lines
// must go through a [Log].
func (f Format) Wrapped() bool { return f == Docker || f == CRI }

// Detect returns the format of a log that begins with start, which may end
// within the first line. Blank lines and journalctl's remarks decide nothing.
func Detect(start []byte) Format {
	for line := range bytes.Lines(start) {
		whole := line[len(line)-1] == '\n'
		line = bytes.TrimLeft(trimEnd(line), "\x00\ufeff \t")
		if len(line) == 0 || bytes.HasPrefix(line, []byte("-- ")) {
			continue
		}
		if _, ok := readCRI(line); ok {
			return CRI
		}
		if _, ok := new(dockerReader).read(line); ok || !whole && startsLikeDocker(line) {
			return Docker
		}
		if new(header).read(line, true) {
			return Syslog
		}
		return Plain
	}
	return Unknown
}

// trimEnd removes ASCII white space only, since the rest may be a client's text.
func trimEnd(line []byte) []byte {
	for n := len(line); n > 0 && (line[n-1] == ' ' || line[n-1]-'\t' <= '\r'-'\t'); n-- {
		line = line[:n-1]
	}
	return line
}
