package logtail

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
)

// scan finds the files that there are now, and decides where each is read from.
func (t *tracker) scan() error {
	const attempts = 5 // at a look that no rotation disturbs
	for range attempts {
		if err := t.identify(); err != nil {
			return err
		}
		if !t.round.moved {
			break
		}
	}
	slices.SortStableFunc(t.files, olderFirst)
	for _, f := range t.files {
		f.pending = f.hasUnread()
		if f.pending && f.readErr != nil {
			t.fail(f.stage, f.readErr) // until a read succeeds
		}
	}
	t.turns.regroup(t.files)
	t.reviewDescriptors()
	return nil
}

// identify gives each file the mark that belongs to its text.
func (t *tracker) identify() error {
	t.beginRound()
	t.watcher.watchDirs(t.globs)
	failedGlobs := t.list()
	t.refresh()
	t.verify()
	t.adoptOrphans()
	if !t.sought && !t.round.exhausted {
		t.seekOrphans()
		t.sought = !t.round.exhausted
	}
	if err := t.startNew(); err != nil {
		return err
	}
	t.updateKnown(failedGlobs)
	t.release(func(f *file) bool { return !f.listed && !f.tracked && !f.deleted })
	t.trimOrphans()
	return nil
}

// olderFirst puts a log's rotated forms before it, in the order of their writing.
func olderFirst(a, b *file) int {
	switch {
	case a.stage == live && b.stage == live:
		return cmp.Compare(a.path, b.path)
	case a.stage == live || b.stage == live:
		return cmp.Compare(b.stage, a.stage)
	}
	return cmp.Or(a.info.ModTime().Compare(b.info.ModTime()), cmp.Compare(b.path, a.path))
}

// An origin says which globs lead to a file.
type origin struct {
	known bool // one that an earlier scan had too
	named bool // a new one that matches its present name
}

// list finds every file that the globs cover. It returns the globs that led to
// nothing because a directory could not be listed.
func (t *tracker) list() (failed map[digest]bool) {
	byID := make(map[fileID]*file, len(t.files))
	for _, f := range t.files {
		byID[f.id] = f
		f.listed, f.origin = false, origin{}
	}
	t.dirs.begin()
	failed = map[digest]bool{}
	for _, g := range t.globs {
		known := slices.Contains(t.known, g.id)
		paths, complete := t.paths(g)
		if !complete {
			failed[g.id], t.round.unlisted = len(paths) == 0, true
		}
		for _, path := range paths {
			f := t.find(g, path, byID)
			if f == nil {
				continue
			}
			// Of several names for one file, the live one counts.
			if !f.listed || f.stage != live {
				f.rename(path)
			}
			f.listed, f.formerly = true, logName{}
			f.origin.known = f.origin.known || known
			f.origin.named = f.origin.named || !known && g.names(filepath.Base(path))
			if f.head == nil {
				t.putAway(f)
			}
		}
	}
	t.release(func(f *file) bool {
		switch {
		case f.listed:
			return false
		case f.handle != nil:
			f.setStage(max(f.stage, rotated))
			return false
		case f.stage == live:
			t.detach(f)
			t.sought = t.sought && byID[f.id] != f // it may have a name that no glob covers
		default:
			t.orphan(f)
		}
		return true
	})
	return failed
}

// detach takes the mark from a closed file that may have changed. The mark then
// finds its text as it does after a restart.
func (t *tracker) detach(f *file) {
	if f.tracked && f.mark.Offset > 0 {
		t.orphans = append(t.orphans, f.lastSeen())
	}
	f.untrack()
	t.watcher.forget(f)
}

// paths returns the paths that g covers. For a directory that cannot be listed
// they are those from before, so that its logs do not seem to have gone.
func (t *tracker) paths(g glob) (all []string, complete bool) {
	dirs, err := t.dirs.of(g)
	if complete = err == nil; !complete {
		t.fail(live, err)
	}
	for _, dir := range dirs {
		paths, err := t.dirs.paths(g, dir)
		all = append(all, paths...)
		if err == nil {
			continue
		}
		// Such a directory may still let a known name be opened.
		path := filepath.Join(dir, g.name)
		_, statErr := os.Stat(path)
		if statErr == nil {
			all = append(all, path)
		}
		if statErr != nil || isExhausted(err) {
			t.fail(live, err)
			complete = false
		}
	}
	return all, complete
}

func isAbsent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}

// find returns the file at path, from byID if it is there, or nil.
func (t *tracker) find(g glob, path string, byID map[fileID]*file) *file {
	info, err := os.Stat(path)
	if err == nil && !info.Mode().IsRegular() {
		// A wide glob meets directories and sockets, which is no reason to stop.
		t.fail(rotated, notRegular(path))
		if filepath.Base(path) == g.name {
			t.round.alerts = append(t.round.alerts, notRegular(path))
		}
		return nil
	}
	var f *file
	if err == nil {
		if f = t.recognise(info, byID); f != nil {
			return f
		}
		f, err = openFile(path)
	}
	if isAbsent(err) {
		return nil
	}
	if err != nil {
		t.failToOpen(path, err)
		return nil
	}
	if twin := t.recognise(f.info, byID); twin != nil { // renamed to path after the Stat
		f.close()
		return twin
	}
	byID[f.id] = f
	t.add(f)
	return f
}

// recognise returns the file of byID that info describes, or nil. A closed file
// counts only if it is unchanged, since its inode may have gone to another.
func (t *tracker) recognise(info fs.FileInfo, byID map[fileID]*file) *file {
	f := byID[idOf(info)]
	if f == nil || f.handle != nil || f.listed || f.settled && sameState(f.info, info) {
		return f
	}
	t.detach(f)
	delete(byID, f.id)
	return nil
}

func (t *tracker) add(f *file) {
	t.files = append(t.files, f)
	t.watcher.watchFile(f)
}

// refresh reads the start of every file that is open or new, and leaves them
// sorted by stage. It reads copies before their originals, so that it never sees
// more in a copy.
func (t *tracker) refresh() {
	slices.SortStableFunc(t.files, func(a, b *file) int { return cmp.Compare(a.stage, b.stage) })
	for _, f := range slices.Backward(t.files) {
		if f.handle == nil && f.head != nil {
			continue
		}
		err := t.open(f)
		if err != nil {
			t.setAside(f)
			continue
		}
		wasNew := f.head == nil
		// An archive that is still being written ends early, and that is no fault.
		if err = f.refresh(); err != nil && (f.archive == nil || !isUnfinished(err)) {
			t.fail(f.stage, fmt.Errorf("reading %s: %w", f.path, err))
		}
		if wasNew {
			t.putAway(f)
		}
		if isExhausted(err) && !f.tracked {
			t.setAside(f)
		}
	}
}
