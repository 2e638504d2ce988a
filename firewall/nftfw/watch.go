//go:build linux

package nftfw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/scheduler"
)

// watchLists makes the first load once the directories are watched, closes loaded, and
// then loads each change. While they cannot be watched, it loads them at each new attempt.
func (s *service) watchLists(ctx context.Context, loaded chan<- struct{}) {
	started := false
	load := func(ctx context.Context, trigger scheduler.Trigger) error {
		if started {
			return s.filesChanged(ctx, trigger)
		}
		if err := s.f.locked(ctx, s.start); err != nil {
			s.end(err)
			return nil
		}
		started = true
		close(loaded)
		return nil
	}
	job := scheduler.Job{
		Name: "lists", AtStart: true, Paths: []string{s.f.patternsDir()},
		Ignore: func(path string) bool { return strings.HasPrefix(filepath.Base(path), ".") },
		Do: func(ctx context.Context, trigger scheduler.Trigger) error {
			s.status.set(ctx, topicWatching, nil)
			return load(ctx, trigger)
		},
	}
	for _, list := range lists() {
		job.Paths = append(job.Paths, s.f.sectionDir(list))
	}
	for delay := (backoff.Delay{Min: time.Second, Max: 10 * time.Second}); ctx.Err() == nil; delay.Wait(ctx) {
		if err := scheduler.Run(ctx, []scheduler.Job{job}, scheduler.Options{Logger: s.f.log}); err != nil {
			err = fmt.Errorf("%w; meanwhile changes to the lists take up to 10 s", err)
			s.status.set(ctx, topicWatching, errors.Join(err, load(ctx, scheduler.Trigger{Rescan: true})))
		}
	}
}

func (s *service) filesChanged(ctx context.Context, trigger scheduler.Trigger) error {
	in := func(dir string) (names []string) {
		for _, path := range trigger.Paths {
			if filepath.Dir(path) == dir {
				names = append(names, filepath.Base(path))
			}
		}
		return names
	}
	bans := in(s.f.sectionDir(firewall.Blacklist))
	err := s.f.locked(ctx, func(ctx context.Context) error {
		if (trigger.Rescan || len(bans) < len(trigger.Paths)) && s.f.settingsStamp() != s.settings.stamp {
			s.end(errRestart)
			return nil
		}
		if trigger.Rescan {
			s.expiry.stale.Store(true)
		}
		for _, list := range lists() {
			if trigger.Rescan || list != firewall.Blacklist && len(in(s.f.sectionDir(list))) > 0 {
				s.kernel.loadList(ctx, list)
			}
		}
		return nil
	})
	return cmp.Or(err, inTurns(ctx, s.f, bans, func(names []string) error {
		s.kernel.bansChanged(ctx, names)
		s.noticeShortBans(names)
		return nil
	}))
}

// inTurns takes the lock for each part of the work on some files, so that new bans get in between.
func inTurns[T any](ctx context.Context, f *Firewall, files []T, do func([]T) error) error {
	for part := range slices.Chunk(files, 2000) {
		if err := f.locked(ctx, func(context.Context) error { return do(part) }); err != nil {
			return err
		}
	}
	return nil
}
