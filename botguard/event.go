package botguard

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"github.com/nftward/nftward/botguard/fcrdns"
)

// An Event is a change of state, the outcome of a verification, or both. Its
// text fields hold only letters, digits and "_-.:,".
type Event struct {
	Time   time.Time    `json:"time"`
	Source netip.Prefix `json:"source"`
	Addr   netip.Addr   `json:"addr"`
	From   State        `json:"from"`
	To     State        `json:"to"` // equals From if a verification changed nothing
	Reason Reason       `json:"reason"`
	// Decision is set if a verification caused the event.
	Decision bool `json:"decision,omitempty"`

	// The rest is as in the source's Record afterwards.
	Expires      time.Time     `json:"expires,omitzero"`
	Hits         int           `json:"hits,omitempty"`
	Score        int           `json:"score,omitempty"`
	Rung         int           `json:"rung,omitempty"`
	Crawler      string        `json:"crawler,omitempty"`
	Host         string        `json:"host,omitempty"`
	Verification fcrdns.Status `json:"verification,omitempty"`
}

// maxEvents bounds the events that wait for OnEvent.
const maxEvents = 1 << 16

type eventQueue struct {
	wake wakeup

	mu         sync.Mutex
	waiting    []Event
	delivering bool
}

// Listen has a function called for each event until ctx ends, as Options.OnEvent is.
func (g *Guard) Listen(ctx context.Context, listener func(Event)) { g.listeners.Add(ctx, listener) }

func (g *Guard) emit(r *record, from State, reason Reason, decision bool, now instant) {
	if g.opts.OnEvent == nil && len(g.listeners.All()) == 0 {
		return
	}
	cal := g.clock.calendar()
	q := &g.events
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) >= maxEvents {
		g.counters.lostEvents.Add(1)
		return
	}
	q.waiting = append(q.waiting, Event{
		Time: cal.time(now), Source: r.source, Addr: r.addr, From: from, To: r.state, Reason: reason, Decision: decision,
		Expires: cal.time(r.expires), Hits: int(r.hits), Score: int(r.score), Rung: int(r.rung),
		Crawler: r.crawlerName(), Host: r.host, Verification: r.verification,
	})
	q.wake.signal()
}

// deliver passes the waiting events to OnEvent. If that is under way, perhaps
// further up this stack, it leaves them to the caller who is at it.
func (g *Guard) deliver() {
	q := &g.events
	q.mu.Lock()
	if !q.delivering {
		q.delivering = true
		for len(q.waiting) > 0 {
			events := q.waiting
			q.waiting = nil
			q.mu.Unlock()
			for _, event := range events {
				for _, listener := range g.listeners.All() {
					(*listener)(event)
				}
				if g.opts.OnEvent != nil {
					g.opts.OnEvent(event)
				}
			}
			q.mu.Lock()
		}
		q.delivering = false
	}
	q.mu.Unlock()
}
