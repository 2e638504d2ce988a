package fleet

import (
	"cmp"
	"errors"
	"strconv"
	"strings"
)

// errMissed means that the node and Redis may each hold tallies that the other lacks.
var errMissed = errors.New("the stream was trimmed, or Redis lost data")

// An entryID is Redis's number for a message in a stream.
type entryID struct{ millis, serial uint64 }

// parseID makes zero of what is not a number, which at worst breaks the chain.
func parseID(text string) (id entryID) {
	millis, serial, _ := strings.Cut(text, "-")
	id.millis, _ = strconv.ParseUint(millis, 10, 64)
	id.serial, _ = strconv.ParseUint(serial, 10, 64)
	return id
}

func (id entryID) String() string {
	return strconv.FormatUint(id.millis, 10) + "-" + strconv.FormatUint(id.serial, 10)
}

func (id entryID) before(other entryID) bool {
	return cmp.Or(cmp.Compare(id.millis, other.millis), cmp.Compare(id.serial, other.serial)) < 0
}

// A position is how far a node has followed the chain of entries. It notices
// every loss from the data alone, since a client reconnects without telling.
type position struct {
	cursor   entryID         // the last message read
	link     entryID         // the last of those that a node wrote
	expected []expectedEntry // oldest first
}

// An expectedEntry is one that Redis has named, and that must therefore come.
type expectedEntry struct {
	id   entryID
	ours bool
}

// expect notes an entry up to which the node counts on Redis to hold everything.
func (p *position) expect(id entryID, ours bool) {
	if id != p.link && (len(p.expected) == 0 || p.expected[len(p.expected)-1].id != id) {
		p.expected = append(p.expected, expectedEntry{id, ours})
	}
}

// advance moves on to an entry, and reports whether this node wrote it.
func (p *position) advance(e entry) (ours bool, err error) {
	p.cursor = e.id
	if !e.linked {
		return false, nil
	}
	if !e.legible || e.prev != p.link || len(p.expected) > 0 && p.expected[0].id.before(e.id) {
		return false, errMissed
	}
	p.link = e.id
	if len(p.expected) > 0 && p.expected[0].id == e.id {
		ours, p.expected = p.expected[0].ours, p.expected[1:]
	}
	return ours, nil
}

// check compares the position with the ends of a stream that has gone quiet.
func (p *position) check(head, last entryID) error {
	if !p.cursor.before(last) && (head != p.link || len(p.expected) > 0) {
		return errMissed
	}
	return nil
}
