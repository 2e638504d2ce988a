package ipdb

import (
	"time"

	"github.com/nftward/nftward/internal/clockjump"
)

// liftMemory is how long a lift is kept, to cancel older bans that are still
// on their way from other nodes.
const liftMemory = 30 * 24 * time.Hour

// A Record is all that is known about a key. Copies share their slices, so
// treat those as read-only.
type Record struct {
	Key   Key
	Seq   uint64  // the store's number for the latest change; 0 if there is no record
	Own   Tally   // this store's tally
	Peers []Tally // other nodes' tallies, sorted by node
}

// A Ban blocks a key.
type Ban struct {
	Key   Key
	Until time.Time // zero means for ever
}

// tallies and tally stand in for an iterator, with which every method would copy
// its record to the heap.
func (r *Record) tallies() int { return 1 + len(r.Peers) }

func (r *Record) tally(i int) *Tally {
	if i == 0 {
		return &r.Own
	}
	return &r.Peers[i-1]
}

// cancelled returns the times of the latest lift and reset on any node.
func (r *Record) cancelled() (lifted, reset time.Time) {
	for i := range r.tallies() {
		t := r.tally(i)
		lifted, reset = later(lifted, t.Lifted), later(reset, t.Reset)
	}
	return lifted, reset
}

// Count returns the sum of the counts that stand at the given time. Each
// node's count runs out by itself, a Window after its latest offence.
func (r Record) Count(now time.Time) int {
	_, reset := r.cancelled()
	sum := 0
	for i := range r.tallies() {
		t := r.tally(i)
		if r.stands(t, now, reset) {
			sum = addCounts(sum, t.Count)
		}
	}
	return sum
}

// Last returns the time of the latest offence on any node, or the zero time.
func (r Record) Last() time.Time {
	var last time.Time
	for i := range r.tallies() {
		t := r.tally(i)
		last = later(last, t.Last)
	}
	return last
}

// Ban returns the ban in force at the given time, if there is one.
func (r Record) Ban(now time.Time) (Ban, bool) {
	lifted, _ := r.cancelled()
	var until time.Time
	for i := range r.tallies() {
		t := r.tally(i)
		if !t.BanAt.After(lifted) {
			continue
		}
		if t.BanFor == Forever {
			return Ban{Key: r.Key}, true
		}
		until = later(until, t.banEnd())
	}
	if !until.After(now) {
		return Ban{}, false
	}
	return Ban{Key: r.Key, Until: until}, true
}

// banDespite is [Record.Ban], except that a jump of the clock does not end a ban
// that was imposed before it.
func (r *Record) banDespite(jump clockjump.Jump, now time.Time) (Ban, bool) {
	if jump.Size == 0 {
		return r.Ban(now)
	}
	for i := range r.tallies() {
		if r.tally(i).BanAt.After(jump.At) {
			return r.Ban(now)
		}
	}
	ban, banned := r.Ban(jump.Undo(now))
	if !ban.Until.IsZero() {
		ban.Until = jump.Postpone(ban.Until)
	}
	return ban, banned
}

// Banned reports whether a ban is in force at the given time.
func (r Record) Banned(now time.Time) bool {
	_, banned := r.Ban(now)
	return banned
}

// Expires returns the time from which the record no longer matters, and may be
// pruned. A lifted ban matters until it would have ended, a lift for 30 days,
// and the zeroing of a count for its Window, up to 30 days, so that no reader
// of the change feed and no peer misses it. [Forever] yields a time centuries away.
func (r Record) Expires() time.Time {
	var end time.Time
	for i := range r.tallies() {
		t := r.tally(i)
		if !t.Reset.IsZero() {
			end = later(end, t.Reset.Add(min(t.Terms.Window, liftMemory)))
		}
		if !t.Last.IsZero() {
			end = later(end, t.Last.Add(t.Terms.Window))
		}
		if !t.BanAt.IsZero() {
			end = later(end, t.banEnd().Add(t.Terms.Recall))
		}
		if !t.Lifted.IsZero() {
			end = later(end, t.Lifted.Add(liftMemory))
		}
	}
	return end
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
