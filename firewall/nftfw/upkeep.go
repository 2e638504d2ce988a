//go:build linux

package nftfw

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftfw/internal/banfiles"
	"github.com/nftward/nftward/firewall/nftfw/internal/evidence"
	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/scheduler"
)

// round is how often the service looks around, and retries what has failed.
const round = 5 * time.Second

// often returns how often to look for what lasts so long.
func often(expiry, longest time.Duration) time.Duration {
	return min(max(expiry/10, time.Second), longest)
}

// keepUp does the service's periodic work.
func (s *service) keepUp(ctx context.Context) {
	const window = evidence.IncidentWindow
	c := &s.f.config
	job := func(name string, atStart bool, every time.Duration, do work) scheduler.Job {
		return scheduler.Job{Name: name, AtStart: atStart, Every: every, Do: func(ctx context.Context, _ scheduler.Trigger) error {
			for delay := (backoff.Delay{Min: round, Max: min(every, window)}); ctx.Err() == nil; delay.Wait(ctx) {
				err := do(ctx)
				s.status.set(ctx, name, err)
				if err == nil {
					break
				}
			}
			return nil
		}}
	}
	seen := s.neverAtStart
	_ = scheduler.Run(ctx, []scheduler.Job{ // without paths it cannot fail
		job("logins", true, often(c.WhitelistExpiry, time.Minute), s.scanLogins),
		job(topicExpiry, true, s.expiryInterval(), s.expire),
		job("sync check", false, window, s.syncCheck),
		job("tidy", true, day, s.tidy),
		job("trim", false, window, s.trim),
		job(topicBootFile, false, time.Minute, func(ctx context.Context) error { return s.f.locked(ctx, s.kernel.saveBans) }),
		job("round", false, round, func(ctx context.Context) error { s.lookAround(ctx, &seen); return nil }),
	}, scheduler.Options{Logger: s.f.log})
}

// trustedNow returns the date without a jump ahead, which would end every ban at once.
func (s *service) trustedNow(ctx context.Context) time.Time {
	jump, _ := s.clock.Check(s.f.now)
	var err error
	if jump.Size > 0 {
		err = Problem{Cause: "the clock has jumped ahead, and for an hour nothing expires by that", Remedy: "check the date"}
	}
	s.status.set(ctx, "clock", err)
	return jump.Undo(s.f.now())
}

func (s *service) scanLogins(ctx context.Context) error {
	var result ScanResult
	err := s.f.locked(ctx, func(ctx context.Context) error {
		if s.f.dir.Disabled(firewall.Whitelist) {
			return nil
		}
		// The watch on whitelist.d loads what these change.
		return errors.Join(s.f.scanLogins(ctx, s.f.now(), &result), s.f.expireLogins(ctx, s.trustedNow(ctx), &result))
	})
	s.status.note(ctx, slices.Concat(result.Problems, result.Notes))
	return err
}

func (s *service) syncCheck(ctx context.Context) error {
	if s.f.dir.Disabled(firewall.Blacklist) {
		return nil
	}
	defer s.dropCaches(ctx)
	return s.f.syncCheck(ctx, s.turn, func(bans []banfiles.Ban) error {
		done, err := s.f.writeBans(ctx, bans, banfiles.Limits{Room: s.room(), Files: math.MaxInt})
		s.kernel.editBans(ctx, done.Names)
		s.reportRoom(ctx, done)
		return err
	})
}

func (s *service) tidy(ctx context.Context) error {
	defer s.dropCaches(ctx)
	s.f.removeLeftovers()
	_, err := s.f.tidy(ctx, s.turn, s.trustedNow(ctx))
	return err
}

// trim does not wait for the daily tidy, as a flood could fill the disk sooner.
func (s *service) trim(ctx context.Context) error {
	defer s.dropCaches(ctx)
	deleted, err := s.f.trim(ctx, s.turn, keptRows)
	if err != nil || deleted == 0 {
		return err
	}
	return s.f.prune(ctx, s.turn, s.trustedNow(ctx))
}

// dropCaches follows work that has read a whole table.
func (s *service) dropCaches(ctx context.Context) {
	_ = s.turn(ctx, func(db *evidence.DB) error { db.DropCaches(); return nil }) // that work has the same error
	s.kernel.garbage.Store(true)
}

// A neverBanState changes with the list. The file counts apart, since a private range
// in it changes only the .nets files.
type neverBanState struct {
	version uint64
	listed  *blacknets.Set
}

// lookAround notices what no watch reports, and tidies up after the last few seconds.
func (s *service) lookAround(ctx context.Context, seen *neverBanState) {
	s.status.set(ctx, "descriptors", s.f.reserve.problem())
	s.status.setActivity(s.f.stats.meter.Activity())
	if s.never != nil {
		version, err := s.never.Refresh()
		s.status.set(ctx, topicNeverBan, err)
		s.status.note(ctx, s.never.Notes())
		if listed := s.never.Listed(); version != seen.version || !listed.Equal(seen.listed) {
			*seen = neverBanState{version, listed}
			s.loadBlacknets(ctx)
			// Expiry lifts the bans that the list has come to overlap, but sees only files.
			flushErr := s.f.locked(ctx, s.kernel.writeAllBans)
			s.status.set(ctx, topicExpiry, errors.Join(flushErr, s.expire(ctx)))
		}
	} else if never, _ := s.f.exempt.neverBan(); never != nil {
		s.end(errRestart)
	}
	s.expireOnTime(ctx)
	var feeds Problems
	for _, one := range s.settings.feeds {
		status, _ := one.Status() // a load reports that
		feeds = append(feeds, s.f.feedProblems(one, status)...)
	}
	s.status.set(ctx, topicFeeds, feeds.Err())
	if s.f.becameReadable(&s.settings) || s.logs.haveMoved() {
		s.end(errRestart)
	}
	if len(s.status.problems(topicRules)) > 0 && s.f.rulesAreLoaded(ctx) {
		s.status.set(ctx, topicRules, nil)
	}
	if s.kernel.garbage.Swap(false) && s.opts.FreeMemory != nil {
		s.opts.FreeMemory()
	}
}

// rulesAreLoaded reports whether the rules and the template are the installed ones. It runs no script.
func (f *Firewall) rulesAreLoaded(ctx context.Context) bool {
	status, err := f.in.Status()
	stamps := map[firewall.Section]string{}
	for _, s := range []firewall.Section{firewall.Incoming, firewall.Outgoing} {
		section, installed := status.Sections[s]
		if changed, _ := f.dir.Changed(s, section.Fingerprint); err != nil || changed && installed {
			return false
		}
		stamps[s] = section.Fingerprint
	}
	files, _ := f.dir.ReadChanged(ctx, stamps, firewall.Incoming, firewall.Outgoing)
	if files == nil {
		return false
	}
	pending, err := f.in.Pending(&firewall.Rendered{Template: files.Ruleset.Template})
	return err == nil && len(pending) == 0
}
