package service

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/backoff"
)

// Workers are goroutines that start together and end together, and what to close after them.
type Workers struct {
	daemon      *Daemon
	first, last []func(context.Context) error
	cleanups    []func()
}

// Serve calls open, which opens what the service needs and adds its workers. They
// start only if it succeeds, and run until ctx ends or one of them fails. Serve
// returns the first failure, which may be the cause of ctx, and nil after a plain stop.
func (d *Daemon) Serve(ctx context.Context, open func(context.Context, *Workers) error) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	w := &Workers{daemon: d}
	defer func() {
		for _, cleanup := range slices.Backward(w.cleanups) {
			cleanup()
		}
	}()
	if err := open(ctx, w); err != nil {
		fail(err)
		return failure(ctx)
	}

	lastCtx, stopLast := context.WithCancel(context.WithoutCancel(ctx))
	defer stopLast()
	var first, last sync.WaitGroup
	for _, run := range w.first {
		first.Go(func() {
			if err := run(ctx); err != nil {
				fail(err)
			}
		})
	}
	lastErrs := make([]error, len(w.last))
	for i, run := range w.last {
		last.Go(func() {
			err := run(lastCtx)
			if ctx.Err() != nil {
				lastErrs[i] = err
			} else if err != nil {
				fail(err)
			}
		})
	}
	<-ctx.Done()
	first.Wait()
	stopLast()
	last.Wait()
	return errors.Join(failure(ctx), errors.Join(lastErrs...))
}

// failure returns why ctx has ended, unless it was merely cancelled.
func failure(ctx context.Context) error {
	if err := context.Cause(ctx); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

// Go adds workers. One that returns nil leaves the others running.
func (w *Workers) Go(workers ...func(context.Context) error) { w.first = append(w.first, workers...) }

// GoLast adds a worker that is stopped only once the others have ended, so that it
// can save their last work.
func (w *Workers) GoLast(worker func(context.Context) error) { w.last = append(w.last, worker) }

// Every adds a worker that calls do at an interval.
func (w *Workers) Every(interval time.Duration, do func(context.Context)) {
	w.Go(func(ctx context.Context) error {
		for backoff.Sleep(ctx, interval) {
			do(ctx)
		}
		return nil
	})
}

// OnReload adds a worker that calls reload at each SIGHUP. If reload fails, it
// must leave the old configuration in use. See also [Reconfigure].
func (w *Workers) OnReload(reload func() error) {
	w.Go(func(ctx context.Context) error {
		for w.daemon.awaitHangup(ctx) {
			if err := reload(); err != nil {
				w.daemon.refuseReload(err)
			}
		}
		return nil
	})
}

// Defer has cleanup called when the workers have ended, or open has failed. As with
// the statement, the last one is called first.
func (w *Workers) Defer(cleanup func()) { w.cleanups = append(w.cleanups, cleanup) }

// Close is [Workers.Defer] for something whose closing cannot lose data.
func (w *Workers) Close(c io.Closer) { w.Defer(func() { _ = c.Close() }) }
