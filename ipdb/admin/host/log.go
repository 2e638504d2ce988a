package host

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/ipdb/admin"
)

// An Event is a service's event, and where its address is.
type Event struct {
	admin.Event
	Network asn.Info `json:"network,omitzero"`
}

func (h *Host) event(e admin.Event) Event {
	if e.Ban == nil {
		return Event{Event: e}
	}
	return Event{e, h.locate(e.Ban.Prefix.Addr())}
}

// A Log is the events of all the services, oldest first.
type Log struct {
	Events   []Event   `json:"events"`
	Failures []Finding `json:"failures"`
}

// History returns the events since the query's Since and within its Within: the newest up to its
// Limit, or for 0 all. Its other fields are not used.
func (h *Host) History(ctx context.Context, q admin.HistoryQuery) Log {
	log, _ := h.history(ctx, q)
	return log
}

// history also returns the last ID that it read from each socket.
func (h *Host) history(ctx context.Context, q admin.HistoryQuery) (Log, map[string]uint64) {
	replies, failures := askAll(ctx, h.members(), changeTimeout, func(ctx context.Context, m member) (all []admin.Event, _ error) {
		newest := q.Limit > 0 && q.Limit <= admin.MaxLimit
		part := admin.HistoryQuery{Since: q.Since, Within: q.Within, Limit: admin.MaxLimit, Newest: newest}
		if newest {
			part.Limit = q.Limit
		}
		for {
			got, err := m.History(ctx, part)
			if all = append(all, got.Events...); err != nil || newest || !got.More || len(got.Events) == 0 {
				return all, err
			}
			part.After = all[len(all)-1].ID
		}
	})
	log, last := Log{Events: []Event{}, Failures: failures}, map[string]uint64{}
	for _, r := range replies {
		for _, e := range r.value {
			log.Events, last[r.socket] = append(log.Events, h.event(e)), e.ID
		}
	}
	slices.SortStableFunc(log.Events, func(a, b Event) int { return cmp.Compare(a.ID, b.ID) })
	if q.Limit > 0 {
		log.Events = log.Events[max(len(log.Events)-q.Limit, 0):]
	}
	return log, last
}

// Follow gives handle what [Host.History] returns, and then each new event, until ctx ends. It takes
// up services that start or come back, and misses nothing that their histories have. Each time that one
// is lost, handle gets its failure. Handle is called on one goroutine at a time.
func (h *Host) Follow(ctx context.Context, q admin.HistoryQuery, handle func(Log)) {
	start := uint64(time.Now().UnixMicro())
	past, last := h.history(ctx, q)
	handle(past)
	var handling sync.Mutex
	var followers sync.WaitGroup
	defer followers.Wait()
	followed := map[string]bool{}
	for alive := true; alive; alive = backoff.Sleep(ctx, time.Second) {
		for _, m := range h.members() {
			if followed[m.socket] {
				continue
			}
			followed[m.socket] = true
			followers.Go(func() {
				h.follow(ctx, m, cmp.Or(last[m.socket], start), q, func(log Log) {
					handling.Lock()
					defer handling.Unlock()
					handle(log)
				})
			})
		}
	}
}

func (h *Host) follow(ctx context.Context, m member, after uint64, q admin.HistoryQuery, handle func(Log)) {
	for connected := false; ctx.Err() == nil; backoff.Sleep(ctx, 500*time.Millisecond) {
		stream, err := m.Events(ctx, after)
		if err != nil {
			if connected && ctx.Err() == nil {
				handle(Log{Failures: []Finding{m.failure(err)}})
			}
			connected = false
			continue
		}
		connected = true
		for e, err := stream.Next(); err == nil; e, err = stream.Next() {
			if !q.Within.IsValid() || e.Kind == admin.EventMissed || e.Ban != nil && q.Within.Overlaps(e.Ban.Prefix) {
				handle(Log{Events: []Event{h.event(e)}})
			}
		}
		after = stream.Last()
		stream.Close()
	}
}
