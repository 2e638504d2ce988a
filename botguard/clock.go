package botguard

import (
	"sync"
	"sync/atomic"
	"time"
)

// An instant is a time in nanoseconds since 1970, by the Guard's clock. Zero is "never".
type instant int64

// longest caps every duration, so that sums of instants cannot overflow.
const longest = 100 * 365 * 24 * time.Hour

func (t instant) add(d time.Duration) instant { return t + instant(min(d, longest)) }

func (t instant) since(u instant) time.Duration { return time.Duration(t - u) }

// A sharedInstant needs no lock.
type sharedInstant struct{ atomic.Int64 }

func (s *sharedInstant) get() instant  { return instant(s.Load()) }
func (s *sharedInstant) set(t instant) { s.Store(int64(t)) }

// A clock is the monotonic one: setting the system's time ends no ban, and a
// reading costs half of time.Now. Or it is the caller's, without its steps back.
type clock struct {
	custom func() time.Time

	mu    sync.Mutex // with custom, which moves the next two at each reading
	start time.Time
	base  instant // what start was
}

func (c *clock) init(custom func() time.Time) {
	c.custom, c.start = custom, time.Now()
	if custom != nil {
		c.start = custom()
	}
	c.base = instant(c.start.UnixNano())
}

func (c *clock) now() instant {
	if c.custom != nil {
		now, _ := c.readCustom()
		return now
	}
	return c.base + instant(time.Since(c.start))
}

func (c *clock) readCustom() (instant, time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	t := c.custom()
	c.base, c.start = c.base+instant(max(t.Sub(c.start), 0)), t
	return c.base, t
}

// A calendar converts instants to and from the system's time. It is how far
// that has been set forward since the clock started.
type calendar time.Duration

func (c *clock) calendar() calendar {
	now, system := c.now(), time.Now()
	if c.custom != nil {
		now, system = c.readCustom()
	}
	return calendar(instant(system.UnixNano()).since(now).Round(time.Second))
}

func (g innerGuard) Now() time.Time { return g.clock.calendar().time(g.clock.now()) }

func (c calendar) time(t instant) time.Time {
	if t == 0 {
		return time.Time{}
	}
	return time.Unix(0, int64(t)+int64(c)).UTC()
}

func (c calendar) instant(t time.Time) instant {
	if t.IsZero() {
		return 0
	}
	return instant(t.UnixNano() - int64(c))
}
