package fleet

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/backoff"
)

// maxPause is how many intervals at most pass between attempts that fail.
const maxPause = 8

// A session is the state of one [Node.Run]. Nothing in it is stored: each run
// begins by comparing the store with Redis. One goroutine does all the work but
// the waiting for entries, so none of it needs a lock.
type session struct {
	*Node
	name  string
	taken string // the name that another store turned out to have too

	position
	outbox
	inbox

	untrimmed int // bytes sent or read since the node last had the stream trimmed

	readers sync.WaitGroup
	// Sending and receiving fail apart: a Redis that is full can still be read.
	sending, receiving attempt

	logged   string // the latest error in the log
	loggedAt time.Time
}

// An attempt is the outcome of something that is retried.
type attempt struct {
	err   error
	delay backoff.Delay
	next  time.Time
}

// note spreads out the retries, so that a fleet does not return all at once.
func (a *attempt) note(err error, interval time.Duration) {
	if err == nil {
		*a = attempt{}
		return
	}
	a.delay.Min, a.delay.Max = interval, maxPause*interval
	a.err, a.next = err, time.Now().Add(rand.N(a.delay.Fail()))
}

func (a *attempt) due() bool { return a.err == nil || !time.Now().Before(a.next) }

func (s *session) run(ctx context.Context) {
	defer s.readers.Wait()
	for ctx.Err() == nil {
		began := time.Now()
		err := s.resync(ctx)
		took := time.Since(began)
		if err == nil {
			s.sending, s.receiving = attempt{}, attempt{}
			err = s.follow(ctx)
			// A resync starts the feed again. Without this, a node that a flood
			// overtakes after each one would never get to its latest bans.
			if errors.Is(err, errMissed) && s.name != s.taken {
				s.sendUntil(ctx, time.Now().Add(time.Second+2*took))
			}
		}
		pause := rand.N(s.opts.Interval + took)
		if errors.Is(err, errMissed) {
			s.opts.Logger.InfoContext(ctx, "comparing the store with the fleet's whole state")
			s.update(func(stats *Stats) { stats.Joined = false })
		} else {
			s.receiving.note(err, s.opts.Interval)
			s.report(ctx)
			pause = time.Until(s.receiving.next)
		}
		backoff.Sleep(ctx, pause)
	}
}

// A delivery is the result of a read of the stream.
type delivery struct {
	entries []entry
	err     error
}

func (d delivery) bytes() (n int) {
	for _, e := range d.entries {
		n += len(e.frames)
	}
	return n
}

// boundStream notes that the stream has grown, and now and then has it trimmed.
// Readers do that too, since the writer may be of the first release, which does not.
func (s *session) boundStream(ctx context.Context, grown int) error {
	s.untrimmed += grown
	if s.untrimmed < s.opts.BacklogBytes/16 {
		return nil
	}
	s.untrimmed = 0
	if _, _, err := s.hub.ends(ctx); err != nil {
		return fmt.Errorf("trim the stream: %w", err)
	}
	return nil
}

func (s *session) read(ctx context.Context) <-chan delivery {
	result, after, wait := make(chan delivery, 1), s.cursor, 2*s.opts.Interval
	if s.receiving.err != nil {
		wait = time.Millisecond // to learn soon whether Redis is back
	}
	s.readers.Go(func() {
		entries, err := s.hub.read(ctx, after, wait)
		result <- delivery{entries, err}
	})
	return result
}

// follow exchanges changes until only a resync can help, or ctx ends.
func (s *session) follow(ctx context.Context) error {
	ticker := time.NewTicker(s.opts.Interval)
	defer ticker.Stop()
	atOnce := make(chan struct{})
	close(atOnce)

	var deliveries <-chan delivery
	for changed := (<-chan struct{})(atOnce); ; s.report(ctx) {
		if deliveries == nil && s.receiving.due() {
			deliveries = s.read(ctx)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case d := <-deliveries:
			deliveries = nil
			if err := s.deliver(ctx, d); err != nil {
				return err
			}
			continue
		case <-ticker.C:
			if s.earlyTallyDue() {
				return errMissed
			}
		case <-changed:
		}

		changed = s.engine.Changed()
		if s.sending.due() {
			more, err := s.send(ctx)
			s.sending.note(err, s.opts.Interval)
			if more {
				changed = atOnce
			}
		}
	}
}

// deliver takes in a read's entries. Trouble in reaching Redis is not its
// error: the chain tells afterwards whether anything was lost.
func (s *session) deliver(ctx context.Context, d delivery) error {
	if d.err == nil && len(d.entries) == 0 {
		var head, last entryID
		if head, last, d.err = s.hub.ends(ctx); d.err == nil && s.check(head, last) != nil {
			return errMissed
		}
	}
	if d.err == nil {
		d.err = s.boundStream(ctx, d.bytes())
	}
	s.receiving.note(d.err, s.opts.Interval)
	if d.err != nil {
		return nil
	}
	var frames []string
	for _, e := range d.entries {
		ours, err := s.advance(e)
		if err != nil {
			return err
		}
		if !e.linked {
			s.refuse(ctx, fmt.Errorf("no node wrote entry %v", e.id))
		} else if !ours {
			frames = append(frames, e.frames)
		}
	}
	return s.receive(ctx, frames, s.relaying() && s.sending.err == nil)
}

// resync takes in the fleet's whole state, and starts to offer what it lacks.
func (s *session) resync(ctx context.Context) error {
	if err := s.loadName(ctx); err != nil {
		return err
	}
	head, last, err := s.hub.ends(ctx)
	if err != nil {
		return err
	}
	s.position = position{cursor: last, link: head}
	s.outbox = newOutbox()
	s.early, s.resynced = time.Time{}, s.opts.Now()
	for cursor, done := "0", false; !done; done = cursor == "0" {
		var frames []string
		if frames, cursor, err = s.hub.scan(ctx, cursor); err != nil {
			return err
		}
		if err := s.receive(ctx, frames, true); err != nil {
			return err
		}
	}
	// The scan may have shown tallies from later entries, which could yet be lost.
	if head, _, err = s.hub.ends(ctx); err != nil {
		return err
	}
	s.expect(head, false)
	s.update(func(stats *Stats) { stats.Resyncs++ })
	return nil
}

// report brings [Stats] up to date. It logs an outage once, and again if its cause changes.
func (s *session) report(ctx context.Context) {
	if ctx.Err() != nil {
		return
	}
	err := s.receiving.err
	if err == nil {
		err = s.sending.err
	}
	var before Stats
	joined := err == nil && !s.relaying()
	s.update(func(stats *Stats) { before, stats.Err, stats.Joined = *stats, err, joined })
	if err != nil && (before.Err == nil || time.Since(s.loggedAt) >= quietFor && err.Error() != s.logged) {
		s.logged, s.loggedAt = err.Error(), time.Now()
		s.opts.Logger.ErrorContext(ctx, "sharing is interrupted; bans go on locally", "error", err)
	} else if joined && !before.Joined {
		s.opts.Logger.InfoContext(ctx, "joined the fleet", "fleet", s.opts.Fleet, "node", s.name)
	}
}
