package admin

import (
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// maxWaiting bounds the events that wait to be recorded.
	maxWaiting = 1 << 16
	// requestLag is how long after a request its events may still come.
	requestLag = 3 * time.Second
	maxSample  = 512
)

// An inbox takes events from a service without ever making it wait, and says who caused them.
type inbox struct {
	name   string
	wakeup chan struct{}

	mu       sync.Mutex
	waiting  []Event
	missed   uint64
	requests []*request
}

// A request is a ban or an unban through the API.
type request struct {
	kind     EventKind
	prefix   netip.Prefix
	by, note string
	ended    time.Time      // zero while it runs
	cleared  []netip.Prefix // by an unban that has ended; sorted
}

func (in *inbox) put(e Event) {
	e.Time, e.Service = time.Now().UTC().Truncate(time.Microsecond), in.name
	e.Evidence = strings.Clone(e.Evidence[:min(len(e.Evidence), maxSample)])
	in.mu.Lock()
	defer in.mu.Unlock()
	if e.Ban != nil {
		in.attribute(&e)
	}
	if len(in.waiting) >= maxWaiting && e.Problem == nil {
		in.missed += max(e.Missed, 1)
		return
	}
	in.waiting = append(in.waiting, e)
	select {
	case in.wakeup <- struct{}{}:
	default:
	}
}

func (in *inbox) attribute(e *Event) {
	if e.Kind != EventBanned {
		e.Ban.Until = time.Time{}
	}
	in.requests = slices.DeleteFunc(in.requests, func(r *request) bool { return !r.ended.IsZero() && time.Since(r.ended) > requestLag })
	for _, r := range slices.Backward(in.requests) {
		_, cleared := slices.BinarySearchFunc(r.cleared, e.Ban.Prefix, netip.Prefix.Compare)
		switch {
		case r.kind != e.Kind, !r.prefix.Overlaps(e.Ban.Prefix), r.kind == EventLifted && !r.ended.IsZero() && !cleared:
			continue
		case e.Kind == EventBanned && e.Ban.ByHand:
			e.By, e.Ban.Note = r.by, r.note
		case e.Kind == EventLifted && e.By == ByCommand:
			e.By = r.by
		}
		return
	}
}

// expect returns the function to call when the request has ended.
func (in *inbox) expect(r *request) (end func(cleared []netip.Prefix)) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.requests = append(in.requests[max(len(in.requests)-1024, 0):], r)
	return func(cleared []netip.Prefix) {
		in.mu.Lock()
		defer in.mu.Unlock()
		r.ended, r.cleared = time.Now(), cleared
	}
}

func (in *inbox) take() (events []Event) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if events, in.waiting = in.waiting, nil; in.missed > 0 {
		events = append(events, Event{Time: time.Now().UTC().Truncate(time.Microsecond), Service: in.name, Kind: EventMissed, Missed: in.missed})
		in.missed = 0
	}
	return events
}
