//go:build linux

package nftfw

import (
	"context"
	"fmt"
	"os/exec"
	"syscall"
	"time"

	"github.com/nftward/nftward/internal/backoff"
)

// Confirm keeps the load that is on trial, and writes [Config.Conf]. Without one,
// or if its time is up, the error is install.ErrNoTrial.
func (f *Firewall) Confirm(ctx context.Context) error { return f.locked(ctx, f.in.Confirm) }

// Rollback takes back the load that is on trial. Only a full load or another
// trial loads it again. Without one the error is install.ErrNoTrial.
func (f *Firewall) Rollback(ctx context.Context) error { return f.locked(ctx, f.takeBack) }

// takeBack ends the trial. The lists are then loaded, since the earlier firewall
// can lack the bans that were made meanwhile.
func (f *Firewall) takeBack(ctx context.Context) error {
	if err := f.in.Rollback(ctx); err != nil {
		return err
	}
	// After a first load, what is back in the kernel is not ours to change.
	if _, paused := f.paused(); !paused && f.in.Check(ctx) == nil {
		var report Report
		f.loadLists(ctx, &report)
		for _, p := range report.Problems {
			f.log.WarnContext(ctx, p.Error())
		}
	}
	return nil
}

// WatchTrial returns when no load is on trial, and rolls one back when its time
// is up. [Status.Held] then tells which it was. Setting the clock back does not
// lengthen the trial.
func (f *Firewall) WatchTrial(ctx context.Context) error {
	// The load that started us holds the lock until its trial is on record.
	if err := f.locked(ctx, func(context.Context) error { return nil }); err != nil {
		return err
	}
	var watched, deadline time.Time
	var failure error
	delay := backoff.Delay{Min: time.Second, Max: 8 * time.Second}
	for attempts := 0; attempts < 10; {
		until, err := f.in.TrialUntil()
		switch {
		case err != nil:
			return err
		case until.IsZero():
			return failure
		case !until.Equal(watched):
			watched, deadline = until, time.Now().Add(until.Sub(f.now()))
		}
		wait := min(time.Until(deadline), until.Sub(f.now()), 200*time.Millisecond)
		if wait <= 0 {
			if failure = f.rollBack(ctx, until); failure != nil {
				attempts++
				wait = delay.Fail()
			}
		}
		if !backoff.Sleep(ctx, wait) {
			return context.Cause(ctx)
		}
	}
	return failure
}

// rollBack ends the trial with this deadline, unless it has ended or been renewed.
func (f *Firewall) rollBack(ctx context.Context, until time.Time) error {
	return f.locked(ctx, func(ctx context.Context) error {
		if now, err := f.in.TrialUntil(); err != nil || !now.Equal(until) {
			return err
		}
		f.log.WarnContext(ctx, "rolling back a load that was not confirmed")
		return f.takeBack(ctx)
	})
}

func startWatchdog(cmd *exec.Cmd) error {
	if cmd == nil {
		return nil
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Setsid = true
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("nothing was loaded, since nothing could roll it back: %w", err)
	}
	go func() { _ = cmd.Wait() }() // it logs its own failures
	return nil
}
