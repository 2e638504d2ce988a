package service

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
)

// A Daemon is the process of a service, from its start to the signal that ends it.
type Daemon struct {
	// Log may be replaced before [Daemon.Lock] and [Daemon.Serve] are called.
	Log *slog.Logger

	ctx        context.Context
	fail       context.CancelCauseFunc
	hangups    <-chan os.Signal
	ended      chan struct{} // closed when main has returned
	background sync.WaitGroup
	onReady    atomic.Pointer[func()]
}

// Run calls main with a context that ends on SIGTERM or SIGINT. A SIGHUP waits
// until [Workers.OnReload] or [Reconfigure] takes it. Being cut short by a signal
// is no error.
func Run(ctx context.Context, log *slog.Logger, main func(context.Context, *Daemon) error) error {
	signalled, hangups, stop := Signals(ctx)
	defer stop()
	d := &Daemon{Log: log, hangups: hangups, ended: make(chan struct{})}
	// The signal's own cause is left out, so that every cause is a failure.
	d.ctx, d.fail = context.WithCancelCause(context.WithoutCancel(ctx))
	defer context.AfterFunc(signalled, func() { d.fail(nil) })()
	err := main(d.ctx, d)
	if d.ctx.Err() != nil && (err == nil || errors.Is(err, context.Canceled)) {
		err = failure(d.ctx)
	}
	d.fail(nil)
	close(d.ended)
	d.background.Wait()
	return err
}

// Ready tells systemd that the service protects. Call it at each start of the workers.
func (d *Daemon) Ready() {
	if err := Ready(); err != nil {
		d.Log.Warn("systemd was not told that the service is ready", "error", err)
	}
	if notify := d.onReady.Swap(nil); notify != nil {
		(*notify)()
	}
}

func (d *Daemon) awaitHangup(ctx context.Context) bool {
	select {
	case <-ctx.Done():
		return false
	case <-d.hangups:
		return true
	}
}

func (d *Daemon) refuseReload(err error) {
	d.Log.Error("the new configuration is bad, so the old one stays", "error", err)
}

// Reconfigure is for a service that reloads by starting again. It calls serve with
// one configuration after another: when a SIGHUP comes and load succeeds, the
// context of serve ends. If the new configuration fails before [Daemon.Ready], the
// old one is served again.
func Reconfigure[C any](ctx context.Context, d *Daemon, config *C, load func() (*C, error), serve func(context.Context, *C) error) error {
	var fallback *C
	for {
		serving, stop := context.WithCancel(ctx)
		ready, markReady := context.WithCancel(context.Background())
		d.onReady.Store((*func())(&markReady))
		loaded := make(chan *C, 1)
		go func() {
			select {
			case <-ready.Done():
			case <-serving.Done():
			}
			loaded <- awaitConfig(serving, d, load)
			stop()
		}()
		err := serve(serving, config)
		started := ready.Err() != nil
		stop()
		markReady()

		switch next := <-loaded; {
		case ctx.Err() != nil:
			return err
		case next != nil:
			config, fallback = next, config
		case fallback != nil && !started:
			d.Log.Error("the new configuration does not start, so the old one stays", "error", err)
			config, fallback = fallback, nil
		default:
			return err
		}
	}
}

// awaitConfig returns the first good configuration that a SIGHUP finds, or nil when ctx ends.
func awaitConfig[C any](ctx context.Context, d *Daemon, load func() (*C, error)) *C {
	for ctx.Err() == nil && d.awaitHangup(ctx) {
		next, err := load()
		if err == nil {
			return next
		}
		d.refuseReload(err)
	}
	return nil
}
