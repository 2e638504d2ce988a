package botguard

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"
)

// ErrExempt is the error for a ban on an exempt address.
var ErrExempt = errors.New("the address is never banned")

// Ban bans the source of addr for ttl, or for the usual time if that is zero.
// The note, which may be empty, becomes part of the reason. MaxBans does not
// apply. If the Enforcer or the state file fails, Ban returns the record with
// the error: the ban stands, and Run tries again.
func (g *Guard) Ban(ctx context.Context, addr netip.Addr, ttl time.Duration, note string) (Record, error) {
	if addr = plain(addr); !addr.IsValid() || ttl < 0 {
		return Record{}, fmt.Errorf("ban %s for %s: give an address, and a time that is not negative", addr, ttl)
	}
	reason := ReasonManual
	if note != "" {
		reason = cleanReason("manual:" + note)
	}
	s, now := g.table.lock(addr), g.clock.now()
	r := g.trackAnew(s, addr, now)
	if r == nil {
		s.mu.Unlock()
		return Record{}, fmt.Errorf("ban %s: %w", addr, ErrExempt)
	}
	r.noteAddr(addr, now)
	g.apply(s, r, input{trigger: onManualBan, reason: reason, ttl: ttl}, now)
	banned := r.export(g.clock.calendar())
	s.mu.Unlock()
	return banned, g.commit(ctx)
}

// Unban lifts a ban, an emergency or a throttle from the source of addr, and
// clears its hits, score and rung. It reports whether there was one to lift.
// Errors are as for Ban.
func (g *Guard) Unban(ctx context.Context, addr netip.Addr) (bool, error) {
	addr = plain(addr)
	s, now := g.table.lock(addr), g.clock.now()
	lifted := false
	// An address may have a state of its own within a /64 that has another.
	for r := g.current(s, addr, now); r != nil && r.state != Unknown && r.state != Allow; r = g.current(s, addr, now) {
		r.score, r.tripped = 0, false
		r.meter.set(0)
		g.apply(s, r, input{trigger: onRelease, reason: ReasonManual}, now)
		lifted = true
	}
	if r := g.current(s, addr, now); r != nil && r.state == Unknown && r.details != nil { // its ban may have run out
		r.score, r.hits, r.rung = 0, 0, 0
		g.saver.changed()
	}
	s.mu.Unlock()
	if !lifted {
		return false, nil
	}
	return true, g.commit(ctx)
}

// Adopt takes over the bans and emergencies that an Enforcer still holds, and
// returns how many were new. Call it before Run, so that a crash or a damaged
// state file loses none. It leaves out exempt sources, and those that a change
// to the crawler list has released.
func (g *Guard) Adopt(placements []Placement) (adopted int) {
	for _, p := range placements {
		if !p.State.blocked() || p.TTL <= 0 {
			continue
		}
		in := input{trigger: onManualBan, reason: ReasonAdopted, ttl: p.TTL}
		if p.State == Emergency {
			in.trigger = onHoarding
		}
		addr := plain(p.Source.Addr())
		s, now := g.table.lock(addr), g.clock.now()
		if r := g.trackAnew(s, addr, now); r != nil && !r.state.blocked() && !r.delisted() {
			r.noteAddr(addr, now)
			if g.apply(s, r, in, now) {
				adopted++
			}
		}
		s.mu.Unlock()
	}
	return adopted
}

// delisted reports whether r's last change was the end of a denial.
func (r *record) delisted() bool {
	if r.details == nil || len(r.history) == 0 {
		return false
	}
	last := r.history[len(r.history)-1]
	return last.from == Ban && (last.reason == ReasonDelisted || last.reason == ReasonVerifiedEarlier)
}
