package logtail

import (
	"log/slog"

	"github.com/nftward/nftward/patterns/internal/fragment"
)

// maxJoiners bounds the containers' streams whose fragments are kept at one time.
const maxJoiners = 64

// A gatherer turns the entries of one selection into lines.
type gatherer struct {
	selection  selection
	systemOnly bool
	logger     *slog.Logger

	lines []byte
	at    cursor // of the last entry that was taken; empty if all are handed over
	seen  cursor // no entry up to this one is still to come
	// passed reports whether an entry lies at or before seen. It is nil after the first that does not.
	passed  func(cursor) bool
	joiners map[string]*fragment.Joiner
}

// resume prepares for a journalctl that starts at a cursor.
func (g *gatherer) resume(start cursor) {
	g.passed = g.seen.covers
	if seen := g.seen; start != seen {
		g.passed = func(other cursor) bool { return seen.covers(other) || other.compare(seen) < 0 }
	}
}

func (g *gatherer) add(e *entry, at cursor) {
	if g.passed != nil && g.passed(at) {
		return
	}
	g.passed, g.seen = nil, at
	taken, container := g.selection.takes(e)
	if !taken || g.systemOnly && e.isUsers() {
		return
	}
	message, whole, err := g.join(e)
	if !whole {
		return // the position stays before the line's first fragment
	}
	g.at = at
	longer := e.appendLine(g.lines, message, container)
	if err == nil && (e.tooLong || len(longer)-len(g.lines) > MaxLine) {
		err = errTooLong
	}
	if err != nil {
		g.logger.Warn(err.Error(), "path", journalPath)
		return
	}
	g.lines = longer
}

// join puts a container's long line together. Its later fragments are a client's
// text, and must not pass for lines.
func (g *gatherer) join(e *entry) (message []byte, whole bool, _ error) {
	if len(e.containerID) == 0 {
		return e.message, true, nil
	}
	stream := string(e.containerID) + e.stream()
	j := g.joiners[stream]
	if j == nil {
		j = new(fragment.Joiner)
		// Docker numbers its fragments from 1.
		if len(e.ordinal) > 0 && string(e.ordinal) != "1" || len(e.partial) > 0 && len(g.joiners) >= maxJoiners {
			j.Skip()
		}
	}
	whole = string(e.partial) != "true"
	if whole {
		delete(g.joiners, stream)
	} else {
		g.joiners[stream] = j
	}
	message, err := j.Add(e.message, whole)
	return message, whole, err
}

// A gathered is lines that are ready, with the cursor after them.
type gathered struct {
	lines []byte
	at    cursor
}

// gather feeds the entries of a journalctl to gatherers, until it ends or deliver
// fails. It returns io.EOF if the program has succeeded.
func gather(j *journalctl, gatherers []*gatherer, deliver func(i int, ready gathered) error) error {
	for err := error(nil); ; {
		paused := err != nil || j.out.Buffered() == 0
		for i, g := range gatherers {
			if g.at == "" || !paused && len(g.lines) < chunkSize {
				continue
			}
			if err := deliver(i, gathered{g.lines, g.at}); err != nil {
				return err
			}
			g.lines, g.at = nil, ""
		}
		if err != nil {
			return err
		}
		if err = j.next(); err == nil {
			at := cursor(j.entry.cursor)
			for _, g := range gatherers {
				g.add(&j.entry, at)
			}
		}
	}
}
