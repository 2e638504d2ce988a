// Package follow feeds a botguard.Guard from files as they grow: NFTBan's
// signal file, and web servers' access logs.
//
// It never changes a file, and follows it through rotation and truncation. Its
// place is kept with the Guard's state, so that with Options.StateFile a restart
// or a crash neither loses a line nor counts one twice. A file that cannot be
// read is logged, and tried again.
package follow

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/botguard/accesslog"
	"github.com/nftward/nftward/botguard/internal/inner"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns/logtail"
)

// Options adjust Signals and AccessLogs.
type Options struct {
	// Poll is how often to look for changes that the kernel did not report.
	// Zero means 2 s.
	Poll time.Duration
	// Detector adjusts the search of access logs.
	Detector accesslog.Options
	// Format is that of the access logs, if they are in none that an
	// [accesslog.Parser] knows by itself. Its Proxies are the guard's.
	Format *accesslog.Format
	// OnRead hears how many lines were just read, and how many of them were requests
	// or signals. The source is the glob or the signal file.
	OnRead func(source string, lines, matches int)
	// OnFinding receives each finding in an access log, one at a time, after
	// the Guard has had its signal.
	OnFinding func(accesslog.Finding)
	// OnHealth hears why the files are not being read, or that an access log has
	// had 50 lines and no request with a path, and nil when that has passed.
	OnHealth func(error)
	// Logger hears of findings, and of bad lines once a minute. Nil discards.
	Logger *slog.Logger
}

// The names under which the Guard keeps the positions.
const (
	signalsPosition = "follow.signals"
	logsPosition    = "follow.accesslogs"
	fragmentsSuffix = ".fragments"
)

// Signals gives the guard each line of a JSONL signal file until ctx ends, and
// then returns nil. The file need not exist yet. A first start reads what it
// already holds. Bad lines, and those over 64 KiB, are skipped and counted in
// the guard's Stats. Run one Signals for each guard.
func Signals(ctx context.Context, guard *botguard.Guard, path string, opts Options) error {
	literal := strings.NewReplacer("*", "[*]", "?", "[?]", "[", "[[]").Replace(path)
	file := &signalFile{follower: newFollower(guard, signalsPosition, opts), path: path}
	return run(ctx, file.follower, logtail.Files{Globs: []string{literal}, FromStart: true}, file, file)
}

// A signalFile passes its lines on unparsed, since the guard counts the bad ones.
type signalFile struct {
	*follower
	path string
}

func (f *signalFile) Detect(_ context.Context, chunk logtail.Chunk) ([][]byte, error) {
	return slices.Collect(bytes.Lines(bytes.Clone(chunk.Lines))), nil
}

func (f *signalFile) Commit(_ context.Context, batch *intake.Batch[[]byte]) error {
	var bad error
	var good int
	f.advance(batch.Checkpoints, func() {
		for _, line := range batch.Found {
			if err := f.guard.SignalLine(line); err != nil {
				bad = cmp.Or(bad, err)
			} else if len(bytes.TrimSpace(line)) > 0 {
				good++
			}
		}
	})
	f.opts.OnRead(f.path, len(batch.Found), good)
	if bad != nil {
		f.skip(f.path, bad)
	}
	return nil
}

// A follower keeps a position in a guard.
type follower struct {
	guard    inner.Guard
	position string // its name
	opts     Options
	warn     rate.Sometimes
	meter    intake.Meter

	healthMu        sync.Mutex
	unread, useless error
}

func newFollower(guard *botguard.Guard, position string, opts Options) *follower {
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	if opts.OnRead == nil {
		opts.OnRead = func(string, int, int) {}
	}
	return &follower{guard: inner.Of(guard), position: position, opts: opts, warn: rate.Sometimes{Interval: time.Minute}}
}

func run[T any](ctx context.Context, f *follower, files logtail.Files, detector intake.Detector[T], store intake.Store[T]) error {
	files.Poll, files.Logger = f.opts.Poll, f.opts.Logger
	input := intake.Input[T]{Name: strings.Join(files.Globs, ", "), Source: files, Detector: detector, Checkpoints: intake.Names{Position: f.position, State: f.position + fragmentsSuffix}}
	return intake.New(intake.Config[T]{
		Inputs: []intake.Input[T]{input}, Store: store, Meter: &f.meter, FailFast: true, OnHealth: f.report, Logger: f.opts.Logger,
	}).Run(ctx)
}

func (f *follower) Checkpoint(_ context.Context, name string) ([]byte, error) {
	return f.guard.Position(name), nil
}

// advance runs apply, and keeps the checkpoints.
func (f *follower) advance(checkpoints []ipdb.Checkpoint, apply func()) {
	positions := map[string][]byte{}
	for _, c := range checkpoints {
		positions[c.Name] = c.Value
	}
	f.guard.Advance(positions, apply)
}

func (f *follower) report(files string, err error) {
	if err != nil {
		f.opts.Logger.Error("some lines are not being read", "files", files, "error", err)
	}
	f.setHealth(&f.unread, err)
}

func (f *follower) setHealth(part *error, err error) {
	f.healthMu.Lock()
	defer f.healthMu.Unlock()
	if *part = err; f.opts.OnHealth != nil {
		f.opts.OnHealth(errors.Join(f.unread, f.useless))
	}
}

func (f *follower) skip(path string, err error) {
	f.warn.Do(func() { f.opts.Logger.Warn("skipping bad lines", "file", path, "error", err) })
}
