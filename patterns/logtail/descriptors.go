package logtail

import (
	"errors"
	"strings"
	"syscall"
	"time"
)

const (
	// writerGrace is how long a rotated file stays open after its rotation or its
	// last line, in case it is written to and then deleted or moved away.
	writerGrace = time.Minute
	// movedGrace is the same for a file that no glob covers. It is longer, since
	// that file cannot be found again.
	movedGrace = time.Hour
)

// isExhausted reports whether err means that descriptors have run out.
func isExhausted(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

// open makes sure that f has a descriptor, until putAway.
func (t *tracker) open(f *file) error {
	err := f.reopen()
	switch {
	case errors.Is(err, errMoved):
		t.round.moved = true
	case err != nil:
		t.fail(f.stage, err)
	}
	return err
}

// inspect runs look with f open. If f cannot be opened and has no mark, this
// scan decides nothing about it.
func (t *tracker) inspect(f *file, look func()) {
	if err := t.open(f); err != nil {
		if !f.tracked {
			t.setAside(f)
		}
		return
	}
	look()
	t.putAway(f)
}

// setAside leaves an untracked file to the next scan, which finds it anew.
func (t *tracker) setAside(f *file) {
	f.listed, f.head = false, nil
	t.round.unopened[f.path] = true
}

// putAway closes f, unless it is likely to be read again.
func (t *tracker) putAway(f *file) {
	switch {
	case f.handle == nil, !f.listed, f.archive != nil && f.archive.stream != nil:
	case !f.wantsDescriptor():
		f.close()
	case f.nearLimit:
		// The rest of the process needs descriptors too, or the lines lead to nothing.
		f.close()
		if !t.warnedOfLimit {
			t.warnedOfLimit = true
			t.logger.Warn("opening some logs only to read them, since file descriptors are scarce; raise LimitNOFILE or ulimit -n")
		}
	}
}

// wantsDescriptor reports whether closing f could lose lines, were it then deleted.
func (f *file) wantsDescriptor() bool {
	return f.isCurrent() || f.stage == rotated && (f.pending || time.Now().Before(f.keepUntil))
}

// isCurrent reports whether f is the form of its log that gets written: the live
// one, or else the newest, unless that is compressed.
func (f *file) isCurrent() bool {
	return f.stage == live || f.stage == rotated && f.series != nil && f.series.newest() == f
}

// reviewDescriptors opens the files that want a descriptor, and closes the others.
func (t *tracker) reviewDescriptors() {
	for _, f := range t.files {
		if f.archive != nil && !f.tracked && time.Since(f.info.ModTime()) < writerGrace {
			f.holdOriginal()
		}
	}
	for _, f := range t.files {
		if f.wantsDescriptor() {
			_ = f.reopen() // reading reports a failure, if there is anything to read
		}
		t.putAway(f)
	}
}

// holdOriginal keeps the file open that f is being compressed from. Its deletion
// then shows that all of it was read, which saves unpacking f to find the mark.
func (f *file) holdOriginal() {
	for _, original := range f.series.files {
		if original.archive == nil && strings.HasPrefix(f.path, original.path) {
			original.keepUntil = time.Now().Add(writerGrace)
		}
	}
}

// releaseUnwanted lets go of the finished files that are deleted, or that were
// moved away long ago and have a successor. It reports whether there were any.
func (t *tracker) releaseUnwanted() bool {
	return t.release(func(f *file) bool {
		newest := f.series.newest()
		superseded := newest.stage == live && newest.mark.Offset > 0 &&
			time.Since(f.keepUntil) > movedGrace && time.Since(f.info.ModTime()) > movedGrace
		// A file at the same path that could not be opened may be the same text, saved by an editor.
		if f.listed || f.pending && f.readErr == nil || !f.deleted && !superseded || t.round.unopened[f.path] {
			return false
		}
		if f.deleted && f.mark.Offset > sampleSize {
			f.mark = f.doneMark()
		}
		t.orphan(f)
		return true
	})
}
