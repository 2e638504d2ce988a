package intake

import (
	"errors"
	"fmt"
	"slices"

	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/patterns/envelope"
	"github.com/nftward/nftward/patterns/logtail"
)

const (
	// envelopesVersion is the first byte of the state. Each log's name and fragments
	// follow, both after their length as a uvarint.
	envelopesVersion = 1
	// maxWaiting bounds the logs that are in the middle of a line, as one is for
	// good if its container was killed there.
	maxWaiting = 64
)

// Envelopes gives each log of a source its [envelope.Log]. It is [Stateful]: its
// state is the fragments that wait for the rest of their line, and is empty without any.
type Envelopes struct {
	log     envelope.Log
	guessed envelope.Format // of a source that tells none
	waiting []fragments     // oldest first
}

type fragments struct {
	log   string
	state []byte
}

// Open calls use with the Log that the chunk's lines must go through.
func (e *Envelopes) Open(chunk logtail.Chunk, use func(*envelope.Log)) {
	if e.log.Format = chunk.Format; chunk.Format == envelope.Unknown {
		if e.guessed == envelope.Unknown {
			e.guessed = envelope.Detect(chunk.Lines)
		}
		e.log.Format = e.guessed
	}
	var state []byte
	if i := slices.IndexFunc(e.waiting, func(f fragments) bool { return f.log == chunk.Log }); i >= 0 {
		state = e.waiting[i].state
		e.waiting = slices.Delete(e.waiting, i, i+1)
	}
	_ = e.log.UnmarshalBinary(state) // it has been checked
	use(&e.log)
	if state, _ = e.log.MarshalBinary(); len(state) > 0 {
		e.waiting = append(e.waiting[max(0, len(e.waiting)+1-maxWaiting):], fragments{chunk.Log, state})
	}
}

// MarshalBinary never fails.
func (e *Envelopes) MarshalBinary() (data []byte, _ error) {
	if len(e.waiting) > 0 {
		data = []byte{envelopesVersion}
	}
	for _, f := range e.waiting {
		data = persist.AppendField(persist.AppendField(data, []byte(f.log)), f.state)
	}
	return data, nil
}

// UnmarshalBinary restores the fragments.
func (e *Envelopes) UnmarshalBinary(data []byte) error {
	if e.waiting = nil; len(data) == 0 {
		return nil
	}
	if err := persist.CheckVersion(int(data[0]), envelopesVersion); err != nil {
		return fmt.Errorf("the fragments of containers' logs: %w", err)
	}
	var waiting []fragments
	for rest := data[1:]; len(rest) > 0; {
		log, after, named := persist.CutField(rest)
		state, after, whole := persist.CutField(after)
		if !named || !whole {
			return errors.New("the fragments of containers' logs are damaged")
		}
		if err := e.log.UnmarshalBinary(state); err != nil {
			return err
		}
		waiting, rest = append(waiting, fragments{string(log), slices.Clone(state)}), after
	}
	e.waiting = waiting
	return nil
}
