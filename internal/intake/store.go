package intake

import (
	"bytes"
	"context"
	"errors"

	"github.com/nftward/nftward/ipdb"
)

// Checkpoints is where positions and states are read from. An [ipdb.Store] is one.
type Checkpoints interface {
	// Checkpoint returns the value last committed under a name, or nil.
	Checkpoint(ctx context.Context, name string) ([]byte, error)
}

// A Store is the end of the log path.
type Store[T any] interface {
	Checkpoints
	// Commit stores all of a batch or none of it. After an error it gets the same
	// batch again, so it must not change it.
	Commit(ctx context.Context, batch *Batch[T]) error
}

// ErrMoved means that someone else has committed the same input. Run then drops
// what it has read, and resumes from the store.
var ErrMoved = errors.New("the stored position has moved")

// A Batch is findings, and the checkpoints that resume after them.
type Batch[T any] struct {
	Found       []T
	Checkpoints []ipdb.Checkpoint

	expected []ipdb.Checkpoint // what the batch was read from
	replaced bool              // the store has lost some of that
}

// Check returns [ErrMoved] unless the store is where the batch was read from.
// Call it in Commit, under whatever keeps other processes out. It also finds a
// commit that succeeded although it returned an error.
//
// A store that has lost the checkpoints passes, and gets them all again.
func (b *Batch[T]) Check(ctx context.Context, store Checkpoints) error {
	for _, want := range b.expected {
		switch value, err := store.Checkpoint(ctx, want.Name); {
		case err != nil:
			return err
		case bytes.Equal(value, want.Value):
		case len(value) == 0:
			b.replaced = true
		default:
			return ErrMoved
		}
	}
	return nil
}
