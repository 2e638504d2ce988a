package logtail

import (
	"cmp"
	"context"
	"errors"
	"time"
)

// filesPerChunk is about how many files a scan checks in the time that it takes
// to deal with one chunk.
const filesPerChunk = 64

// follow scans and reads until ctx ends or something fails.
func (t *tracker) follow(ctx context.Context, poll time.Duration, handle func(Chunk) error) error {
	for ctx.Err() == nil {
		if err := t.scan(); err != nil {
			return err
		}
		if t.releaseUnwanted() {
			continue
		}
		if err := t.handPosition(handle); err != nil {
			return err
		}
		t.reportHealth()
		interval := 250 * time.Millisecond
		if t.watcher.complete() {
			interval = 2 * time.Second
		}
		err := t.readInTurns(ctx, time.Now().Add(cmp.Or(max(poll, 0), interval)), handle)
		if err != nil && !errors.Is(err, errChanged) {
			return err
		}
	}
	return ctx.Err()
}

// readInTurns reads what is pending and what gets written, and returns when it
// is time for a scan. It listens to the watcher between chunks, so that no
// backlog hides a new line or file.
func (t *tracker) readInTurns(ctx context.Context, deadline time.Time, handle func(Chunk) error) error {
	scanDue := false
	// Files that keep coming and going must leave time to read a backlog.
	chunksBeforeScan := len(t.files) / filesPerChunk
	for ctx.Err() == nil {
		if f, s := t.turns.take(); f != nil {
			if err := t.readChunk(ctx, f, handle); err != nil {
				return err
			}
			t.turns.add(s)
			scanDue = scanDue || f.deleted && !f.listed && !f.pending
			chunksBeforeScan--
		}
		idle := t.turns.idle()
		if idle && scanDue {
			break
		}
		seen := t.watcher.changes(ctx, idle, deadline, t.globs)
		if seen.names {
			t.dirs.distrust()
		}
		scanDue = scanDue || seen.names || !time.Now().Before(deadline)
		if scanDue && (idle || chunksBeforeScan <= 0) {
			break
		}
		for _, f := range seen.written {
			f.written()
			t.turns.add(f.series)
		}
	}
	return nil
}

// changes is what a watcher has seen.
type changes struct {
	written []*file // tracked files
	names   bool    // files have come, gone or moved, or events were lost
}
