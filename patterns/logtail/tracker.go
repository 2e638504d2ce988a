package logtail

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
)

// A tracker knows a set of logs with all their rotated forms, and how much of
// each has been read. A text that it has no mark for is new, so it needs no clock.
type tracker struct {
	globs     []glob
	fromStart bool
	logger    *slog.Logger
	watcher   *watcher // nil unless following
	health    health

	known   []digest // the globs whose history has been passed over
	files   []*file  // oldest first
	orphans []mark   // marks whose text is in none of files, oldest first
	sought  bool     // the directories have been searched for the orphans

	handed   []byte          // the last position that the caller has
	failures []error         // of the last scan and the reading since
	warned   map[string]bool // failures that have been logged and still last
	buf      []byte
}

func newTracker(source Files, position []byte) (*tracker, error) {
	globs, err := parseGlobs(source.Globs)
	if err != nil {
		return nil, err
	}
	p, err := decodeFilesPosition(position)
	if err != nil {
		return nil, err
	}
	return &tracker{
		globs:     globs,
		fromStart: source.FromStart,
		logger:    orDiscard(source.Logger),
		known:     p.globs,
		orphans:   p.marks,
		handed:    bytes.Clone(position),
		warned:    map[string]bool{},
	}, nil
}

func (t *tracker) close() {
	for _, f := range t.files {
		f.close()
	}
}

func (t *tracker) position() []byte {
	marks := append(make([]mark, 0, len(t.orphans)+len(t.files)), t.orphans...)
	for _, f := range t.files {
		if f.tracked && f.mark.Offset > 0 {
			marks = append(marks, f.lastSeen())
		}
	}
	return filesPosition{globs: t.known, marks: marks}.encode()
}

// catchUp looks at the directories and reads every file to its end.
func (t *tracker) catchUp(ctx context.Context, handle func(Chunk) error) error {
	for {
		if err := t.scan(); err != nil {
			return err
		}
		if err := t.handPosition(handle); err != nil {
			return err
		}
		if !t.health.reported {
			t.reportHealth()
		}
		err := t.read(ctx, t.files, handle)
		if errors.Is(err, errChanged) {
			continue
		}
		if err != nil {
			return err
		}
		if !t.releaseDeleted() {
			return t.handPosition(handle)
		}
	}
}

// handPosition hands over a position that has changed without any lines.
func (t *tracker) handPosition(handle func(Chunk) error) error {
	position := t.position()
	if bytes.Equal(position, t.handed) {
		return nil
	}
	return t.hand(Chunk{Position: position}, handle)
}

func (t *tracker) hand(c Chunk, handle func(Chunk) error) error {
	t.handed = append(t.handed[:0], c.Position...)
	return handle(c)
}

// read reads files to their ends. After errChanged, it takes a scan to go on.
func (t *tracker) read(ctx context.Context, files []*file, handle func(Chunk) error) error {
	if t.buf == nil {
		t.buf = make([]byte, sampleSize+chunkSize)
	}
	for _, f := range files {
		if !f.tracked {
			continue
		}
		if err := t.readFile(ctx, f, handle); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (t *tracker) readFile(ctx context.Context, f *file, handle func(Chunk) error) error {
	if f.archive != nil && (f.mark.Done || f.stalled == f.info.Size()) {
		return nil
	}
	defer f.rest()
	// Stop at today's end, or a fast writer would keep the other files waiting.
	if info, err := f.handle.Stat(); err == nil {
		f.info = info
	}
	for more := true; more; more = f.archive != nil || f.mark.Offset < f.info.Size() {
		if err := ctx.Err(); err != nil {
			return err
		}
		lines, err := f.next(ctx, t.buf)
		if f.misformed != "" && f.misformed != f.warned {
			f.warned = f.misformed
			t.logger.Warn(f.misformed, "path", f.path)
		}
		switch {
		case err == nil:
			if err := t.hand(Chunk{Path: f.path, Lines: lines, Position: t.position()}, handle); err != nil {
				return err
			}
		case errors.Is(err, errTooLong):
			t.logger.Warn(err.Error(), "path", f.path)
		case errors.Is(err, errChanged):
			t.orphan(f)
			return err
		case errors.Is(err, errCaughtUp):
			if f.archive != nil {
				f.mark, f.stalled = f.doneMark(), f.info.Size()
			}
			return nil
		case ctx.Err() == nil:
			f.stalled = f.info.Size()
			t.fail(f.stage, fmt.Errorf("reading %s: %w", f.path, err))
			return nil
		}
	}
	return nil
}

// orphan takes the mark from a file that has lost its text.
func (t *tracker) orphan(f *file) {
	if f.tracked && f.mark.Offset > 0 {
		f.mark.Ended = true
		t.orphans = append(t.orphans, f.lastSeen())
	}
	f.tracked, f.mark = false, mark{}
}

// releaseDeleted closes the files that the scan found deleted, now that they
// have been read, and reports whether there were any.
func (t *tracker) releaseDeleted() bool {
	return t.release(func(f *file) bool {
		if f.listed || !f.deleted {
			return false
		}
		if f.mark.Offset > sampleSize {
			f.mark = f.doneMark()
		}
		t.orphan(f)
		return true
	})
}

// release closes the files that gone selects, and reports whether there were any.
func (t *tracker) release(gone func(*file) bool) bool {
	before := len(t.files)
	t.files = slices.DeleteFunc(t.files, func(f *file) bool {
		if !gone(f) {
			return false
		}
		t.watcher.forget(f)
		f.close()
		return true
	})
	return len(t.files) < before
}

// fail logs a failure, once while it lasts. Only that of a live log is an
// error, since an old archive that cannot be read must not stop every scan.
func (t *tracker) fail(s stage, err error) {
	if _, again := t.warned[err.Error()]; !again {
		t.logger.Warn("cannot read a log", "error", err)
	}
	if s == live && !t.warned[err.Error()] {
		t.failures = append(t.failures, err)
	}
	t.warned[err.Error()] = true
}

// reportHealth reports the failures, and the live logs whose text is of no use.
func (t *tracker) reportHealth() {
	problems := slices.Clone(t.failures)
	for _, f := range t.files {
		if f.stage != live {
			continue
		}
		if cause := misformed(f.head); cause != "" {
			problems = append(problems, fmt.Errorf("reading %s: %s", f.path, cause))
		}
	}
	t.health.report(errors.Join(problems...))
}

// clearFailures starts a new round, and forgets failures that the last did not repeat.
func (t *tracker) clearFailures() {
	t.failures = nil
	for text, repeated := range t.warned {
		if t.warned[text] = false; !repeated {
			delete(t.warned, text)
		}
	}
}
