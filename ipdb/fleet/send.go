package fleet

import (
	"context"
	"fmt"
	"time"

	"github.com/nftward/nftward/ipdb"
)

const (
	// sendPage is how many records are sent before received ones get a turn.
	sendPage = 512
	// maxPassed bounds the changes that wait to be passed over while Redis takes
	// no writes. One that is not passed over only costs a needless offer.
	maxPassed = 1 << 16
)

// An outbox is how far the store's change feed has been published.
type outbox struct {
	sent uint64
	// passed holds the changes after sent that only other nodes' tallies made.
	passed map[uint64]bool
	// held gives the versions that Redis has, from a resync until the feed's end.
	// Meanwhile the node offers other nodes' tallies too: they may be gone for good.
	held map[tallyID]int64
}

type tallyID struct {
	key  ipdb.Key
	node string
}

func newOutbox() outbox {
	return outbox{passed: make(map[uint64]bool), held: make(map[tallyID]int64)}
}

func (o *outbox) relaying() bool { return o.held != nil }

func (o *outbox) hold(share ipdb.Share) {
	id := tallyID{share.Key, share.Tally.Node}
	o.held[id] = max(o.held[id], share.Tally.Version)
}

// passOver notes the changes that leave nothing to publish. Without it, each
// offence would make every node that knows the offender call Redis.
func (o *outbox) passOver(changes []ipdb.Change) {
	for i := range changes {
		before, after := &changes[i].Old, &changes[i].New
		published := before.Seq <= o.sent || o.passed[before.Seq]
		delete(o.passed, before.Seq)
		// Redis must keep our lift for as long as any ban that it cancels.
		outlasted := !after.Own.Lifted.IsZero() && after.Expires().After(before.Expires())
		if published && !outlasted && before.Own.Version == after.Own.Version && !o.relaying() && len(o.passed) < maxPassed {
			o.passed[after.Seq] = true
		}
	}
}

// send publishes a page of the change feed, and reports whether there may be more.
func (s *session) send(ctx context.Context) (more bool, err error) {
	records, err := s.engine.Store().Changes(ctx, s.sent, sendPage)
	if err != nil {
		return false, fmt.Errorf("read the store: %w", err)
	}
	now := s.opts.Now()
	var offers []offer
	for i := range records {
		if !s.passed[records[i].Seq] {
			offers = s.appendOffers(offers, &records[i], now)
		}
	}
	for len(offers) > 0 {
		r, err := s.hub.publish(ctx, offers, now)
		if err != nil {
			return false, fmt.Errorf("publish: %w", err)
		}
		s.expect(r.head, r.news > 0)
		s.update(func(stats *Stats) { stats.Published += uint64(r.news) })
		offers = offers[r.taken:]
		if err := s.boundStream(ctx, r.bytes); err != nil {
			return false, err
		}
	}
	for i := range records {
		s.sent = records[i].Seq
		delete(s.passed, s.sent)
	}
	if more = len(records) == sendPage; !more {
		s.held = nil
		clear(s.passed) // other processes have changed those records again
	}
	return more, nil
}

// sendUntil publishes the change feed to its end, or until a deadline.
func (s *session) sendUntil(ctx context.Context, deadline time.Time) {
	for more := s.sending.err == nil; more && time.Now().Before(deadline); {
		more, _ = s.send(ctx) // the resync that follows meets the same error
	}
}

func (s *session) appendOffers(offers []offer, r *ipdb.Record, now time.Time) []offer {
	keep := r.Expires().Add(s.opts.MaxSkew)
	add := func(t ipdb.Tally) {
		// A tally that has run out is still news if it replaces one that has not.
		held, known := s.held[tallyID{r.Key, t.Node}]
		if t.Version > held && (known || !s.relaying() || keep.After(now)) {
			offers = append(offers, offer{ipdb.Share{Key: r.Key, Tally: t}, keep})
		}
	}
	own := r.Own
	own.Node = s.name
	add(own)
	if s.relaying() {
		for _, t := range r.Peers {
			add(t)
		}
	}
	return offers
}
