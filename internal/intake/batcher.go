package intake

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/ipdb"
)

const (
	// idleDelay is how long a position waits when its lines held nothing. Reading
	// such lines again does no harm, so they are not worth a commit each.
	idleDelay = 10 * time.Second
	// finishTime bounds the commits after the end of Run's context.
	finishTime = time.Second
)

// A batcher gathers what the readers find while a commit is under way, and
// commits it. The checkpoints that it holds always match its queue.
type batcher[T any] struct {
	config   *Config[T]
	health   *reporter
	makeRoom func(context.Context) // returns when a full queue has been taken from
	wakeup   chan struct{}

	mu      sync.Mutex
	current map[string][]byte
	changed map[string]bool // since the last batch was made
	saveBy  time.Time       // when the changes are due; zero if there are none
	taken   chan struct{}   // closed when the next batch is made

	// Only the goroutine that commits uses these.
	stored  map[string][]byte
	pending *Batch[T] // made, and not yet committed
}

func newBatcher[T any](config *Config[T], health *reporter) *batcher[T] {
	return &batcher[T]{
		config: config, health: health, wakeup: make(chan struct{}, 1), taken: make(chan struct{}),
		current: map[string][]byte{}, changed: map[string]bool{}, stored: map[string][]byte{},
	}
}

// load puts back in the queue what the last commit left there.
func (b *batcher[T]) load(ctx context.Context) error {
	if err := b.fetch(ctx, b.config.QueueCheckpoint); err != nil {
		return err
	}
	err := b.config.Queue.UnmarshalBinary(b.get(b.config.QueueCheckpoint))
	if err == nil || errors.Is(err, ipdb.ErrNewerFormat) {
		return err
	}
	b.config.Logger.ErrorContext(ctx, "some offences that were waiting are lost", "error", err)
	return b.config.Queue.UnmarshalBinary(nil)
}

// fetch reads checkpoints from the store, before any reader runs.
func (b *batcher[T]) fetch(ctx context.Context, names ...string) error {
	for _, name := range names {
		if _, fetched := b.stored[name]; fetched || name == "" {
			continue
		}
		value, err := b.config.Store.Checkpoint(ctx, name)
		if err != nil {
			return err
		}
		b.stored[name], b.current[name] = value, value
	}
	return nil
}

func (b *batcher[T]) get(name string) []byte {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.current[name]
}

// set changes a checkpoint, and has it committed at once.
func (b *batcher[T]) set(name string, value []byte) {
	b.add(nil, 0, ipdb.Checkpoint{Name: name, Value: value})
}

// add takes findings and the checkpoints after them, which commit after delay
// at the latest. It reports whether the caller must make room before it reads on.
func (b *batcher[T]) add(found []T, delay time.Duration, checkpoints ...ipdb.Checkpoint) (full bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.config.Queue.Add(found)
	wake := len(found) > 0
	for _, c := range checkpoints {
		if !b.change(c) {
			continue
		}
		if due := time.Now().Add(delay); b.saveBy.IsZero() || due.Before(b.saveBy) {
			b.saveBy, wake = due, true
		}
	}
	if wake {
		select {
		case b.wakeup <- struct{}{}:
		default:
		}
	}
	return len(found) > 0 && b.config.Queue.Full()
}

func (b *batcher[T]) change(c ipdb.Checkpoint) bool {
	if c.Name == "" || bytes.Equal(c.Value, b.current[c.Name]) {
		return false
	}
	b.current[c.Name], b.changed[c.Name] = c.Value, true
	return true
}

// awaitRoom waits for one batch only, so that a busy reader cannot keep the
// queue full for a quiet one.
func (b *batcher[T]) awaitRoom(ctx context.Context) {
	b.mu.Lock()
	full, taken := b.config.Queue.Full(), b.taken
	b.mu.Unlock()
	if full {
		select {
		case <-ctx.Done():
		case <-taken:
		}
	}
}

// run commits until ctx ends, or until a commit fails in a way that retrying cannot cure.
func (b *batcher[T]) run(ctx context.Context) error {
	delay := backoff.Delay{Max: 5 * time.Second}
	for rested := time.Now(); b.awaitWork(ctx, rested); {
		began := time.Now()
		switch err := b.commit(ctx, false); {
		case err == nil:
			delay.Reset()
			rested = time.Now().Add(min(time.Since(began), time.Second))
		case Permanent(err), errors.Is(err, ErrMoved):
			return err
		default:
			delay.Wait(ctx)
		}
	}
	return nil
}

// awaitWork returns true when a commit is due, and false when ctx ends.
func (b *batcher[T]) awaitWork(ctx context.Context, rested time.Time) bool {
	for ctx.Err() == nil {
		var timer <-chan time.Time
		if due, hasWork := b.due(rested); hasWork {
			if !due.After(time.Now()) {
				return true
			}
			timer = time.After(time.Until(due))
		}
		select {
		case <-ctx.Done():
		case <-b.wakeup:
		case <-timer:
		}
	}
	return false
}

// due returns the time of the next commit. What can wait does so until rested.
func (b *batcher[T]) due(rested time.Time) (due time.Time, hasWork bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch urgency := b.config.Queue.Urgency(); {
	case b.pending != nil, urgency == Urgent, b.config.Queue.Full():
		return time.Time{}, true
	case urgency == CanWait:
		return rested, true
	}
	return b.saveBy, !b.saveBy.IsZero()
}

// finish commits what it can in a short time. The rest is in the logs or in the
// queue's checkpoint, and counts at the next start.
func (b *batcher[T]) finish(ended context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ended), finishTime)
	defer cancel()
	_ = b.drain(ctx, false)
}

func (b *batcher[T]) commitAll(ctx context.Context) error { return b.drain(ctx, true) }

func (b *batcher[T]) drain(ctx context.Context, atOnce bool) error {
	for ctx.Err() == nil {
		if _, hasWork := b.due(time.Time{}); !hasWork {
			return nil
		}
		if err := b.commit(ctx, atOnce); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// commit stores the batch that failed last time, or else a new one.
func (b *batcher[T]) commit(ctx context.Context, all bool) (err error) {
	if b.pending == nil {
		if b.pending, err = b.take(all); err != nil {
			return err
		}
	}
	batch := b.pending
	err = b.config.Store.Commit(ctx, batch)
	if ctx.Err() == nil && !errors.Is(err, ErrMoved) {
		b.health.set("", err)
	}
	if err != nil {
		return err
	}
	b.pending = nil
	if batch.replaced {
		b.saveAgain()
	}
	for _, c := range batch.Checkpoints {
		b.stored[c.Name] = c.Value
	}
	return nil
}

// saveAgain has every checkpoint written to a store that has lost them.
func (b *batcher[T]) saveAgain() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for name := range b.current {
		b.changed[name] = true
	}
	clear(b.stored)
	b.saveBy = time.Now()
}

func (b *batcher[T]) take(all bool) (*Batch[T], error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	queue, queueName := b.config.Queue, b.config.QueueCheckpoint
	batch := &Batch[T]{Found: queue.Take(all)}
	// Once written, the checkpoint is never deleted, since that would pass Check.
	if queue.Urgency() != Empty || len(b.current[queueName]) > 0 {
		rest, err := queue.MarshalBinary()
		if err != nil {
			return nil, errors.Join(ipdb.ErrInvalid, err)
		}
		b.current[queueName], b.changed[queueName] = rest, true
	} else if queueName != "" {
		batch.expected = append(batch.expected, ipdb.Checkpoint{Name: queueName})
	}
	for _, name := range slices.Sorted(maps.Keys(b.changed)) {
		batch.Checkpoints = append(batch.Checkpoints, ipdb.Checkpoint{Name: name, Value: b.current[name]})
		batch.expected = append(batch.expected, ipdb.Checkpoint{Name: name, Value: b.stored[name]})
	}
	clear(b.changed)
	close(b.taken)
	b.saveBy, b.taken = time.Time{}, make(chan struct{})
	return batch, nil
}
