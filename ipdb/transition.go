package ipdb

import (
	"slices"
	"strings"
	"time"
)

// tick is the smallest step of stored time.
const tick = time.Microsecond

// stored returns t as a store gives it back.
func stored(t time.Time) time.Time {
	if t.IsZero() {
		return time.Time{}
	}
	return time.UnixMicro(t.UnixMicro()).UTC()
}

// apply carries out a verdict, and reports whether the record changed.
func (r *Record) apply(v *Verdict) bool {
	lifted, reset := r.cancelled()
	// What is applied after a lift comes after it, whatever the clocks say.
	now := later(stored(v.Time), later(lifted, reset).Add(tick))
	ban, banned := r.Ban(now)
	if (v.Action == ActionCountKnown || v.Action == ActionForgive) && !banned && r.Count(now) == 0 {
		return false
	}

	switch v.Action {
	case ActionCount, ActionCountKnown, ActionBan:
		r.count(v, now, reset)
		// Count(now) would miss this very offence under a Window of zero.
		if sum := max(r.Count(now), r.Own.Count); v.Action == ActionBan || r.Own.Terms.reached(sum) {
			r.ban(now, sum, v.Weight)
		}
	case ActionLift:
		r.lift(now)
	case ActionForgive:
		if banned && !ban.Until.IsZero() {
			r.lift(now)
		}
		r.reset(now)
	case ActionClear:
		r.lift(now)
		r.reset(now)
	}
	r.raiseVersion(now)
	return true
}

func (t Terms) reached(count int) bool { return t.Limit > 0 && count >= t.Limit }

func (r *Record) count(v *Verdict, now, reset time.Time) {
	own := &r.Own
	weight := v.Weight
	if !r.stands(own, now, reset) {
		own.dropCount()
		own.First = now
	}
	if v.Terms.hasRate() {
		own.scaleToWindow(now, v.Terms.Window)
		weight = int(min(int64(min(weight, maxCount))*int64(v.Terms.Rate.Step), maxCount))
	}
	if own.Incidents == 0 || v.Incident != own.Incident {
		own.Incidents, own.Incident = addCounts(own.Incidents, 1), v.Incident
	}
	own.Count = addCounts(own.Count, weight)
	own.Last = later(own.Last, now)
	own.Terms = v.Terms
	own.addEvidence(v)
}

// ban imposes or extends this node's ban, on the terms of its latest offence. So many
// offences have brought the counts to sum.
func (r *Record) ban(now time.Time, sum, offences int) {
	own := &r.Own
	if own.Terms.Ban == 0 {
		return
	}
	lifted, reset := r.cancelled()
	strikes := 0
	for i := range r.tallies() {
		t := r.tally(i)
		recall := own.Terms.Recall
		if own.Terms.hasRate() {
			recall = max(recall, t.Terms.Recall)
		}
		if t.BanAt.After(reset) && now.Sub(t.banEnd()) < recall {
			strikes = max(strikes, t.Strikes)
		}
	}
	begins := !r.Banned(now)
	if begins {
		strikes = addCounts(strikes, 1)
	}
	own.Strikes = max(strikes, 1)

	at, length := now, own.Terms.banLength(own.Strikes)
	if own.Terms.hasRate() {
		r.useUpCount(sum, offences)
		if begins {
			length = max(length, own.Terms.Rate.NewBan)
		}
	}
	if own.BanAt.After(lifted) && length != Forever {
		if own.BanFor == Forever {
			length = Forever
		} else {
			at = later(now, own.BanAt)
			length = later(own.banEnd(), now.Add(length)).Sub(at)
		}
	}
	own.BanAt, own.BanFor = at, length
}

// lift and reset cover all that this node has seen, even from a faster clock.
func (r *Record) lift(now time.Time) {
	for i := range r.tallies() {
		t := r.tally(i)
		now = later(now, later(t.BanAt, t.Last))
	}
	r.Own.Lifted = now
}

func (r *Record) reset(now time.Time) {
	r.Own.Reset = later(later(now, r.Last()), r.Own.Lifted)
	r.Own.dropCount()
}

// raiseVersion takes versions from the clock, so that a node that lost its store, or
// pruned the record, still supersedes what its peers remember of it.
func (r *Record) raiseVersion(now time.Time) { r.Own.Version = max(r.Own.Version+1, now.UnixMicro()) }

// merge takes in a peer's tally, and reports whether it was news.
func (r *Record) merge(t Tally) bool {
	i, known := slices.BinarySearchFunc(r.Peers, t.Node, func(p Tally, node string) int {
		return strings.Compare(p.Node, node)
	})
	if known && r.Peers[i].Version >= t.Version {
		return false
	}
	for _, at := range t.times() {
		*at = stored(*at)
	}
	t.Labels, t.Ports, t.Samples = cloned(t.Labels), cloned(t.Ports), cloned(t.Samples)
	r.Peers = slices.Clone(r.Peers)
	if known {
		r.Peers[i] = t
	} else {
		r.Peers = slices.Insert(r.Peers, i, t)
	}

	// Counts made while nodes were apart may reach the limit only when added up.
	// Then the nodes that counted ban, unless a ban or lift has come since.
	lastDecision, reset := r.cancelled()
	for i := range r.tallies() {
		t := r.tally(i)
		lastDecision = later(lastDecision, t.BanAt)
	}
	if last := r.Last(); last.After(lastDecision) && r.stands(&r.Own, last, reset) && r.Own.Terms.reached(r.Count(last)) {
		r.ban(last, r.Count(last), 0)
		r.raiseVersion(last)
	}
	return true
}

// cloned returns nil for an empty slice, as decoding does.
func cloned[T any](s []T) []T { return append([]T(nil), s...) }
