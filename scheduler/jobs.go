package scheduler

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	defaultSettle = 20 * time.Millisecond
	// maxChanged bounds the memory that a flood of changes can take.
	maxChanged = 1 << 15
)

// A Job is work that repeats on time, when files change, or both.
type Job struct {
	// Name identifies the job in logs.
	Name string
	// Do does the work. An error is logged, and the job stays scheduled.
	Do func(context.Context, Trigger) error

	// AtStart runs the job once as soon as its paths are watched, so that no
	// change falls between a first reading and the watch.
	AtStart bool
	// Every is the period. Zero means that time never starts the job.
	Every time.Duration

	// Paths are files, and directories whose entries count. They may be
	// missing, and may be created or replaced later.
	Paths []string
	// Ignore, if set, says which entries of those directories do not count.
	Ignore func(path string) bool
	// Settle is how long the files must rest before the job runs. Zero means 20 ms.
	Settle time.Duration
	// MaxDelay is the longest wait for files that never rest. Zero means ten times Settle.
	MaxDelay time.Duration
}

// A Trigger tells a job what changed since its last run.
type Trigger struct {
	// Paths are the files that were created, written, touched or removed, sorted.
	Paths []string
	// Rescan means that anything may have changed, and Paths is empty. It is set at
	// the start, on time, after a failed run, when a directory was replaced, and
	// when there were too many changes to list.
	Rescan bool
}

// Run runs the jobs until ctx ends, and then waits for them and returns nil. It
// returns an error if a job is incomplete or its paths cannot be watched.
//
// Different jobs run concurrently, but a job never overlaps itself: changes
// during a run lead to one more. Between runs nothing polls.
func Run(ctx context.Context, jobs []Job, opts Options) error {
	for _, job := range jobs {
		if job.Do == nil || job.Every < 0 || job.Settle < 0 || job.MaxDelay < 0 {
			return fmt.Errorf("job %q: set Do, and no negative duration", job.Name)
		}
	}
	group, ctx := errgroup.WithContext(ctx)
	for _, job := range jobs {
		job.Settle = cmp.Or(job.Settle, defaultSettle)
		job.MaxDelay = cmp.Or(job.MaxDelay, 10*job.Settle)
		r := runner{Job: job, log: opts.logger(), changed: map[string]bool{}}
		group.Go(func() error {
			if err := r.loop(ctx); err != nil {
				return fmt.Errorf("job %q: %w", job.Name, err)
			}
			return nil
		})
	}
	<-ctx.Done()
	return group.Wait()
}

// A runner holds what has happened since one job last ran.
type runner struct {
	Job
	log *slog.Logger

	changed  map[string]bool
	rescan   bool
	due      *time.Timer
	deadline time.Time // zero while no change is waiting
}

func (r *runner) loop(ctx context.Context) error {
	w, err := watch(r.Paths)
	if err != nil {
		return err
	}
	defer w.close()
	r.due = time.NewTimer(time.Hour)
	r.due.Stop()
	defer r.due.Stop()
	tick := time.Tick(r.Every) // nil for zero

	if r.AtStart {
		r.rescan = true
		r.run(ctx)
	}
	for err == nil {
		select {
		case <-ctx.Done():
			return nil
		case <-tick:
			r.rescan = true
			r.run(ctx)
		case <-r.due.C:
			r.run(ctx)
		case cause := <-w.lost:
			r.log.Debug("file changes were missed", "job", r.Name, "error", cause)
			err = w.renew()
			r.note("")
		case event := <-w.events:
			path, kind := w.classify(event.Name)
			if kind == replacedDir {
				err = w.renew()
				r.note("")
			} else if kind == changedFile && (r.Ignore == nil || !r.Ignore(path)) {
				r.note(path)
			}
		}
	}
	return err
}

// note records a change to path, or to anything if it is empty, and puts off the run.
func (r *runner) note(path string) {
	if path == "" || len(r.changed) == maxChanged {
		r.rescan = true
	} else {
		r.changed[path] = true
	}
	if r.deadline.IsZero() {
		r.deadline = time.Now().Add(r.MaxDelay)
		r.due.Reset(min(r.Settle, r.MaxDelay))
	} else if left := time.Until(r.deadline); left > 0 { // later, a flood would keep resetting the timer
		r.due.Reset(min(r.Settle, left))
	}
}

func (r *runner) run(ctx context.Context) {
	trigger := Trigger{Rescan: r.rescan}
	if !r.rescan {
		trigger.Paths = slices.Sorted(maps.Keys(r.changed))
	}
	clear(r.changed)
	r.due.Stop()
	r.deadline = time.Time{}
	if ctx.Err() != nil {
		return
	}
	err := r.Do(ctx, trigger)
	if r.rescan = err != nil; err != nil && ctx.Err() == nil {
		r.log.Error("a job failed", "job", r.Name, "error", err)
	}
}
