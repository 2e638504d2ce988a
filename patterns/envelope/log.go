package envelope

import (
	"bytes"
	"errors"
	"fmt"
	"iter"

	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/patterns/internal/fragment"
)

// A Log takes the wrapper off the lines of one log, and joins the fragments into
// which a container runtime has cut a long one. The zero value is ready for a
// log's first line. It is not safe for concurrent use.
type Log struct {
	// Format is set by the first line. If you begin at a later one, set it to
	// what [Detect] makes of the log's start.
	Format Format

	streams [2]fragment.Joiner // standard output and standard error
	docker  dockerReader
}

// A Line is a line of a log.
type Line struct {
	// Raw is the line as the log has it, without the newline.
	Raw []byte
	// Text is what the daemon wrote, with a newline inside it spelt #012. For a
	// line in fragments it comes with the last, and is empty for the others.
	Text []byte
	// Stderr means that a container wrote the text to its standard error.
	Stderr bool
	// Err says why there is no text: the wrapper is damaged, or the fragments
	// come to more than 256 KiB.
	Err error
}

var errDamaged = errors.New("the line lacks the container runtime's wrapper that the log's first line has")

// Lines yields the next lines of the log, each valid until the one after it. Text
// after the last newline is a line too.
func (l *Log) Lines(text []byte) iter.Seq[Line] {
	return func(yield func(Line) bool) {
		if l.Format == Unknown {
			l.Format = Detect(text)
		}
		for len(text) > 0 {
			var line Line
			if end := bytes.IndexByte(text, '\n'); end >= 0 {
				line.Raw, text = text[:end], text[end+1:]
			} else {
				line.Raw, text = text, nil
			}
			l.unwrap(&line)
			if !yield(line) {
				return
			}
		}
	}
}

// A record is one line of a container runtime's.
type record struct {
	text         []byte
	stderr, last bool
}

func (l *Log) unwrap(line *Line) {
	if !l.Format.Wrapped() {
		line.Text = line.Raw
		return
	}
	r, ok := l.read(line.Raw)
	if !ok {
		// What an editor or a power cut leaves is rare, so it is looked for only now.
		tidy := bytes.TrimLeft(trimEnd(line.Raw), "\x00\ufeff \t")
		if len(tidy) == 0 {
			return
		}
		r, ok = l.read(tidy)
	}
	if !ok {
		line.Err = errDamaged
		l.streams[0].Spoil()
		l.streams[1].Spoil()
		return
	}
	stream := &l.streams[0]
	if line.Stderr = r.stderr; r.stderr {
		stream = &l.streams[1]
	}
	line.Text, line.Err = stream.Add(r.text, r.last)
}

func (l *Log) read(line []byte) (record, bool) {
	if l.Format == CRI {
		return readCRI(line)
	}
	return l.docker.read(line)
}

// logVersion is the first byte of a Log's state. Each stream follows, as a length and its bytes.
const logVersion = 1

// ErrNewerFormat means that a later release wrote the state of a [Log]. Every
// package's ErrNewerFormat is the same value.
var ErrNewerFormat = persist.ErrNewer

// MarshalBinary returns the fragments that wait for the rest of their line, or
// nothing if there are none. Store them with the log's position: without them that
// rest, which a client may have written, would pass for a line. It never fails.
func (l *Log) MarshalBinary() ([]byte, error) {
	if !l.streams[0].Waiting() && !l.streams[1].Waiting() {
		return nil, nil
	}
	data := []byte{logVersion}
	for i := range l.streams {
		data = persist.AppendField(data, l.streams[i].State())
	}
	return data, nil
}

// UnmarshalBinary restores the fragments. An error other than [ErrNewerFormat]
// means that the data is damaged.
func (l *Log) UnmarshalBinary(data []byte) error {
	l.streams = [2]fragment.Joiner{}
	if len(data) == 0 {
		return nil
	}
	if err := persist.CheckVersion(int(data[0]), logVersion); err != nil {
		return fmt.Errorf("the fragments of a container's log: %w", err)
	}
	damaged := errors.New("the fragments of a container's log are damaged; start without them")
	var streams [2]fragment.Joiner
	rest := data[1:]
	for i := range streams {
		state, after, ok := persist.CutField(rest)
		if !ok || !streams[i].Restore(state) {
			return damaged
		}
		rest = after
	}
	if data[0] != logVersion || len(rest) > 0 {
		return damaged
	}
	l.streams = streams
	return nil
}
