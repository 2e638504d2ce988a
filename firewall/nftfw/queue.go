//go:build linux

package nftfw

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/nftward/nftward/scheduler"
)

// The actions of sched.queue.
const (
	actionLoad      scheduler.Action = "load"
	actionBlacklist scheduler.Action = "blacklist"
	actionWhitelist scheduler.Action = "whitelist"
	actionTidy      scheduler.Action = "tidy"
)

// work is something to do while the lock is held.
type work func(context.Context) error

// locked waits for the lock, and does the work.
func (f *Firewall) locked(ctx context.Context, do work) error {
	select {
	case f.waiting <- struct{}{}:
		defer func() { <-f.waiting }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	takeBack := f.reserve.lend()
	defer takeBack()
	if err := f.makeStateDir(); err != nil {
		return err
	}
	return withRemedy(f.queue("", nil).Do(ctx, func(ctx context.Context) error { return f.guarded(ctx, do) }))
}

// submit does the work of an action, or leaves the action to the lock's holder.
// Without mayQueue, which is for work that has arguments, it waits instead. The
// work is repeated while another process holds the database.
func (f *Firewall) submit(ctx context.Context, action scheduler.Action, mayQueue bool, do work) (queued bool, _ error) {
	err := f.patiently(ctx, func() (err error) {
		if !mayQueue {
			return f.locked(ctx, do)
		}
		if err := f.makeStateDir(); err != nil {
			return err
		}
		queued, err = f.queue(action, do).Submit(ctx, action)
		return withRemedy(err)
	})
	return queued, err
}

// queue returns the queue, on which do performs the action own.
func (f *Firewall) queue(own scheduler.Action, do work) *scheduler.Queue {
	return scheduler.New(f.config.StateDir, func(ctx context.Context, action scheduler.Action) error {
		if action == own {
			return f.guarded(ctx, do)
		}
		return f.guarded(ctx, func(ctx context.Context) error {
			if f.serviceRuns() { // its repairs must not wait for the database, and it does such work by itself
				return f.perform(ctx, action)
			}
			return f.patiently(ctx, func() error { return f.perform(ctx, action) })
		})
	}, scheduler.Options{Logger: f.log, Patience: time.Second})
}

func (f *Firewall) guarded(ctx context.Context, do work) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return do(ctx)
}

// perform does what another process queued. That process is gone, so problems are logged.
func (f *Firewall) perform(ctx context.Context, action scheduler.Action) (err error) {
	var scan ScanResult
	switch action {
	case actionLoad:
		var result LoadResult
		result, err = f.loadAsked(ctx, LoadOptions{})
		scan.Report = result.Report
	case actionBlacklist:
		err = f.blacklist(ctx, nil, &scan)
	case actionWhitelist:
		err = f.whitelist(ctx, &scan)
	case actionTidy:
		_, err = f.tidy(ctx, f.heldTurn(&scan.Report), f.now())
	default:
		err = errors.New("there is no such action")
	}
	for _, p := range scan.Problems {
		f.log.WarnContext(ctx, p.Error())
	}
	return err
}

func (f *Firewall) makeStateDir() error { return withRemedy(os.MkdirAll(f.config.StateDir, 0o755)) }

func withRemedy(err error) error {
	if _, ok := errors.AsType[*fs.PathError](err); ok && errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w; run as root", err)
	}
	return err
}
