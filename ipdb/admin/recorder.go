package admin

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/persist"
)

// recentEvents is how many events are kept in memory, for the readers of the stream.
const recentEvents = 1024

// A recorder numbers events, and keeps them. Its readers each have only a cursor, so one that
// is stuck costs nothing.
type recorder struct {
	history *history // nil if there is none, or it cannot be used

	mu      sync.Mutex
	recent  []Event
	floor   uint64 // recent has every event with a greater ID
	last    uint64
	counts  map[EventKind]uint64
	changed chan struct{}
	err     error // of the history
}

func newRecorder(opts *Options) *recorder {
	r := &recorder{counts: map[EventKind]uint64{}, changed: make(chan struct{})}
	if opts.HistoryDir != "" {
		h := &history{dir: opts.HistoryDir, maxAge: opts.MaxAge, maxBytes: opts.MaxBytes}
		if r.err = h.open(); !errors.Is(r.err, persist.ErrNewer) {
			r.history, r.floor, r.last = h, h.last, h.last
		}
	}
	return r
}

// record gives the events their IDs. Only one goroutine calls it.
func (r *recorder) record(events []Event) {
	id := r.last
	for i := range events {
		id = max(id+1, idAt(events[i].Time))
		events[i].ID = id
	}
	var err error
	if r.history != nil {
		err = r.history.append(events)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.history != nil {
		r.err = err
	}
	for i := range events {
		r.counts[events[i].Kind]++
	}
	r.recent, r.last = append(r.recent, events[max(len(events)-recentEvents-1, 0):]...), id
	if extra := len(r.recent) - recentEvents; extra > 0 {
		r.floor, r.recent = r.recent[extra-1].ID, r.recent[extra:]
	}
	close(r.changed)
	r.changed = make(chan struct{})
}

func (r *recorder) figures() (counts map[EventKind]uint64, last uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return maps.Clone(r.counts), r.last
}

func (r *recorder) problem(dir string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err == nil {
		return nil
	}
	p := Problem{Kind: ProblemHistory, Remedy: "make room, or let the service write there; the bans are not affected"}
	cause := r.err
	if pathErr, ok := errors.AsType[*fs.PathError](cause); ok {
		cause = pathErr.Err // a file's name would make each failure news
	} else if errors.Is(cause, persist.ErrNewer) {
		cause, p.Remedy = errors.New("a newer version wrote it"), "upgrade, or move the directory away and restart"
	}
	p.Cause = "the history is not being kept in " + dir + ": " + cause.Error()
	return p
}

func (r *recorder) query(ctx context.Context, q HistoryQuery, maxAge time.Duration) (History, error) {
	if oldest := time.Now().Add(-maxAge); q.Since.Before(oldest) {
		q.Since = oldest
	}
	r.mu.Lock()
	recent, floor := slices.DeleteFunc(slices.Clone(r.recent), func(e Event) bool { return !q.admits(&e) }), r.floor
	failing := r.err != nil
	r.mu.Unlock()
	if r.history == nil || q.After >= floor {
		return q.limited(recent), nil
	}
	stored, err := r.history.read(ctx, q)
	if err != nil && !failing || stored.More && !q.Newest {
		return stored, err
	}
	// The recent ones come from memory, since a full disk may have lost them.
	older := slices.DeleteFunc(stored.Events, func(e Event) bool { return e.ID > floor })
	all := q.limited(append(older, recent...))
	all.More = all.More || stored.More
	return all, nil
}

// after returns the next events for a reader, and a channel that is closed when there are more.
func (r *recorder) after(ctx context.Context, id uint64) ([]Event, <-chan struct{}) {
	r.mu.Lock()
	recent, floor, changed, stored := r.recent, r.floor, r.changed, r.history != nil && r.err == nil
	r.mu.Unlock()
	if id >= floor {
		i, _ := slices.BinarySearchFunc(recent, id+1, func(e Event, id uint64) int { return cmp.Compare(e.ID, id) })
		return recent[i:], changed
	}
	if stored {
		if h, _ := r.history.read(ctx, HistoryQuery{After: id, Limit: recentEvents}); len(h.Events) > 0 { // a failure is a miss
			return h.Events, changed
		}
	}
	return []Event{{ID: floor, Time: time.Now().UTC(), Kind: EventMissed}}, changed
}
