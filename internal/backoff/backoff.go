// Package backoff spaces out the attempts at something that keeps failing.
package backoff

import (
	"cmp"
	"context"
	"time"
)

// A Delay doubles with each failure, from Min to Max. The zero value goes from
// 250 ms to 15 s. It is not safe for concurrent use.
type Delay struct {
	Min, Max time.Duration

	last time.Duration
	due  time.Time
}

// Fail records a failure, and returns how long to wait before the next attempt.
func (d *Delay) Fail() time.Duration {
	d.last = min(max(2*d.last, cmp.Or(d.Min, 250*time.Millisecond)), cmp.Or(d.Max, 15*time.Second))
	d.due = time.Now().Add(d.last)
	return d.last
}

// Reset records a success. The next attempt is due at once.
func (d *Delay) Reset() { d.last, d.due = 0, time.Time{} }

// Left returns the time until the next attempt is due, or 0.
func (d *Delay) Left() time.Duration { return max(time.Until(d.due), 0) }

// Wait records a failure and sleeps. It reports whether ctx is still alive.
func (d *Delay) Wait(ctx context.Context) bool { return Sleep(ctx, d.Fail()) }

// Sleep waits for d or the end of ctx, and reports whether ctx is still alive.
func Sleep(ctx context.Context, d time.Duration) bool {
	if d > 0 {
		select {
		case <-ctx.Done():
		case <-time.After(d):
		}
	}
	return ctx.Err() == nil
}
