package follow

import (
	"context"
	"errors"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/botguard/accesslog"
	"github.com/nftward/nftward/internal/health"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/patterns/envelope"
	"github.com/nftward/nftward/patterns/logtail"
)

// AccessLogs searches the logs that the globs match until ctx ends, and gives
// the guard the signals. It then returns nil. A first start begins at the logs'
// ends. Misses that have not yet led to a signal are forgotten at a restart.
// Run one AccessLogs for each guard.
func AccessLogs(ctx context.Context, guard *botguard.Guard, globs []string, opts Options) error {
	s := &searcher{
		follower: newFollower(guard, logsPosition, opts), globs: globs, logs: map[string]*accessLog{},
		target: guard, detector: accesslog.NewDetector(guard, opts.Detector),
	}
	var wg sync.WaitGroup
	defer wg.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	wg.Go(func() { s.recheck(ctx) })
	s.guard.WatchFeeder(ctx, func(ctx context.Context) error { return intake.Named("log", s.meter.Check(ctx)) })
	return run(ctx, s.follower, logtail.Files{Globs: globs}, s, s)
}

const (
	// maxUseless is how many lines without a path show that a log is of no use. A
	// server's container starts with a dozen.
	maxUseless = 50
	// maxLogs bounds the memory for logs that come and go.
	maxLogs = 1 << 14
)

// An accessLog is what is known of one log.
type accessLog struct {
	parser  accesslog.Parser
	glob    string
	hasPath bool
	useless int // lines before the first with a path
}

func (l *accessLog) isUseless() bool { return !l.hasPath && l.useless >= maxUseless }

// A searcher shares a Detector between the reader and the clock.
type searcher struct {
	*follower
	intake.Envelopes
	globs  []string
	logs   map[string]*accessLog
	target *botguard.Guard // whose proxies count, and which gets the signals

	mu       sync.Mutex
	detector *accesslog.Detector
	latest   time.Time // of the last entry
	readAt   time.Time // when that was read
}

func (s *searcher) Detect(_ context.Context, chunk logtail.Chunk) (findings []accesslog.Finding, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := s.logOf(chunk)
	wasUseless, lines, requests := l.isUseless(), 0, 0
	s.Open(chunk, func(log *envelope.Log) {
		for line := range log.Lines(chunk.Lines) {
			lines++
			request, err := l.parser.Parse(log.Format, line)
			if errors.Is(err, accesslog.ErrNotRequest) {
				continue
			}
			// A status of 400 is a client's doing, and must not make the service unhealthy.
			if l.hasPath = l.hasPath || request.Path != ""; !l.hasPath && request.Status != 400 {
				l.useless++
			}
			if err != nil {
				s.skip(chunk.Path, err)
				continue
			}
			requests++
			findings = append(findings, s.observe(request)...)
		}
	})
	if s.opts.OnRead(l.glob, lines, requests); l.isUseless() != wasUseless {
		s.reportUseless()
	}
	return findings, nil
}

func (s *searcher) observe(request accesslog.Request) []accesslog.Finding {
	s.latest, s.readAt = request.Time, time.Now()
	if s.latest.After(s.readAt) { // or one line could end every wait for DNS
		s.latest = s.readAt
	}
	return s.detector.ObserveRequest(request)
}

func (s *searcher) logOf(chunk logtail.Chunk) *accessLog {
	if l := s.logs[chunk.Log]; l != nil {
		return l
	}
	if len(s.logs) == maxLogs {
		clear(s.logs)
		s.reportUseless()
	}
	i := slices.IndexFunc(s.globs, func(glob string) bool {
		whole, _ := filepath.Abs(glob)
		log, _ := filepath.Abs(chunk.Log)
		matches, _ := filepath.Match(whole, log)
		return matches
	})
	s.logs[chunk.Log] = &accessLog{parser: accesslog.Parser{Format: s.opts.Format, Guard: s.target}, glob: s.globs[max(i, 0)]}
	return s.logs[chunk.Log]
}

func (s *searcher) reportUseless() {
	var errs []error
	for _, name := range slices.Sorted(maps.Keys(s.logs)) {
		if s.logs[name].isUseless() {
			errs = append(errs, health.Problem{
				Kind: health.LogUnreadable, Cause: name + " has no request with a path", Remedy: "give an access log in a usual format, or give its format",
			})
		}
	}
	s.setHealth(&s.useless, errors.Join(errs...))
}

func (s *searcher) Commit(_ context.Context, batch *intake.Batch[accesslog.Finding]) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.advance(batch.Checkpoints, func() { s.apply(batch.Found) })
	s.announce(batch.Found)
	return nil
}

func (s *searcher) recheck(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		s.mu.Lock()
		findings := s.detector.Recheck(s.latest.Add(time.Since(s.readAt)))
		s.apply(findings)
		s.announce(findings)
		s.mu.Unlock()
	}
}

func (s *searcher) apply(findings []accesslog.Finding) {
	for _, f := range findings {
		_ = s.target.Signal(f.Signal) // a Detector's signals are valid
	}
}

func (s *searcher) announce(findings []accesslog.Finding) {
	for _, f := range findings {
		s.opts.Logger.Info("access log signal", "addr", f.Addr, "action", f.Action, "evidence", f.Evidence)
		if s.opts.OnFinding != nil {
			s.opts.OnFinding(f)
		}
	}
}
