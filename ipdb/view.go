package ipdb

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/internal/clockjump"
	"github.com/nftward/nftward/internal/health"
)

// A view is the bans in force, in memory: those of the store, without the ones that
// overlap an exempt address. It is the engine's one reader of the change feed.
// Lookups, events and the enforcer are all served from it.
//
// It is empty and costs nothing until one of those is first asked for.
type view struct {
	store    Store
	exempt   Exempt
	health   *health.Parts[part]
	log      *slog.Logger
	enforced bool // there is an enforcer, which takes the pending entries

	table  atomic.Pointer[banTable]
	loaded atomic.Bool // the first reading of the store has ended, well or not
	clock  banClock

	// mu is held while a page of the store is read, so that the table never goes back
	// in time, but not for a whole reload, so that commits need not wait for one.
	mu       sync.Mutex
	cursor   uint64 // the table holds every change up to this one
	stale    bool   // the never-ban list or the clock has changed, which calls for a reload
	nextEnd  instant
	readers  eventReaders
	forgiven map[Key]bool // by the commit that is being taken in, if anyone reads the events

	watch   *clockjump.Watch // nil until Run
	jump    clockjump.Jump
	checked clockjump.Mark
	date    time.Time // when the clock was last checked
	now     instant   // the same, as the ends in the table compare with it
}

// load reads the store for the first time, unless that has been done.
func (v *view) load(ctx context.Context) {
	if !v.loaded.Load() {
		_ = v.follow(ctx) // the engine's health has the error
	}
}

// follow takes in the changes after the cursor.
func (v *view) follow(ctx context.Context) error { return v.readFeed(ctx, &v.cursor) }

func (v *view) readFeed(ctx context.Context, after *uint64) (err error) {
	for more := true; more; {
		more, err = v.readPage(ctx, after)
	}
	v.health.Set(ctx, partReading, err)
	if err == nil || ctx.Err() == nil {
		v.loaded.Store(true)
	}
	return err
}

func (v *view) readPage(ctx context.Context, after *uint64) (more bool, err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.table.Load() == nil {
		v.table.Store(newBanTable(0))
	}
	page, err := v.store.Changes(ctx, *after, pageSize)
	if err != nil {
		return false, fmt.Errorf("read the bans: %w", err)
	}
	v.checkClock()
	for i := range page {
		v.update(&page[i])
		*after = page[i].Seq
	}
	if more = len(page) == pageSize; !more || *after > v.cursor {
		v.cursor = *after
	}
	return more, nil
}

// committed takes in this engine's own changes. It reads the feed only if others came before them.
func (v *view) committed(ctx context.Context, changes []Change, verdicts []Verdict) {
	if v.table.Load() == nil || v.takeChanges(changes, verdicts, false) {
		return
	}
	if v.follow(ctx) != nil {
		v.takeChanges(changes, verdicts, true)
	}
}

// takeChanges reports false at a gap in the numbers, unless it is to go on over gaps.
func (v *view) takeChanges(changes []Change, verdicts []Verdict, overGaps bool) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.checkClock()
	defer clear(v.forgiven)
	for i := range verdicts {
		if verdicts[i].Action == ActionForgive && len(v.readers) > 0 {
			v.forgiven[verdicts[i].Key] = true
		}
	}
	for i := range changes {
		switch r := &changes[i].New; {
		case r.Seq <= v.cursor:
		case r.Seq == v.cursor+1:
			v.update(r)
			v.cursor++
		case overGaps:
			v.update(r)
		default:
			return false
		}
	}
	return true
}

// reload reads the whole store again, and ends the bans that are no longer in it.
// Only one may run at a time.
func (v *view) reload(ctx context.Context) error {
	v.locked(func() {
		v.stale = true // so that the clock's mark stays until the ends suit the date
		v.eachBan(func(_ int, e *tableEntry) { e.unconfirmed = true })
	})
	jump := v.currentJump()
	if err := v.readFeed(ctx, new(uint64)); err != nil {
		return err
	}
	v.locked(func() {
		v.eachBan(func(position int, e *tableEntry) {
			if e.unconfirmed {
				v.end(position, nil)
			}
		})
		v.stale = v.jump != jump
		v.checkClock()
	})
	return nil
}

// endExemptBans needs no store, so that a broken one cannot lock anyone out.
func (v *view) endExemptBans() {
	v.locked(func() {
		v.eachBan(func(position int, e *tableEntry) {
			if v.exempt.Overlaps(v.table.Load().key(e).Prefix) {
				v.end(position, nil)
			}
		})
	})
}

func (v *view) markStale() { v.locked(func() { v.stale = true }) }

func (v *view) needsReload() (stale bool) {
	v.locked(func() { stale = v.stale })
	return stale
}

// watchClock starts to apply the rule for a date that jumps ahead.
func (v *view) watchClock() { v.locked(func() { v.watch = new(clockjump.Watch) }) }

func (v *view) currentJump() (jump clockjump.Jump) {
	v.locked(func() { jump = v.jump })
	return jump
}

// announceExpiry ends the bans whose time has come, if anyone reads the events.
func (v *view) announceExpiry() {
	v.locked(func() {
		if len(v.readers) > 0 {
			v.expire()
		}
	})
}

// shrink frees the memory of a table whose bans have mostly ended.
func (v *view) shrink() {
	v.locked(func() {
		v.expire()
		if t := v.table.Load(); t != nil && t.needed() < t.used/2 {
			v.table.Store(t.compacted())
		}
	})
}

// snapshot returns what may be read without the lock, since the table only appends.
func (v *view) snapshot() (entries []tableEntry, scopes []Scope, now instant) {
	v.locked(func() {
		if t := v.table.Load(); t != nil {
			entries, scopes, now = t.entries[:t.used], t.scopes, v.now
		}
	})
	return entries, scopes, now
}

// takePending returns what has changed since the enforcer last took anything.
func (v *view) takePending() (bans []Ban, lifted []Key) {
	v.locked(func() {
		t := v.table.Load()
		if t == nil {
			return
		}
		bans = make([]Ban, 0, len(t.pending))
		for _, position := range t.pending {
			e := &t.entries[position]
			e.pending = false
			if end := e.end.Load(); end > v.now {
				bans = append(bans, Ban{t.key(e), untilOf(end)})
			} else {
				lifted = append(lifted, t.key(e))
			}
		}
		t.pending = nil
	})
	return bans, lifted
}

// takeAll returns every ban, after which nothing is pending.
func (v *view) takeAll() (bans []Ban) {
	v.locked(func() {
		t := v.table.Load()
		for _, position := range t.pending {
			t.entries[position].pending = false
		}
		t.pending = nil
		v.expire()
		bans = make([]Ban, 0, t.needed())
		v.eachBan(func(_ int, e *tableEntry) { bans = append(bans, Ban{t.key(e), untilOf(e.end.Load())}) })
	})
	return bans
}

// locked calls f with the lock held and the clock just checked, as the methods below expect.
func (v *view) locked(f func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.checkClock()
	f()
}

func (v *view) checkClock() {
	v.date = v.clock.date()
	if v.checked.Drift(v.date) <= -clockjump.Threshold {
		v.stale = true // bans that had ended are in force again
	}
	mark := clockjump.NewMark(v.date)
	v.checked = mark
	if v.watch != nil {
		jump, changed := v.watch.Check(func() time.Time { return v.date })
		if changed && jump.Size > 0 {
			v.log.Warn("the clock has jumped ahead, which ends no ban for an hour; check the date", "by", jump.Size.Round(time.Second))
		}
		v.jump, v.stale = jump, v.stale || changed
		if !v.stale {
			v.clock.mark.Store(&mark)
		}
	}
	v.now = v.clock.at(v.date)
}

func (v *view) eachBan(f func(position int, e *tableEntry)) {
	if t := v.table.Load(); t != nil {
		for i := range t.used {
			if e := &t.entries[i]; e.end.Load() != notBanned {
				f(i, e)
			}
		}
	}
}

// update brings a record's entry up to date.
func (v *view) update(r *Record) {
	if r.onlyCounts() {
		return
	}
	ban, banned := r.banDespite(v.jump, v.date)
	banned = banned && !v.exempt.Overlaps(r.Key.Prefix)
	t := v.table.Load()
	position, found := t.find(r.Key)
	if found && (!banned || t.entries[position].end.Load() <= v.now) {
		v.end(position, r)
	}
	if !banned {
		return
	}
	if !found {
		if t.full() {
			v.expire()
			t = t.compacted()
			v.table.Store(t)
		}
		position = t.add(networkOf(r.Key.Prefix), r.Key.Scope)
	}

	e, end := &t.entries[position], endOf(ban.Until)
	e.count.Store(uint32(r.Count(v.date)))
	e.unconfirmed = false
	before := e.end.Swap(end)
	if before == end {
		return
	}
	v.nextEnd = min(v.nextEnd, end)
	if v.enforced {
		t.markPending(position)
	}
	if len(v.readers) > 0 {
		kind := EventExtended
		if before == notBanned {
			kind = EventBegan
		}
		event := Event{Kind: kind, Time: v.date, BanInfo: r.banInfo(ban, v.date), Terms: r.BanningTally().Terms}
		if n := len(r.Own.Samples); n > 0 && r.Key.Rule != ManualRule {
			event.Sample = r.Own.Samples[n-1]
		}
		v.readers.send(event)
	}
}

// end ends an entry's ban, if it has one. That is a lift unless its time has come.
// The record that ends it may be nil.
func (v *view) end(position int, r *Record) {
	t := v.table.Load()
	e := &t.entries[position]
	end, kind := e.end.Swap(notBanned), EventExpired
	if end == notBanned {
		return
	}
	if end > v.now {
		end, kind = v.date.UnixMicro(), EventLifted
		if v.enforced { // an enforcer ends the others by itself
			t.markPending(position)
		}
	}
	if len(v.readers) > 0 {
		event := Event{Kind: kind, Time: v.date, BanInfo: newBanInfo(Ban{t.key(e), untilOf(end)}, int(e.count.Load()))}
		if kind == EventLifted {
			event.Lifter, event.Node = v.lifterOf(event.Key(), r)
		}
		v.readers.send(event)
	}
}

func (v *view) lifterOf(key Key, r *Record) (_ Lifter, node string) {
	switch {
	case v.exempt.Overlaps(key.Prefix):
		return LiftedByExemption, ""
	case v.forgiven[key]:
		return LiftedBySuccess, ""
	case r != nil:
		lifted, _ := r.cancelled()
		for i := range r.Peers {
			if lifted.After(r.Own.Lifted) && r.Peers[i].Lifted.Equal(lifted) {
				return LiftedByPeer, r.Peers[i].Node
			}
		}
	}
	return LiftedByCommand, ""
}

func (v *view) expire() {
	if v.now < v.nextEnd {
		return
	}
	v.nextEnd = never
	v.eachBan(func(position int, e *tableEntry) {
		if end := e.end.Load(); end <= v.now {
			v.end(position, nil)
		} else {
			v.nextEnd = min(v.nextEnd, end)
		}
	})
}
