package logtail

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"time"
)

// Files is a [Source] of log files. It follows them through renaming,
// copy-truncation, compression, deletion and late creation, also when that
// happened while nothing was reading. It recognises a text by its content, so
// no line counts twice because its file has a new name or inode.
//
// Rotation by copy and truncation destroys the lines written between those two
// steps. They are lost unless Follow read them in that moment.
type Files struct {
	// Globs are paths, which may hold the shell's *, ? and [a-z]. The rotated
	// forms of a log, such as auth.log.1 and auth.log-20260131.gz, need not match.
	Globs []string
	// FromStart makes a first start read what the matching files already hold,
	// instead of beginning at their ends. The same goes for a glob that is
	// added later. A file that appears later is always read from its start.
	FromStart bool
	// Poll is how often Follow looks for changes that the kernel did not report,
	// as on a network file system. Zero means 2 s, or 250 ms without inotify.
	Poll time.Duration
	// Logger hears of unreadable files and skipped lines. Nil discards.
	Logger *slog.Logger
	// OnHealth, if not nil, is told by Follow what keeps lines from being read
	// now, such as an unreadable log or directory, or a log in UTF-16.
	// It is called on Follow's goroutine: once when Follow is up, and then at each
	// change. Nil means that all is well.
	OnHealth func(error)
}

// Follow hands over lines as they are written, until ctx ends. A log that
// cannot be read is an error on a first start; later it is logged and retried.
//
// The logs take turns, a chunk at a time, so the backlog of one does not hold up
// another. A log's rotated forms come before it.
func (s Files) Follow(ctx context.Context, position []byte, handle func(Chunk) error) error {
	t, err := newTracker(s, position)
	if err != nil {
		return err
	}
	defer t.close()
	t.health.notify = s.OnHealth
	t.watcher = newWatcher(t.logger)
	defer t.watcher.close()
	return unlessEnded(ctx, t.follow(ctx, s.Poll, handle))
}

// Read hands over the lines that are there now. If a log cannot be read, it
// reads the others and then returns the error. A log that is absent is no error.
func (s Files) Read(ctx context.Context, position []byte, handle func(Chunk) error) error {
	t, err := newTracker(s, position)
	if err != nil {
		return err
	}
	defer t.close()
	if err := t.catchUp(ctx, handle); err != nil {
		return err
	}
	return errors.Join(t.round.failures...)
}

// Behind measures what is unread at a position, without reading it. If a log
// cannot be read, it returns the backlog of the others with the error.
func (s Files) Behind(ctx context.Context, position []byte) (Backlog, error) {
	var backlog Backlog
	t, err := newTracker(s, position)
	if err != nil {
		return backlog, err
	}
	defer t.close()
	if err := cmp.Or(ctx.Err(), t.scan()); err != nil {
		return backlog, err
	}
	for _, f := range t.files {
		if f.stage == live {
			backlog.Paths = append(backlog.Paths, f.path)
		}
		backlog.Bytes += f.unread()
	}
	return backlog, errors.Join(t.round.failures...)
}

func (f *file) unread() int64 {
	switch {
	case !f.tracked:
		return 0
	case f.archive == nil:
		return max(0, f.info.Size()-f.mark.Offset)
	case f.mark == f.doneMark():
		return 0
	}
	return f.info.Size()
}
