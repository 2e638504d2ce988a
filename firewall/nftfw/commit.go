//go:build linux

package nftfw

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/internal/autofile"
	"github.com/nftward/nftward/firewall/nftfw/internal/banfiles"
	"github.com/nftward/nftward/firewall/nftfw/internal/evidence"
)

// filesPerTurn is how many of the files that wait are moved into place while a new ban waits.
const filesPerTurn = 500

// commit takes a batch through the database and blacklist.d into the kernel.
func (s *service) commit(ctx context.Context, b *batch) error {
	defer func() { s.status.setActivity(s.f.stats.meter.Activity()) }()
	return s.turn(ctx, func(db *evidence.DB) error {
		if err := b.Check(ctx, db); err != nil {
			return err
		}
		found := b.Found
		if len(found) > 0 && s.f.dir.Disabled(firewall.Blacklist) {
			found = nil
		}
		counted, err := s.logs.count(ctx, db, found, b.Checkpoints)
		if counted.Matches == 0 {
			return err
		}
		// A stop gives what has counted a moment to reach the kernel.
		lasting, cancel := context.WithCancel(context.WithoutCancel(ctx))
		defer cancel()
		defer context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, cancel) })()
		// The lines' own sync would delay a single ban, but in a flood both cores have work.
		keepLines := sync.OnceFunc(func() { db.KeepLines(lasting, counted) })
		if len(found) > filesPerTurn {
			go keepLines()
		}
		enforceErr := s.enforce(lasting, db)
		if enforceErr != nil || s.f.bans.Backlog() > 0 {
			s.askToCatchUp() // the batch has counted, so only this part may be repeated
		}
		keepLines()
		return err
	})
}

// enforce takes the records' changes through blacklist.d into the kernel. More than a few
// go from the database straight to the kernel, and catchUp writes their files afterwards.
func (s *service) enforce(ctx context.Context, db *evidence.DB) error {
	return s.f.enforce(ctx, db, banfiles.Limits{Room: s.room(), Files: autofile.Few}, func(done banfiles.Changes) error {
		s.kernel.editBans(ctx, done.Names)
		s.reportRoom(ctx, done)
		return nil
	})
}

// catchUp enforces what commits have left undone, and writes some of the files that wait.
func (s *service) catchUp(ctx context.Context) (more bool, _ error) {
	staged := s.f.bans.Stage(filesPerTurn)
	defer staged.Discard()
	err := s.turn(ctx, func(db *evidence.DB) error {
		err := s.enforce(ctx, db) // first, since a ban that waits may have been lifted
		more = s.f.bans.Backlog() > 0
		return cmp.Or(err, staged.Publish())
	})
	s.status.set(ctx, topicBans, err)
	return more && err == nil, err
}

func (s *service) askToCatchUp() {
	select {
	case s.behind <- struct{}{}:
	default:
	}
}

// keepCatchingUp answers askToCatchUp. It takes the lock afresh for each part of the work.
func (s *service) keepCatchingUp(ctx context.Context) {
	var retry <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.behind:
		case <-retry:
		}
		more, err := s.catchUp(ctx)
		if more {
			s.askToCatchUp()
		}
		if err != nil {
			retry = time.After(round)
		}
	}
}

func (s *service) room() int { return s.f.config.MaxBans - int(s.f.stats.banned.Load()) }

func (s *service) reportRoom(ctx context.Context, done banfiles.Changes) {
	if done.Refused > 0 {
		s.status.set(ctx, topicRoom, Problem{
			File: s.f.bans.Path(""), Cause: fmt.Sprintf("it has reached the limit of %d bans, and new ones are left out", s.f.config.MaxBans),
			Remedy: "raise the limit, or ban wider IPv6 prefixes",
		})
	} else if s.room() > 0 {
		s.status.set(ctx, topicRoom, nil)
	}
}
