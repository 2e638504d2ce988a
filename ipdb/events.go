package ipdb

import (
	"context"
	"slices"
	"sync"
	"time"
)

// An EventKind says what happened to a ban.
type EventKind string

// The kinds of event.
const (
	// EventBegan means that a key is banned which was not.
	EventBegan EventKind = "began"
	// EventExtended means that a ban has a new end. That is a later one, unless the date
	// was set back, or the ban was lifted elsewhere and replaced by a shorter one.
	EventExtended EventKind = "extended"
	// EventLifted means that a ban ended early: by a [Success], by [Engine.Unban], or
	// because the never-ban list now overlaps it.
	EventLifted EventKind = "lifted"
	// EventExpired means that a ban ended at its time.
	EventExpired EventKind = "expired"
	// EventMissed stands in the place of events that the reader was too slow for.
	// [Engine.Bans] tells it how things stand.
	EventMissed EventKind = "missed"
)

// A Lifter says what ended a ban early.
type Lifter string

// The lifters.
const (
	// LiftedByCommand stands for [Engine.Unban] and your own verdicts, and for anything in another process.
	LiftedByCommand Lifter = "command"
	// LiftedBySuccess stands for [ActionForgive].
	LiftedBySuccess Lifter = "success"
	// LiftedByExemption means that the never-ban list has come to overlap the ban.
	LiftedByExemption Lifter = "exemption"
	// LiftedByPeer stands for the other node that the event names.
	LiftedByPeer Lifter = "peer"
)

// An Event is a change to the bans in force.
type Event struct {
	Kind EventKind `json:"kind"`
	Time time.Time `json:"time"` // when this engine learnt of it

	// BanInfo is the ban. If it has ended, Until is when, Count is the last count
	// that it had, Note is empty, and so is Node unless that node lifted it.
	BanInfo

	// The next three are not in JSON, least of all a log line, which can hold a mistyped password.
	// Lifter comes with EventLifted. Sample and Terms come with a ban that begins or is extended:
	// its latest evidence, and the terms that it was imposed on.
	Lifter Lifter `json:"-"`
	Sample string `json:"-"`
	Terms  Terms  `json:"-"`

	Missed uint64 `json:"missed,omitempty"` // how many, with EventMissed, which has no ban
}

// maxQueued is how many events are queued for a reader, besides those being handed to it.
const maxQueued = 1 << 15

// Events returns a channel with each change to the bans in force from now on, in
// order, and closes it when ctx ends. Bans that are in force already get no
// [EventBegan]: to know them too, call [Engine.Bans] after this.
//
// This engine's own changes come at once. Expiry, and the changes of other processes
// and nodes, come as [Engine.Run] or [Engine.Sync] finds them, and several changes to
// one key may then come as their outcome alone.
//
// A slow reader delays nothing. Once more than 32,768 events wait for it, it may miss
// later ones, and gets an [EventMissed] in their place.
func (e *Engine) Events(ctx context.Context) <-chan Event {
	v, reader := &e.view, &eventReader{wakeup: make(chan struct{}, 1)}
	v.load(ctx)
	v.locked(func() {
		v.expire() // what ended before the call is no news
		v.readers = append(v.readers, reader)
	})
	events := make(chan Event)
	go func() {
		defer close(events)
		reader.deliver(ctx, events)
		v.locked(func() { v.readers = slices.DeleteFunc(v.readers, func(r *eventReader) bool { return r == reader }) })
	}()
	return events
}

type eventReaders []*eventReader

func (readers eventReaders) send(event Event) {
	event.Time = event.Time.UTC()
	for _, r := range readers {
		r.enqueue(event)
	}
}

// An eventReader is the queue between the view and one caller of Events.
type eventReader struct {
	wakeup chan struct{}

	mu    sync.Mutex
	queue []Event
}

func (r *eventReader) enqueue(event Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch n := len(r.queue); {
	case n < maxQueued:
		r.queue = append(r.queue, event)
	case n == maxQueued:
		r.queue = append(r.queue, Event{Kind: EventMissed, Time: event.Time, Missed: 1})
	default:
		r.queue[maxQueued].Missed++
	}
	select {
	case r.wakeup <- struct{}{}:
	default:
	}
}

func (r *eventReader) deliver(ctx context.Context, events chan<- Event) {
	for {
		select {
		case <-r.wakeup:
		case <-ctx.Done():
			return
		}
		r.mu.Lock()
		queue := r.queue
		r.queue = nil
		r.mu.Unlock()
		for i := range queue {
			select {
			case events <- queue[i]:
			case <-ctx.Done():
				return
			}
		}
	}
}
