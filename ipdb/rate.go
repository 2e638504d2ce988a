package ipdb

import (
	"math"
	"time"
)

// A Rate makes [Terms] count as fail2ban does. Records that have one are of format 2,
// which releases before it cannot read.
//
// The count estimates the offences within the last Window. If it began longer ago, an
// offence first scales it down to a Window, rounding half to even. A ban uses it up,
// on every node, so it takes Limit again to extend the ban. An earlier ban is recalled for
// the longer of its own Recall and the present one.
type Rate struct {
	// Step is what each offence adds; a verdict's Weight says how many there were.
	// Zero means that the terms have no rate.
	Step int
	// NewBan, if longer than Terms.Ban, is the length of a ban that begins. One that is
	// extended gets Terms.Ban.
	NewBan time.Duration
}

func (t Terms) hasRate() bool { return t.Rate != Rate{} }

func (r Rate) valid() bool {
	return validCount(r.Step) && r.NewBan >= 0 && (r.Step > 0 || r.NewBan == 0)
}

// stands reports whether a tally's count is still in force.
func (r *Record) stands(t *Tally, at, reset time.Time) bool {
	if !t.counting(at, reset) {
		return false
	}
	if !t.Terms.hasRate() {
		return true
	}
	for i := range r.tallies() {
		if other := r.tally(i); other != t && !other.BanAt.Before(t.Last) {
			return false
		}
	}
	return t.Count > 0
}

// scaleToWindow prepares a count with a rate for an offence.
func (t *Tally) scaleToWindow(now time.Time, window time.Duration) {
	if span := now.Sub(t.First); span > window {
		t.Count = int(math.RoundToEven(float64(t.Count) / span.Seconds() * window.Seconds()))
		t.First = stored(now.Add(-window))
	}
}

// useUpCount follows a ban under a rate. Of offences that came together, those after the
// last that reached the limit begin the next count.
func (r *Record) useUpCount(sum, offences int) {
	own := &r.Own
	step, left := own.Terms.Rate.Step, 0
	if limit := own.Terms.Limit; limit > 0 && sum >= limit {
		perBan := (limit-1)/step + 1
		left = min((sum-limit)/step, max(offences-1, 0)) % perBan
	}
	own.Count, own.First = left*step, own.Last
}
