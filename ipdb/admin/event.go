package admin

import (
	"net/netip"
	"time"
)

// An Event is a ban that begins or ends, or a problem that does. An extension of a ban is none.
type Event struct {
	// ID grows with each event of a service, also across restarts and the loss of its history: it
	// is at least Time in Unix microseconds.
	ID      uint64    `json:"id"`
	Time    time.Time `json:"time"`
	Service string    `json:"service"`
	Kind    EventKind `json:"kind"`

	Ban     *Ban     `json:"ban,omitempty"` // if it has ended, Until is zero
	Problem *Problem `json:"problem,omitempty"`
	// By is who or what lifted a ban, or made one by hand.
	By string `json:"by,omitempty"`
	// Evidence is the log line that earned a ban.
	Evidence string `json:"evidence,omitempty"`
	// Missed is how many events an [EventMissed] stands for, if that is known.
	Missed uint64 `json:"missed,omitempty"`
}

// An EventKind says what happened. Later releases may add some.
type EventKind string

// The kinds of event.
const (
	EventBanned   EventKind = "banned"
	EventLifted   EventKind = "lifted"
	EventExpired  EventKind = "expired"
	EventProblem  EventKind = "problem"
	EventResolved EventKind = "resolved" // a problem has ended
	EventMissed   EventKind = "missed"   // events came faster than they could be recorded or read
)

// What services give as the By of a lift that did not come through the API.
const (
	ByCommand   = "the service's own command"
	ByExemption = "the never-ban list"
)

// A HistoryQuery chooses events.
type HistoryQuery struct {
	Since  time.Time    // if set, only those from then on
	After  uint64       // only those with a greater ID
	Within netip.Prefix // if set, only those of bans that overlap it
	Limit  int          // default 100
	Newest bool         // if there are more than that, give the newest and not the oldest
}

func (q *HistoryQuery) admits(e *Event) bool {
	return e.ID > q.After && !e.Time.Before(q.Since) && (!q.Within.IsValid() || e.Ban != nil && q.Within.Overlaps(e.Ban.Prefix))
}

// History is some events, oldest first.
type History struct {
	Events []Event `json:"events"`
	More   bool    `json:"more"` // the limit has left some out
}

// limited returns events that are in order as a query's result.
func (q *HistoryQuery) limited(events []Event) History {
	switch extra := len(events) - q.Limit; {
	case extra <= 0:
		return History{Events: append([]Event{}, events...)}
	case q.Newest:
		return History{events[extra:], true}
	}
	return History{events[:q.Limit], true}
}
