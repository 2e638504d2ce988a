package intake

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/envelope"
	"github.com/nftward/nftward/patterns/logtail"
)

// A Fallback is the journal, for a daemon whose log file may be missing or stale.
//
// Only the active source counts. The other, the standby, is watched for a line
// that matches. The journal becomes active when it has such a line and the file
// does not. The file becomes active again as soon as it has one. The kind of the
// stored position says which is active.
type Fallback struct {
	Journal logtail.Journal
	Matcher *patterns.Matcher // finds the daemon's lines of interest in either source
	// Seen returns what Matcher finds in the lines that the detector had last. It
	// spares the active source's lines a second scan.
	Seen func() []patterns.Match
}

func (f *Fallback) matches(ctx context.Context, chunk logtail.Chunk) bool {
	for range f.Matcher.ScanLog(ctx, &envelope.Log{Format: chunk.Format}, chunk.Lines) {
		return true
	}
	return false
}

const (
	// syslogDelay is how long a line may take from one source to the other before
	// the active source changes.
	syslogDelay = time.Second
	// After a match in the file, the journal is left alone for a while. That time
	// grows, since a file that keeps matching is not worth a journalctl each time.
	minQuiet, maxQuiet = 5 * time.Second, 5 * time.Minute
)

var errMatched = errors.New("the standby has a line that matches")

// A standby is what a reader knows beside the standby's position, which is a
// checkpoint. No line after that position has counted, except those in copies.
type standby struct {
	copies copies
	quiet  backoff.Delay

	mu        sync.Mutex
	lastMatch time.Time          // in the file
	stopScan  context.CancelFunc // ends the reading of the standby
}

func (in Input[T]) standbyName() string {
	if in.Fallback == nil {
		return ""
	}
	return in.Checkpoints.standby()
}

func (r *reader[T]) onJournal() bool {
	return r.Fallback != nil && logtail.IsJournalPosition(r.position())
}

// active returns the source that counts. A first start takes the file if there is one.
func (r *reader[T]) active(ctx context.Context) logtail.Source {
	if r.Fallback != nil && len(r.position()) == 0 {
		if backlog, err := atEnd(r.Source).Behind(ctx, nil); err == nil && len(backlog.Paths) == 0 {
			return r.Fallback.Journal
		}
	}
	if r.onJournal() {
		return r.Fallback.Journal
	}
	return r.Source
}

func (r *reader[T]) standbySource() logtail.Source {
	if r.onJournal() {
		return atEnd(r.Source)
	}
	return atEnd(r.Fallback.Journal)
}

// atEnd returns a source that logs nothing, and whose first start is at its end.
func atEnd(source logtail.Source) logtail.Source {
	switch s := source.(type) {
	case logtail.Files:
		return logtail.Files{Globs: s.Globs, Poll: s.Poll}
	case logtail.Journal:
		return logtail.Journal{Matches: s.Matches, Directory: s.Directory, Shared: s.Shared}
	}
	return source
}

// uncounted returns those of the active source's lines that have not counted from the other.
func (r *reader[T]) uncounted(ctx context.Context, chunk logtail.Chunk) []byte {
	if r.onJournal() {
		return chunk.Lines
	}
	return r.standby.copies.drop(ctx, r.Fallback.Matcher, chunk)
}

// noteMatches is called before the active source's matches count, since the
// standby may have the same lines.
func (r *reader[T]) noteMatches(matches []patterns.Match) {
	s := &r.standby
	if len(matches) == 0 {
		return
	}
	if r.onJournal() {
		s.copies.expect(matches)
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastMatch = time.Now()
	r.batcher.add(nil, idleDelay, ipdb.Checkpoint{Name: r.standbyName()})
	if s.stopScan != nil {
		s.stopScan()
	}
}

// placeStandby gives the standby a position at its end, if it has none.
func (r *reader[T]) placeStandby(ctx context.Context) {
	if r.Fallback != nil && len(r.position()) > 0 && len(r.batcher.get(r.standbyName())) == 0 {
		r.scanStandby(ctx, readOnce)
	}
}

// scanStandby moves the standby's position up to the first chunk that matches.
// It reports whether there is one that still stands after syslogDelay. A standby
// that fails is no fault of the input, since the active source may be all it needs.
func (r *reader[T]) scanStandby(ctx context.Context, run pass) (matched bool) {
	s, name := &r.standby, r.standbyName()
	err := run(ctx, r.standbySource(), r.batcher.get(name), func(chunk logtail.Chunk) error {
		if len(chunk.Lines) > 0 && r.Fallback.matches(ctx, chunk) {
			return errMatched
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		if ctx.Err() == nil {
			r.batcher.add(nil, idleDelay, ipdb.Checkpoint{Name: name, Value: chunk.Position})
		}
		return ctx.Err()
	})
	if errors.Is(err, logtail.ErrDamaged) {
		r.batcher.set(name, nil)
	}
	return errors.Is(err, errMatched) && backoff.Sleep(ctx, syslogDelay)
}

// watchStandby returns true when the standby has matched, and false when ctx ends.
func (r *reader[T]) watchStandby(ctx context.Context) bool {
	s := &r.standby
	s.quiet.Min, s.quiet.Max = minQuiet, maxQuiet
	quiet := minQuiet
	for ctx.Err() == nil {
		scanning, wait := s.prepareScan(ctx, quiet)
		switch {
		case len(r.position()) == 0: // nothing is active yet
			backoff.Sleep(ctx, syslogDelay)
		case wait > 0 && !r.onJournal():
			backoff.Sleep(ctx, wait)
		case r.scanStandby(scanning, followPlain):
			return true
		default:
			quiet = s.quiet.Fail()
			backoff.Sleep(ctx, quiet)
		}
	}
	return false
}

// prepareScan returns how long until the file has been quiet, and a context that its next match ends.
func (s *standby) prepareScan(ctx context.Context, quiet time.Duration) (context.Context, time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopScan != nil {
		s.stopScan()
	}
	ctx, s.stopScan = context.WithCancel(ctx)
	return ctx, quiet - time.Since(s.lastMatch)
}

// reconsider is called when the standby has matched. It reads the active source
// to its end, which may be far behind. If the standby's position still holds then,
// the two change places.
func (r *reader[T]) reconsider(ctx context.Context) {
	err := r.resume(ctx, readOnce)
	next := r.batcher.get(r.standbyName())
	if ctx.Err() != nil || errors.Is(err, ipdb.ErrNewerFormat) || len(next) == 0 {
		return
	}
	var standby []byte
	if r.onJournal() {
		r.config.Logger.InfoContext(ctx, "the log is being written, so it is read instead of the journal", "log", r.Name)
	} else {
		standby = r.position()
		r.config.Logger.WarnContext(ctx, "the log lacks lines that the journal has, so the journal is read instead", "log", r.Name)
	}
	r.batcher.add(nil, 0, ipdb.Checkpoint{Name: r.Checkpoints.Position, Value: next}, ipdb.Checkpoint{Name: r.standbyName(), Value: standby})
}

func (r *reader[T]) followWithStandby(outer context.Context) error {
	for {
		ctx, stop := context.WithCancel(outer)
		var watcher sync.WaitGroup
		var matched bool
		watcher.Go(func() {
			matched = r.watchStandby(ctx)
			stop()
		})
		err := r.followActive(ctx, false)
		stop()
		watcher.Wait()
		if err != nil || !matched {
			return err
		}
		r.reconsider(outer)
	}
}
