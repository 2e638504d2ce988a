package follow

import (
	"bytes"
	"context"
	"sync"
	"time"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/botguard/accesslog"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/patterns/logtail"
)

// AccessLogs searches the logs that the globs match until ctx ends, and gives
// the guard the signals. It then returns nil. A first start begins at the logs'
// ends. Misses that have not yet led to a signal are forgotten at a restart.
// Run one AccessLogs for each guard.
func AccessLogs(ctx context.Context, guard *botguard.Guard, globs []string, opts Options) error {
	s := &searcher{follower: newFollower(guard, logsPosition, opts), signal: guard.Signal, detector: accesslog.NewDetector(guard, opts.Detector)}
	var wg sync.WaitGroup
	defer wg.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	wg.Go(func() { s.recheck(ctx) })
	return run(ctx, s.follower, logtail.Files{Globs: globs}, s, s)
}

// A searcher shares a Detector between the reader and the clock.
type searcher struct {
	*follower
	signal func(botguard.Signal) error

	mu       sync.Mutex
	detector *accesslog.Detector
	latest   time.Time // of the last entry
	readAt   time.Time // when that was read
}

func (s *searcher) Detect(_ context.Context, chunk logtail.Chunk) (findings []accesslog.Finding, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for line := range bytes.Lines(chunk.Lines) {
		entry, err := accesslog.Parse(line)
		switch {
		case err == nil:
			s.latest, s.readAt = entry.Time, time.Now()
			if s.latest.After(s.readAt) { // or one line could end every wait for DNS
				s.latest = s.readAt
			}
			findings = append(findings, s.detector.Observe(entry)...)
		case len(bytes.TrimSpace(line)) > 0:
			s.skip(chunk.Path, err)
		}
	}
	return findings, nil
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
		_ = s.signal(f.Signal) // a Detector's signals are valid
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
