package ipdb

import (
	"fmt"
	"math"
	"time"
)

// Forever is the length of a count or ban that never ends.
const Forever time.Duration = math.MaxInt64

// An Action is a change to a record. These comments are the whole transition:
// [Batch.Fold] carries it out for every store, and package storetest checks it.
type Action uint8

const (
	// ActionCount adds Weight to the count, which first starts again from zero
	// if its Window has passed. If the count has then reached Limit, the key is
	// banned from the verdict's time. A ban is extended, never shortened.
	// [Rate] says what differs with one.
	ActionCount Action = iota
	// ActionCountKnown is ActionCount for a key that has a count or a ban, and
	// nothing for any other.
	ActionCountKnown
	// ActionBan is ActionCount, but bans whatever the count is. The length is still
	// Terms.Ban, so without Terms it bans nothing. To ban by hand, use [Engine.Ban].
	ActionBan
	// ActionLift ends the ban and keeps the count, so the next offence can ban again.
	ActionLift
	// ActionForgive zeroes the count, and ends the ban unless it is for ever.
	ActionForgive
	// ActionClear zeroes the count, ends any ban and forgets earlier ones.
	ActionClear
)

// Terms say when a count becomes a ban, and how long each lasts.
type Terms struct {
	Limit  int           // the count that bans; 0 never bans
	Window time.Duration // how long the count outlasts the latest offence
	Ban    time.Duration // how long the ban outlasts the latest offence; 0 never bans

	// Each ban that starts within Recall of the last one's end is twice as long
	// as that one, up to MaxBan.
	MaxBan, Recall time.Duration

	// Rate, if set, changes what Window means and what a ban does to the count.
	Rate Rate
}

func (t Terms) valid() bool {
	return validCount(t.Limit) && min(t.Window, t.Ban, t.MaxBan, t.Recall) >= 0 && t.Rate.valid()
}

// banLength returns the length of a source's nth ban in a row.
func (t Terms) banLength(n int) time.Duration {
	length := t.Ban
	for ; n > 1 && length < t.MaxBan; n-- {
		length += min(length, t.MaxBan-length)
	}
	return length
}

// A Verdict is an instruction to a store, as plain data.
type Verdict struct {
	Key    Key
	Action Action
	Time   time.Time // stores keep microseconds

	// The rest applies to the actions that count.
	Weight int
	Terms  Terms
	// Incident groups offences, for example by scan: a value other than the
	// previous verdict's starts a new incident.
	Incident int64
	// Label, Ports and Sample are added to the tally's evidence.
	Label  string
	Ports  []uint16
	Sample string
}

func (v *Verdict) counts() bool { return v.Action <= ActionBan }

func (v *Verdict) validate() error {
	switch {
	case v.Action > ActionClear:
		return fmt.Errorf("%w: %v: unknown action %d", ErrInvalid, v.Key, v.Action)
	case v.Time.IsZero() || !validTime(v.Time):
		return fmt.Errorf("%w: %v: the time must be between 1970 and 9000", ErrInvalid, v.Key)
	case v.Weight < 0 || !v.Terms.valid():
		return fmt.Errorf("%w: %v: a weight, limit or duration is out of range", ErrInvalid, v.Key)
	}
	return v.Key.validate()
}

// maxCount is where counts stop growing, the same on 32-bit machines.
const maxCount = math.MaxInt32

func validCount(n int) bool { return n >= 0 && n <= maxCount }

func addCounts(a, b int) int { return a + min(b, maxCount-a) }

// validTime limits the times that come in. Stored ones are not held to it,
// since the transition may step just past the last.
func validTime(t time.Time) bool {
	const year9000 = 221845392000
	return t.IsZero() || t.Unix() >= 0 && t.Unix() < year9000 && t.UnixMicro() > 0
}
