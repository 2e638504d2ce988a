//go:build !linux

package logtail

import (
	"context"
	"log/slog"
	"time"

	"github.com/nftward/nftward/internal/backoff"
)

// A watcher only waits for the next poll, on a system without inotify.
type watcher struct{}

func newWatcher(*slog.Logger) *watcher { return nil }

func (*watcher) close()           {}
func (*watcher) complete() bool   { return false }
func (*watcher) watchDirs([]glob) {}
func (*watcher) watchFile(*file)  {}
func (*watcher) forget(*file)     {}

func (*watcher) changes(ctx context.Context, wait bool, deadline time.Time, _ []glob) changes {
	if wait {
		backoff.Sleep(ctx, time.Until(deadline))
	}
	return changes{}
}
