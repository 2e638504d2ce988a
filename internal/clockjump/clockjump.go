// Package clockjump notices when the date is set, by comparing it with the
// monotonic clock. Suspending the machine looks the same.
//
// It holds the one rule for such a jump. A date that jumps ahead by [Threshold] or more
// may be wrong, and would end every ban at once, so nothing may expire because of
// it for [Grace]. If the date has not jumped back by then, it is believed.
package clockjump

import (
	"sync"
	"time"
)

const (
	// Threshold is the smallest jump that the rule applies to.
	Threshold = time.Minute
	// Grace is how long a date that has jumped ahead has to jump back.
	Grace = time.Hour
)

// A Mark is one moment, read from both the date and the monotonic clock.
type Mark struct{ date, monotonic time.Time }

// NewMark marks the present, whose date the caller has just read.
func NewMark(date time.Time) Mark { return Mark{date.Round(0), time.Now()} }

// Drift returns how far the date has been set ahead since the mark. It is negative
// if the date was set back, and 0 for the zero Mark.
func (m Mark) Drift(date time.Time) time.Duration {
	if m.monotonic.IsZero() {
		return 0
	}
	return date.Round(0).Sub(m.date) - time.Since(m.monotonic)
}

// A Jump is a jump ahead that is not believed yet. The zero value is none.
type Jump struct {
	Size time.Duration
	At   time.Time // the date just after it
}

// Undo returns what the date would be without the jump. Expire and prune by that.
func (j Jump) Undo(date time.Time) time.Time { return date.Add(-j.Size) }

// Postpone returns the date at which something ends that, before the jump, was to
// end at the given one. It keeps the time that it had left, until Grace is over.
func (j Jump) Postpone(end time.Time) time.Time {
	return end.Add(max(min(j.Size, j.At.Add(Grace).Sub(end)), 0))
}

// A Watch applies the rule. The zero value starts to watch at its first Check.
// It is safe for concurrent use.
type Watch struct {
	mu   sync.Mutex
	last Mark
	jump Jump
}

// Check reads the date from now. It returns the jump that is not believed yet, if
// any, and whether that differs from what the last call returned.
func (w *Watch) Check(now func() time.Time) (jump Jump, changed bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	date := now().Round(0)
	step := w.last.Drift(date)
	w.last = NewMark(date)

	jump = w.jump
	if date.Add(-step).Sub(jump.At) >= Grace {
		jump = Jump{}
	}
	switch {
	case jump.Size+step < Threshold:
		jump = Jump{}
	case step >= Threshold:
		jump = Jump{jump.Size + step, date}
	case step <= -Threshold:
		jump = Jump{jump.Size + step, jump.At.Add(step)}
	}
	changed = jump != w.jump
	w.jump = jump
	return jump, changed
}
