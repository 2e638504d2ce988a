//go:build linux

package nftfw

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/nftward/nftward/firewall/nftfw/internal/evidence"
	"github.com/nftward/nftward/internal/backoff"
)

// guardInterval leaves most of the 2 s within which damage is repaired to the repair.
const guardInterval = 500 * time.Millisecond

// guard repairs the firewall and the state directory, ends trials and retries failed
// loads. While there is nothing to do, a round costs a few system calls and takes no lock.
func (s *service) guard(ctx context.Context) {
	var delay backoff.Delay
	for backoff.Sleep(ctx, guardInterval) {
		_, paused := s.f.paused()
		s.f.stats.paused.Store(paused)
		if delay.Left() > 0 {
			continue
		}
		err := s.restoreStatusFile(ctx)
		if s.f.trialIsOver() || !paused && s.f.in.Check(ctx) != nil {
			err = errors.Join(err, s.f.locked(ctx, s.kernel.repair))
		}
		s.status.set(ctx, topicKernel, err)
		if err != nil {
			delay.Fail()
			continue
		}
		delay.Reset()
		if !paused && s.kernel.hasPending.Load() {
			_ = s.f.locked(ctx, s.kernel.loadPending) // they stay pending
		}
		// Until the database is written back, other commands would start an empty one.
		if _, err := os.Stat(s.f.state(evidence.File)); errors.Is(err, fs.ErrNotExist) {
			s.askToCatchUp()
		}
	}
}

func (s *service) restoreStatusFile(ctx context.Context) error {
	if !s.status.isDeleted() {
		return nil
	}
	return s.f.locked(ctx, func(ctx context.Context) error {
		err := s.status.open()
		if err == nil {
			s.f.log.ErrorContext(ctx, "the service's status file was deleted, and has been written again", "path", s.status.path)
		}
		return err
	})
}
