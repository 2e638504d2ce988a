package botguard

import "net/netip"

// The functions in this file need the shard locked, and plain addresses.

// current returns the record that governs addr now, or nil.
func (g *Guard) current(s *shard, addr netip.Addr, now instant) *record {
	r := s.find(addr)
	for r != nil && g.expire(s, r, now) {
		r = s.find(addr)
	}
	return r
}

// expire ends r's state if its time is up, and reports whether it was.
func (g *Guard) expire(s *shard, r *record, now instant) bool {
	if !r.due(now) {
		return false
	}
	g.apply(s, r, input{trigger: onClock}, now)
	return true
}

// track is current, but makes a record if there is none. It returns nil for
// an exempt address.
func (g *Guard) track(s *shard, addr netip.Addr, now instant) *record {
	if r := g.current(s, addr, now); r != nil {
		return r
	}
	source, ok := g.exempt.sourceOf(addr)
	if !ok {
		return nil
	}
	return g.create(s, source, now)
}

// trackAnew is track for what must not be lost, and need not be fast: it does
// not wait for the tick that notices a change to the never-ban list.
func (g *Guard) trackAnew(s *shard, addr netip.Addr, now instant) *record {
	if r := g.current(s, addr, now); r != nil && g.exempt.overlaps(r.source) {
		g.dropExempt(s, r, now)
	}
	if g.exempt.contains(addr) {
		return nil
	}
	return g.track(s, addr, now)
}

func (g *Guard) create(s *shard, source netip.Prefix, now instant) *record {
	for len(s.replaceable) >= g.table.room {
		g.drop(s, s.victim(now.add(g.paces.suspect.step)))
		s.evicted++
	}
	r := &record{source: source, firstSeen: now}
	r.lastSeen.set(now)
	g.table.insert(s, r)
	return r
}

func (g *Guard) drop(s *shard, r *record) {
	if r.state != Unknown {
		g.queueMove(r)
	}
	g.table.remove(s, r)
}

// apply runs the state machine on a record that has details, and does the
// bookkeeping for what changed. It reports whether it made an event.
func (g *Guard) apply(s *shard, r *record, in input, now instant) bool {
	next, reason := transition(r.standing, in, now, &g.opts.TTLs)
	if reason == "" {
		g.table.update(s, r, next)
		return false
	}
	if next.state != Unknown && g.exempt.overlaps(r.source) {
		// It became exempt after it was first seen, and the next tick drops it.
		verified := r.verified && next.verified
		next = r.standing
		if next.verified = verified; verified || r.state != Allow {
			g.table.update(s, r, next)
			return false
		}
		next, reason = next.released(), ReasonNeverBan
	}
	if next.state.blocked() && !r.state.blocked() && in.trigger != onManualBan && g.table.blocked.Load() >= int64(g.opts.MaxBans) {
		g.counters.overflows.Add(1)
		next.state, next.expires = r.state, r.expires
		next = next.greyed(now, &g.opts.TTLs)
	}

	from := r.state
	g.queueMove(r)
	g.table.update(s, r, next)
	r.changedAt = now
	r.addReason(reason)
	g.saver.changed()
	if from == next.state {
		return false
	}
	r.throttle.set(0)
	if next.state == Unknown || from == Ban {
		r.agent, r.refutedAddr = 0, netip.Addr{} // examine its claim again
	}
	r.history = appendRecent(r.history, change{now, reason, from, next.state})
	s.relist(r)
	g.counters.entered[next.state].Add(1)
	g.emit(r, from, reason, in.trigger.isLookup(), now)
	if next.state == Unknown && !next.verified {
		r.crawler = nil
	}
	return true
}

// hit counts fresh excess by addr, and has the address verified.
func (g *Guard) hit(s *shard, r *record, addr netip.Addr, now instant) {
	if r.state == Allow || r.state.blocked() {
		return
	}
	tick := g.ticks.Load()
	fresh := r.details == nil || r.hitTick != tick
	if !fresh && r.addr == addr {
		return
	}
	r.noteAddr(addr, now)
	if fresh {
		r.hitTick = tick
		r.addScore(hitScore)
		if r.hits == 0 || now.since(r.lastHit) > g.opts.TTLs.Suspect {
			g.counters.suspects.Add(1)
		}
		g.apply(s, r, input{trigger: onHit}, now)
	}
	g.verify(s, r, now)
}
