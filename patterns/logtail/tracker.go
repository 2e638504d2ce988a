package logtail

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"

	"github.com/nftward/nftward/patterns/envelope"
)

// A tracker knows a set of logs with all their rotated forms, and how much of
// each has been read. A file whose first bytes match no saved position is read
// from its start, so nothing depends on the files' dates.
type tracker struct {
	globs     []glob
	fromStart bool
	logger    *slog.Logger
	watcher   *watcher // nil unless following
	dirs      listings
	turns     turns

	known   []digest // the globs whose history has been passed over
	files   []*file  // oldest first
	orphans []mark   // marks whose text is in none of files, oldest first
	sought  bool     // the directories have been searched for the orphans
	encoder encoder
	handed  []byte // the last position that the caller has

	health        health
	round         round
	logged        map[string]bool // the failures of the round before
	warnedOfLimit bool
}

// buffers are shared, since a process may follow hundreds of sources that are mostly idle.
var buffers = sync.Pool{New: func() any { return new([sampleSize + chunkSize]byte) }}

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
		dirs:      listings{byDir: map[string]*listing{}, byGlob: map[digest][]string{}},
	}, nil
}

func (t *tracker) close() {
	for _, f := range t.files {
		f.close()
	}
}

func (t *tracker) position() []byte {
	t.encoder.reset()
	for _, m := range t.orphans {
		t.encoder.add(m)
	}
	for _, f := range t.files {
		f.slot = t.encoder.add(f.lastSeen())
	}
	return t.encoder.position(t.known)
}

// positionAfter is position, when only the mark of f has changed since the last.
func (t *tracker) positionAfter(f *file) []byte {
	t.encoder.set(f.slot, f.lastSeen())
	return t.encoder.position(t.known)
}

// catchUp looks at the directories, and reads the files one after another.
func (t *tracker) catchUp(ctx context.Context, handle func(Chunk) error) error {
	for {
		if err := t.scan(); err != nil {
			return err
		}
		if err := t.handPosition(handle); err != nil {
			return err
		}
		err := t.readInOrder(ctx, handle)
		if errors.Is(err, errChanged) {
			continue
		}
		if err != nil {
			return err
		}
		if !t.releaseUnwanted() {
			return nil
		}
	}
}

func (t *tracker) readInOrder(ctx context.Context, handle func(Chunk) error) error {
	for _, f := range t.files {
		for f.pending && ctx.Err() == nil {
			if err := t.readChunk(ctx, f, handle); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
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

// readChunk hands over the next lines of f, if there are any. After errChanged,
// it takes a scan to go on.
func (t *tracker) readChunk(ctx context.Context, f *file, handle func(Chunk) error) error {
	buf := buffers.Get().(*[sampleSize + chunkSize]byte)
	defer buffers.Put(buf)
	before := f.mark
	lines, err := t.nextLines(ctx, f, buf[:])
	if !f.pending {
		f.rest()
		t.putAway(f)
	}
	switch {
	case err != nil:
		return err
	case lines != nil:
		name := f.logName()
		return t.hand(Chunk{
			Path: f.path, Lines: lines, Position: t.positionAfter(f),
			Log: filepath.Join(name.dir, name.name), Format: envelope.Detect(f.head),
		}, handle)
	case f.mark != before:
		return t.hand(Chunk{Position: t.positionAfter(f)}, handle)
	}
	return nil
}

// nextLines moves f past its next lines, and notes whether it has more. It deals
// with every error but errChanged and that of ctx.
func (t *tracker) nextLines(ctx context.Context, f *file, buf []byte) ([]byte, error) {
	misformed := f.misformed
	lines, err := f.next(ctx, buf)
	if f.misformed != misformed {
		t.reportHealth()
	}
	if f.misformed != "" && f.misformed != f.warned {
		f.warned = f.misformed
		t.logger.Warn(f.misformed, "path", f.path)
	}
	// Stop at the size last seen, or a fast writer would keep Read from returning.
	f.pending = f.archive != nil || f.mark.Offset < f.info.Size()
	f.readErr = nil
	switch {
	case err == nil:
		if f.stage == rotated {
			f.keepAfter(f.info.ModTime())
		}
		return lines, nil
	case errors.Is(err, errTooLong):
		t.logger.Warn(err.Error(), "path", f.path)
	case errors.Is(err, errMoved):
		return nil, errChanged
	case errors.Is(err, errChanged):
		t.orphan(f)
		return nil, err
	case errors.Is(err, errCaughtUp):
		f.pending, f.stalled = false, f.info.Size()
		if f.archive != nil {
			f.mark = f.doneMark()
		}
	case ctx.Err() != nil:
		return nil, ctx.Err()
	default:
		f.pending, f.readErr = false, fmt.Errorf("reading %s: %w", f.path, err)
		if f.archive != nil && !isExhausted(err) {
			f.stalled = f.info.Size()
		}
		t.fail(f.stage, f.readErr)
		t.reportHealth()
	}
	return nil, nil
}

// orphan takes the mark from a file that has lost its text.
func (t *tracker) orphan(f *file) {
	if f.tracked && f.mark.Offset > 0 {
		f.mark.Ended = true
		t.orphans = append(t.orphans, f.lastSeen())
	}
	f.untrack()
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
		f.pending = false
		return true
	})
	return len(t.files) < before
}
