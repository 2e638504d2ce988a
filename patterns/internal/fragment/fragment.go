// Package fragment joins the pieces into which container runtimes cut long lines.
package fragment

import (
	"bytes"
	"errors"
)

// MaxLine is the length of the longest line that is put together.
const MaxLine = 256 << 10

// ErrSkipped stands for a line that cannot be put together. No part of it is
// used, since a part can mean something else than the whole.
var ErrSkipped = errors.New("skipped a container's line that is longer than 256 KiB, or lacks a fragment")

// The stages of a Joiner. They are stored.
const (
	idle byte = iota
	joining
	skipping
)

// A Joiner serves one stream. The zero value is ready.
type Joiner struct {
	stage byte
	text  []byte
}

// Add takes a piece. With the last one it returns the line, which may be that piece.
func (j *Joiner) Add(piece []byte, last bool) ([]byte, error) {
	if last && j.stage == idle {
		return piece, nil
	}
	if j.stage == skipping || len(j.text)+len(piece) > MaxLine {
		*j = Joiner{stage: skipping}
	} else {
		*j = Joiner{stage: joining, text: append(j.text, piece...)}
	}
	if !last {
		return nil, nil
	}
	line, stage := j.text, j.stage
	*j = Joiner{}
	if stage == skipping {
		return nil, ErrSkipped
	}
	return line, nil
}

// Waiting reports whether a line has begun and not ended.
func (j *Joiner) Waiting() bool { return j.stage != idle }

// Spoil has the line that is under way, if any, skipped.
func (j *Joiner) Spoil() {
	if j.Waiting() {
		j.Skip()
	}
}

// Skip has all skipped up to the end of a line.
func (j *Joiner) Skip() { *j = Joiner{stage: skipping} }

// State returns what Restore takes.
func (j *Joiner) State() []byte { return append([]byte{j.stage}, j.text...) }

// Restore reports whether state is one that State can return.
func (j *Joiner) Restore(state []byte) bool {
	if len(state) == 0 || state[0] > skipping || state[0] != joining && len(state) > 1 || len(state)-1 > MaxLine {
		return false
	}
	*j = Joiner{stage: state[0], text: bytes.Clone(state[1:])}
	return true
}
