//go:build linux

package nftfw

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftfw/internal/evidence"
	"github.com/nftward/nftward/firewall/ruledir"
	"github.com/nftward/nftward/internal/backoff"
)

// An expiry is the bans that end before the service next lists blacklist.d. It lets a
// ban for a few minutes end on time, though that listing is too costly to repeat so often.
type expiry struct {
	mu     sync.Mutex
	ending []ruledir.ListFile
	// stale means that such a ban may have been made since.
	stale atomic.Bool
	retry backoff.Delay // for expireOnTime alone
}

func (s *service) expiryInterval() time.Duration {
	return often(s.f.config.ExpireAfter, evidence.IncidentWindow)
}

// expire lists the bans, and ends those that are due.
func (s *service) expire(ctx context.Context) error {
	if s.f.dir.Disabled(firewall.Blacklist) {
		return nil
	}
	defer s.kernel.garbage.Store(true)
	s.expiry.stale.Store(false)
	ending, err := s.f.dueBans(s.never, s.trustedNow(ctx).Add(s.expiryInterval()))
	s.expiry.mu.Lock()
	s.expiry.ending = ending
	s.expiry.mu.Unlock()
	return errors.Join(err, s.endDue(ctx))
}

// expireOnTime is for between the regular listings. After a failure it lists again until that works.
func (s *service) expireOnTime(ctx context.Context) {
	if s.expiry.retry.Left() > 0 {
		return
	}
	end, lists := s.endDue, s.expiry.stale.Load()
	if lists {
		end = s.expire
	}
	if err := end(ctx); err != nil {
		s.status.set(ctx, topicExpiry, err)
		s.expiry.stale.Store(true)
		s.expiry.retry.Fail()
	} else if lists {
		s.status.set(ctx, topicExpiry, nil)
		s.expiry.retry.Reset()
	}
}

func (s *service) endDue(ctx context.Context) error {
	now := s.trustedNow(ctx)
	var due []ruledir.ListFile
	s.expiry.mu.Lock()
	s.expiry.ending = slices.DeleteFunc(s.expiry.ending, func(file ruledir.ListFile) bool {
		isDue := s.f.bans.HasRunOut(file, now) || s.never != nil && s.never.Overlaps(file.Prefix)
		if isDue {
			due = append(due, file)
		}
		return isDue
	})
	s.expiry.mu.Unlock()
	if len(due) == 0 || s.f.dir.Disabled(firewall.Blacklist) {
		return nil
	}
	return inTurns(ctx, s.f, due, func(part []ruledir.ListFile) error {
		_, err := s.f.bans.End(ctx, part, now) // the watch on blacklist.d loads it
		return err
	})
}

// noticeShortBans looks at files of blacklist.d that have changed.
func (s *service) noticeShortBans(names []string) {
	soon := s.f.now().Add(s.expiryInterval())
	for _, name := range names {
		if !strings.HasSuffix(name, ".auto") {
			continue
		}
		if info, err := os.Stat(s.f.bans.Path(name)); err == nil && s.f.bans.HasRunOut(ruledir.ListFile{Modified: info.ModTime()}, soon) {
			s.expiry.stale.Store(true)
			return
		}
	}
}
