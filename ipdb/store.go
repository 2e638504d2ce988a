package ipdb

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"time"
)

// A Store keeps records and checkpoints. It is safe for concurrent use, and if
// it can be opened twice, for use by several processes.
//
// To write one, let [Batch.Fold] compute the changes, keep records as
// [Record.MarshalBinary] gives them, and check the result with package storetest,
// whose example is a whole store. Report data that cannot be read with [ErrDamaged].
type Store interface {
	// Apply commits all of a batch or none of it, and none if ctx has ended. It
	// gives each changed record a Seq above any that the store ever gave, and returns
	// the changes in that order.
	Apply(ctx context.Context, batch Batch) ([]Change, error)

	// Get returns a key's record. If there is none, only Key is set.
	Get(ctx context.Context, key Key) (Record, error)

	// Changes returns the first limit records whose Seq is above after, in order
	// of Seq; fewer only if there are no more. A record appears once, as it is
	// now. No change becomes visible after one with a higher number.
	Changes(ctx context.Context, after uint64, limit int) ([]Record, error)

	// Checkpoint returns the value last committed under a name, or nil.
	Checkpoint(ctx context.Context, name string) ([]byte, error)

	// Prune deletes the records that expire at or before now. A store that is
	// full may forget counts too, but never a ban or a lift.
	Prune(ctx context.Context, now time.Time) error
}

// A Batch is applied atomically: first the shares, then the verdicts, in order.
type Batch struct {
	Shares      []Share
	Verdicts    []Verdict
	Checkpoints []Checkpoint
}

// A Share is a tally from another node. It replaces that node's tally if its
// Version is higher, and is otherwise ignored. If it brings the sum of the
// counts to the limit, a store that has a count of its own bans the key.
type Share struct {
	Key   Key
	Tally Tally // with Node set
}

// A Checkpoint says how far some input was read. Committed with the offences
// found up to there, it lets a crash neither lose nor repeat one.
type Checkpoint struct {
	Name  string
	Value []byte // empty deletes the checkpoint
}

// A Change is what a batch did to one record.
type Change struct {
	Old, New Record
}

// Keys returns the keys that the batch names, each once, in order of first use.
func (b Batch) Keys() []Key {
	keys, _ := b.index()
	return keys
}

// index returns [Batch.Keys], and the position of each in that list.
func (b Batch) index() ([]Key, map[Key]int) {
	keys := make([]Key, 0, len(b.Shares)+len(b.Verdicts))
	index := make(map[Key]int, cap(keys))
	add := func(key Key) {
		if _, seen := index[key]; !seen {
			index[key] = len(keys)
			keys = append(keys, key)
		}
	}
	for i := range b.Shares {
		add(b.Shares[i].Key)
	}
	for i := range b.Verdicts {
		add(b.Verdicts[i].Key)
	}
	return keys, index
}

// Fold computes what the batch changes. The store must then set the Seq of each
// New, and save those records together with the batch's checkpoints.
//
// Fold calls load once, with the result of [Batch.Keys]; load returns those of
// the records that exist, in any order.
func (b Batch) Fold(load func([]Key) ([]Record, error)) ([]Change, error) {
	if err := b.validate(); err != nil {
		return nil, err
	}
	keys, index := b.index()
	found, err := load(keys)
	if err != nil {
		return nil, err
	}
	changes := make([]Change, len(keys))
	for i, key := range keys {
		changes[i].Old.Key, changes[i].New.Key = key, key
	}
	for i := range found {
		if at, wanted := index[found[i].Key]; wanted {
			changes[at].Old, changes[at].New = found[i], found[i]
		}
	}

	changed := make([]bool, len(keys))
	for _, share := range b.Shares {
		i := index[share.Key]
		changed[i] = changes[i].New.merge(share.Tally) || changed[i]
	}
	for v := range b.Verdicts {
		i := index[b.Verdicts[v].Key]
		changed[i] = changes[i].New.apply(&b.Verdicts[v]) || changed[i]
	}
	if !slices.Contains(changed, false) {
		return changes, nil
	}
	kept := changes[:0]
	for i := range changes {
		if changed[i] {
			kept = append(kept, changes[i])
		}
	}
	return kept, nil
}

func (b Batch) validate() error {
	for i := range b.Shares {
		if err := b.Shares[i].Validate(); err != nil {
			return err
		}
	}
	for i := range b.Verdicts {
		if err := b.Verdicts[i].validate(); err != nil {
			return err
		}
	}
	return nil
}

// Validate returns the [ErrInvalid] for which a store would refuse the share's
// whole batch. Use it to weed out what comes from outside.
func (s Share) Validate() error {
	if s.Tally.Node == "" {
		return fmt.Errorf("%w: a share names no node", ErrInvalid)
	}
	if err := s.Key.validate(); err != nil {
		return err
	}
	for _, t := range s.Tally.times() {
		if !validTime(*t) {
			return fmt.Errorf("%w: %v: a tally's times must be between 1970 and 9000", ErrInvalid, s.Key)
		}
	}
	return s.Tally.validate()
}

const pageSize = 4096

// Records yields a store's records with a Seq above after, so all of them for
// 0. One that changes meanwhile comes again. An error ends the sequence.
func Records(ctx context.Context, store Store, after uint64) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		for cursor := after; ; {
			page, err := store.Changes(ctx, cursor, pageSize)
			if err != nil {
				yield(Record{}, err)
				return
			}
			for i := range page {
				if !yield(page[i], nil) {
					return
				}
			}
			if len(page) < pageSize {
				return
			}
			cursor = page[pageSize-1].Seq
		}
	}
}
