package logtail

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/nftward/nftward/internal/persist"
)

// A position is a version byte, a kind byte, and that kind's own encoding.
const (
	positionVersion = 1
	kindFiles       = 'F'
	kindJournal     = 'J'
)

// positionBody returns what follows the header, and whether the position is
// one of this kind.
func positionBody(position []byte, kind byte) (body []byte, ok bool, err error) {
	switch {
	case len(position) == 0:
		return nil, false, nil
	case position[0] > positionVersion:
		return nil, false, fmt.Errorf("log position: %w", persist.CheckVersion(int(position[0]), positionVersion))
	case position[0] == 0 || len(position) < 2 || position[1] != kindFiles && position[1] != kindJournal:
		return nil, false, ErrDamaged
	}
	return position[2:], position[1] == kind, nil
}

// A digest stands for some text. Attackers write parts of logs, so it comes
// from a hash that they cannot steer.
type digest [8]byte

func digestOf(text []byte) digest {
	sum := sha256.Sum256(text)
	return digest(sum[:])
}

// sampleSize is how much text a mark looks at, in each of its two places.
const sampleSize = 1024

// firstLine digests the first line of the text that starts with head.
func firstLine(head []byte) digest {
	line, _, _ := bytes.Cut(head[:min(len(head), sampleSize)], []byte{'\n'})
	return digestOf(line)
}

// lastBytes digests the end of text.
func lastBytes(text []byte) digest {
	return digestOf(text[max(0, len(text)-sampleSize):])
}

// A mark says how much of a text has been read. It knows the text by content,
// since rotation changes names, copying changes inodes, and inodes are reused.
// The zero mark is the start of any text.
type mark struct {
	Inode  uint64 // where the text was last seen; only a hint
	Offset int64
	First  digest // the first line
	Last   digest // the bytes before Offset
	// Done says that the text after Offset has been dealt with too. Offset is
	// then small, so that an archive is recognised without unpacking it all.
	Done bool
	// Ended says that the file was seen truncated or deleted, or is no longer
	// wanted. Only a rotated file can then hold this text: a live lookalike is new.
	Ended bool
	// Rotated says that the file was no longer the live log when it was last seen.
	Rotated bool
}

const (
	flagDone = 1 << iota
	flagEnded
	flagRotated
)

// filesPosition is the position of a Files.
type filesPosition struct {
	globs []digest // the globs whose history has been passed over
	marks []mark
}

// An encoder holds the marks of a position in their stored form. A chunk changes
// one of them, and encoding the others again would cost more than reading it.
type encoder struct {
	marks []byte
	ends  []int // of each slot in marks; a slot is empty if its mark is at offset 0
	count int   // of the slots that are not empty
}

func (e *encoder) reset() { *e = encoder{marks: e.marks[:0], ends: e.ends[:0]} }

// add puts m in a new slot, and returns that.
func (e *encoder) add(m mark) (slot int) {
	e.ends = append(e.ends, len(e.marks))
	e.set(len(e.ends)-1, m)
	return len(e.ends) - 1
}

func (e *encoder) set(slot int, m mark) {
	start, end := 0, e.ends[slot]
	if slot > 0 {
		start = e.ends[slot-1]
	}
	if start < end {
		e.count--
	}
	encoded := make([]byte, 0, 64)
	if m.Offset > 0 {
		encoded = m.appendTo(encoded)
		e.count++
	}
	e.marks = slices.Replace(e.marks, start, end, encoded...)
	if growth := len(encoded) - (end - start); growth != 0 {
		for i := slot; i < len(e.ends); i++ {
			e.ends[i] += growth
		}
	}
}

func (e *encoder) position(globs []digest) []byte {
	head := binary.AppendUvarint([]byte{positionVersion, kindFiles}, uint64(len(globs)))
	for _, glob := range globs {
		head = append(head, glob[:]...)
	}
	return bytes.Join([][]byte{binary.AppendUvarint(head, uint64(e.count)), e.marks}, nil)
}

func (m mark) appendTo(b []byte) []byte {
	var flags uint64
	if m.Done {
		flags |= flagDone
	}
	if m.Ended {
		flags |= flagEnded
	}
	if m.Rotated {
		flags |= flagRotated
	}
	b = binary.AppendUvarint(b, flags)
	b = binary.AppendUvarint(b, m.Inode)
	b = binary.AppendUvarint(b, uint64(m.Offset))
	return append(append(b, m.First[:]...), m.Last[:]...)
}

func decodeFilesPosition(position []byte) (filesPosition, error) {
	var p filesPosition
	body, ok, err := positionBody(position, kindFiles)
	if !ok {
		return p, err
	}
	d := decoder{rest: body}
	for range d.number(uint64(len(body) / len(digest{}))) {
		p.globs = append(p.globs, d.digest())
	}
	for range d.number(uint64(len(body) / len(digest{}))) {
		flags := d.number(flagDone | flagEnded | flagRotated)
		p.marks = append(p.marks, mark{
			Inode:   d.number(math.MaxUint64),
			Offset:  int64(d.number(math.MaxInt64 / 2)),
			First:   d.digest(),
			Last:    d.digest(),
			Done:    flags&flagDone != 0,
			Ended:   flags&flagEnded != 0,
			Rotated: flags&flagRotated != 0,
		})
	}
	if d.failed || len(d.rest) > 0 {
		return filesPosition{}, ErrDamaged
	}
	return p, nil
}

// A decoder yields zeros for what it cannot read, and remembers that it did.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) number(limit uint64) uint64 {
	v, n := binary.Uvarint(d.rest)
	if n <= 0 || v > limit {
		d.failed = true
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *decoder) digest() (v digest) {
	n := copy(v[:], d.rest)
	d.rest = d.rest[n:]
	d.failed = d.failed || n < len(v)
	return v
}
