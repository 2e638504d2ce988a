//go:build linux

package nftfw

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/firewall/install"
	"github.com/nftward/nftward/internal/atomicfile"
	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/internal/regular"
)

const pauseFile = "paused.json"

// recordVersion is the format of the JSON files that last until a reboot at most.
const recordVersion = 1

type pause struct {
	Version int       `json:"version"`
	Until   time.Time `json:"until,omitzero"`
	Boot    string    `json:"boot"`
}

// Pause keeps [Firewall.Run] and the scanners from changing the kernel, so that
// someone can work on it by hand. They go on counting and writing files. A
// trial is still rolled back, and [Firewall.Load] and the edits still load.
//
// The pause ends after d if that is positive, at [Firewall.Resume], or with a reboot.
func (f *Firewall) Pause(ctx context.Context, d time.Duration) error {
	return f.locked(ctx, func(context.Context) error { return f.pause(d) })
}

// newerPause keeps a later release's file from being replaced or removed.
func (f *Firewall) newerPause() error {
	data, _ := os.ReadFile(f.state(pauseFile))
	if err := persist.DecodeJSON(data, recordVersion, new(pause)); errors.Is(err, persist.ErrNewer) {
		return fmt.Errorf("%s: %w, or remove the file", f.state(pauseFile), err)
	}
	return nil
}

func (f *Firewall) pause(d time.Duration) error {
	if err := f.newerPause(); err != nil {
		return err
	}
	p := pause{Version: recordVersion, Boot: persist.BootID()}
	if d > 0 {
		p.Until = f.now().Add(d)
	}
	data, err := json.Marshal(p)
	if err != nil {
		return err
	}
	return atomicfile.Write(f.state(pauseFile), data, 0o644)
}

// Resume ends a pause. When it returns, the installed rules are in the kernel
// again, with the lists as they are now.
func (f *Firewall) Resume(ctx context.Context) (report Report, err error) {
	err = f.locked(ctx, func(ctx context.Context) error {
		if err := f.newerPause(); err != nil {
			return err
		}
		was, err := f.endPause(ctx, &report)
		if err == nil && !was {
			report.Notes = Problems{{Cause: "the firewall was not paused"}}
		}
		return err
	})
	return report, err
}

// endPause reports whether there was a pause, which may have run out already.
func (f *Firewall) endPause(ctx context.Context, report *Report) (was bool, _ error) {
	if err := os.Remove(f.state(pauseFile)); errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	if _, err := f.in.Repair(ctx); errors.Is(err, install.ErrNotLoaded) {
		return true, nil
	} else if err != nil {
		return true, err
	}
	f.loadLists(ctx, report)
	return true, nil
}

// endLapsedPause loads what a pause kept out. Without a service nothing else would.
func (f *Firewall) endLapsedPause(ctx context.Context, report *Report) {
	if _, err := os.Lstat(f.state(pauseFile)); err != nil {
		return
	} else if _, paused := f.paused(); !paused {
		_, err := f.endPause(ctx, report)
		report.problem(err)
	}
}

// paused reports whether a pause is in force, and its end if it has one.
func (f *Firewall) paused() (until time.Time, paused bool) {
	if _, err := os.Lstat(f.state(pauseFile)); err != nil {
		return time.Time{}, false
	}
	var p pause
	data, err := regular.ReadFile(f.state(pauseFile), regular.MaxRecord)
	if errors.Is(err, unix.EMFILE) { // whoever paused may be at work on the kernel
		return time.Time{}, true
	}
	if err != nil || json.Unmarshal(data, &p) != nil || p.Boot != persist.BootID() || !p.Until.IsZero() && !f.now().Before(p.Until) {
		return time.Time{}, false
	}
	return p.Until, true
}
