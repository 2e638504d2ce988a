package enforce

import (
	"fmt"
	"math"
	"time"

	"github.com/nftward/nftward/internal/clockjump"
)

// An instant is a time on the wall clock, in Unix milliseconds.
type instant int64

const never instant = math.MaxInt64

// endOf returns when a ban ends.
func endOf(until time.Time) instant {
	if until.IsZero() {
		return never
	}
	return instant(until.UnixMilli())
}

func (i instant) add(d time.Duration) instant { return i + instant(d.Milliseconds()) }

// longestTimeout stands in for any longer one.
const longestTimeout = 100 * 365 * 24 * time.Hour

// timeout returns the kernel timeout that ends at i. That of never is 0.
func (i instant) timeout(now instant) time.Duration {
	if i == never {
		return 0
	}
	return time.Duration(min(max(i, now+1), now.add(longestTimeout))-now) * time.Millisecond
}

// maxDrift is how far the wall clock may part from the kernel's timeouts.
const maxDrift = 2 * time.Second

// A clock tells the time, and notices when it jumps. Bans end by the wall clock,
// but kernel timeouts ignore a change of it and stand still during suspend.
type clock struct {
	wall   func() time.Time
	marked clockjump.Mark
}

func newClock(now func() time.Time) clock {
	if now == nil {
		now = time.Now
	}
	return clock{wall: now}
}

func (c *clock) now() instant { return instant(c.wall().UnixMilli()) }

// mark notes that every timeout is about to be written afresh.
func (c *clock) mark() instant {
	date := c.wall()
	c.marked = clockjump.NewMark(date)
	return instant(date.UnixMilli())
}

// check returns an error if the timeouts written since mark are off.
func (c *clock) check() error {
	drift := c.marked.Drift(c.wall())
	if drift.Abs() > maxDrift {
		return fmt.Errorf("the clock jumped by %v, so the kernel's timeouts are wrong", drift.Round(time.Second))
	}
	return nil
}
