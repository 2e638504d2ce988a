package ipdb

import (
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/internal/clockjump"
)

const (
	// readingLife is how long one reading of the system's clock is used.
	readingLife = time.Second
	// readingMargin is how far beyond that reading a ban must end for it to be enough.
	// It leaves time for the timer that discards the reading to be late.
	readingMargin = 5 * time.Second
)

// A banClock tells whether a ban has ended, without a lock. To read the clock costs
// several times a lookup, so it does that only for a ban that is about to end.
type banClock struct {
	date func() time.Time

	// mark is the last moment at which the bans' ends were known to suit the date.
	// It is nil unless the engine runs.
	mark atomic.Pointer[clockjump.Mark]

	// While there is a recent reading, ends up to past have been reached and those
	// beyond horizon have not. discard is nil if the clock is the caller's own.
	past, horizon atomic.Int64
	hasReading    atomic.Bool
	discard       *time.Timer
}

func (c *banClock) init(date func() time.Time) {
	c.date = date
	c.discardReading()
	if date == nil {
		c.date, c.discard = time.Now, time.AfterFunc(time.Hour, c.discardReading)
		c.discard.Stop()
	}
}

func (c *banClock) discardReading() {
	c.past.Store(notBanned)
	c.horizon.Store(never - 1)
	c.hasReading.Store(false)
}

// at returns the instant with which the ends compare at a date. That leaves out a jump
// ahead for which they have not been postponed yet.
func (c *banClock) at(date time.Time) instant {
	if mark := c.mark.Load(); mark != nil {
		if drift := mark.Drift(date); drift >= clockjump.Threshold {
			date = date.Add(-drift)
		}
	}
	now := date.UnixMicro()
	if now < c.past.Load() { // the date was set back
		c.past.Store(notBanned)
	}
	return now
}

func (c *banClock) inForce(end instant) bool {
	return end > c.past.Load() && (end > c.horizon.Load() || end > c.read())
}

func (c *banClock) read() instant {
	now := c.at(c.date())
	if c.discard != nil && !c.hasReading.Load() && !c.hasReading.Swap(true) {
		c.past.Store(now)
		c.horizon.Store(now + readingMargin.Microseconds())
		c.discard.Reset(readingLife)
	}
	return now
}
