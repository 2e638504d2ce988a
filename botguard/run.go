package botguard

import (
	"context"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/backoff"
)

const (
	// maxRetryDelay follows repeated failures of the Enforcer or the state file.
	maxRetryDelay = time.Second
	// restFactor keeps a slow job that repeats to a tenth of a core.
	restFactor = 9
	// shutdownTime bounds the last call of the Enforcer.
	shutdownTime = 5 * time.Second
)

// Run ticks, watches connections, verifies addresses and passes on changes
// until ctx ends. It logs failures, shows them in Stats and carries on, since the
// states in force are better than none. It returns an error only if the Enforcer
// cannot be filled at the start, or the state file cannot be written at the end.
// A lookup under way can delay its return by DNS.Timeout.
func (g *Guard) Run(ctx context.Context) error {
	if err := g.Rebuild(ctx); err != nil && ctx.Err() == nil {
		return err
	}
	var wg sync.WaitGroup
	wg.Go(func() { _ = g.verifier.Run(ctx) }) // always nil
	wg.Go(func() { serve(ctx, g.moves.wake, 0, func() error { return g.enforce(ctx) }) })
	wg.Go(func() { serve(ctx, g.events.wake, 0, func() error { g.deliver(); return nil }) })
	wg.Go(func() { serve(ctx, g.saver.wake, restFactor, g.save) })
	g.loop(ctx)
	wg.Wait()

	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownTime)
	defer cancel()
	_ = g.publish(last) // it is logged
	return g.save()
}

// loop ignores errors, because each step records its own in g.health.
func (g *Guard) loop(ctx context.Context) {
	lastTick, untilWatch := time.Now(), g.opts.WatchInterval
	for backoff.Sleep(ctx, min(untilWatch, g.interval()-time.Since(lastTick))) {
		began := time.Now()
		if changed, _ := g.exempt.refreshList(); changed || began.Sub(lastTick) >= g.interval() {
			lastTick = began
			_ = g.tick(ctx)
		} else {
			_ = g.watch(ctx)
		}
		if g.stateFileLost() {
			g.saver.wake.signal()
		}
		untilWatch = max(g.opts.WatchInterval, restFactor*time.Since(began))
	}
}

func (g *Guard) interval() time.Duration {
	if g.pressure.Load() {
		return g.opts.PressureInterval
	}
	return g.opts.Interval
}

// serve does a job at each wakeup, and then rests for a multiple of the time that
// it took. A job that fails must signal the wakeup to be tried again.
func serve(ctx context.Context, wake wakeup, rest time.Duration, job func() error) {
	retry := backoff.Delay{Max: maxRetryDelay}
	for {
		select {
		case <-ctx.Done():
			return
		case <-wake:
		}
		began := time.Now()
		if err := job(); err != nil {
			retry.Fail()
		} else {
			retry.Reset()
		}
		backoff.Sleep(ctx, max(rest*time.Since(began), retry.Left()))
	}
}

// A wakeup tells a goroutine that it has work. Signals that it has not received yet merge into one.
type wakeup chan struct{}

func newWakeup() wakeup { return make(wakeup, 1) }

func (w wakeup) signal() {
	select {
	case w <- struct{}{}:
	default:
	}
}
