package logtail

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
)

// verify takes the marks from files that no longer hold their text.
func (t *tracker) verify() {
	deleted := map[string][]*file{} // by path
	for _, f := range t.files {
		switch {
		case !f.tracked:
		case f.mark.Offset == 0:
			f.tracked = !f.listed // decided anew, since it may have become a copy
		case f.handle == nil: // unchanged
		case f.archive == nil && f.truncated():
			t.orphan(f)
		case f.deleted && !f.listed:
			deleted[f.path] = append(deleted[f.path], f)
		}
	}
	for _, f := range t.files {
		if f.stage == live && f.mark.Offset == 0 && deleted[f.path] != nil {
			t.inspect(f, func() { f.inherit(deleted[f.path]) })
		}
	}
}

// inherit gives a live log the mark of a deleted file with the same text, which
// is what an editor leaves when it saves.
func (f *file) inherit(deleted []*file) {
	for _, old := range deleted {
		if old.tracked && f.compare(old.mark) == same {
			f.track(old.mark)
			old.untrack()
			return
		}
	}
}

// adoptOrphans gives each mark without a file to the file that has its text,
// taking the surest matches first.
func (t *tracker) adoptOrphans() {
	t.adopt(sameInode, func(f *file, m *mark) bool { return !m.Ended && f.compare(*m) == same })
	if len(t.orphans) == 0 {
		return
	}
	// A mark whose inode is still there, with other text, has been truncated or deleted.
	present := make(map[uint64]bool, len(t.files))
	for _, f := range t.files {
		present[f.id.inode] = t.decidable(f)
	}
	for i, m := range t.orphans {
		t.orphans[i].Ended = m.Ended || present[m.Inode]
	}
	t.adopt(anyInode, func(f *file, m *mark) bool {
		return (f.stage != live || !m.Ended && !m.Done) && f.compare(*m) == same
	})
	// Lines written between a copy and the truncation were read, but are not in the copy.
	// Only a live log is copied so: another generation may just begin with the same line.
	t.adopt(anyInode, func(f *file, m *mark) bool {
		if f.stage == live || m.Rotated && f.archive == nil || f.compare(*m) != shorter {
			return false
		}
		m.Done = m.Done || f.archive == nil
		return true
	})
}

// decidable reports whether this scan knows enough to give f a mark. While
// descriptors are out, a rotated file may be the copy of a log that could not be opened.
func (t *tracker) decidable(f *file) bool {
	return f.head != nil && (f.stage == live || !t.round.exhausted)
}

// A textKey narrows down the marks that can belong to a file.
type textKey struct {
	first digest
	inode uint64
}

func sameInode(first digest, inode uint64) textKey { return textKey{first, inode} }
func anyInode(first digest, _ uint64) textKey      { return textKey{first: first} }

// adopt gives each untracked file the newest orphan that has its key and fits it.
func (t *tracker) adopt(key func(digest, uint64) textKey, fits func(*file, *mark) bool) {
	var byKey map[textKey][]int // places in t.orphans
	taken := map[int]bool{}
	for _, f := range t.files {
		if f.tracked || !f.hasLine() || !t.decidable(f) {
			continue
		}
		if byKey == nil {
			byKey = map[textKey][]int{}
			for i, m := range t.orphans {
				k := key(m.First, m.Inode)
				byKey[k] = append(byKey[k], i)
			}
		}
		places := byKey[key(firstLine(f.head), f.id.inode)]
		if len(places) == 0 {
			continue
		}
		t.inspect(f, func() {
			for _, i := range slices.Backward(places) {
				if !taken[i] && fits(f, &t.orphans[i]) {
					taken[i] = true
					t.resume(f, t.orphans[i])
					return
				}
			}
		})
	}
	left := t.orphans[:0]
	for i, m := range t.orphans {
		if !taken[i] {
			left = append(left, m)
		}
	}
	t.orphans = left
}

func (t *tracker) resume(f *file, m mark) {
	f.track(m)
	if m.Done && f.archive == nil {
		if err := f.skipToEnd(); err != nil {
			t.fail(f.stage, fmt.Errorf("reading %s: %w", f.path, err))
		}
	}
}

// startNew tracks the files with text that has not been seen before. Under a
// glob that is new too, that text is history.
func (t *tracker) startNew() (err error) {
	if len(t.known) == 0 && len(t.round.failures) > 0 {
		// Going on would take the log's history for new once it can be read.
		return errors.Join(t.round.failures...)
	}
	var originals originals
	for _, f := range t.files {
		if f.tracked || !f.listed || !t.decidable(f) || f.stage != live && (!f.hasLine() || originals.hasCopy(t.files, f)) {
			continue
		}
		if f.origin.known || f.origin.named && t.fromStart {
			f.track(mark{})
			continue
		}
		t.inspect(f, func() { err = f.skipToEnd() })
		if err != nil {
			return fmt.Errorf("reading %s: %w", f.path, err)
		}
	}
	if len(t.known) == 0 && t.round.exhausted {
		return errors.Join(t.round.failures...)
	}
	return nil
}

// updateKnown notes the globs whose history has been passed over. That of a new
// glob has not, if this scan may have missed some of its files.
func (t *tracker) updateKnown(failed map[digest]bool) {
	var known []digest
	for _, g := range t.globs {
		missed := failed[g.id] || t.round.exhausted || t.round.moved
		if !missed || slices.Contains(t.known, g.id) {
			known = append(known, g.id)
		}
	}
	// The search needs the old list, to tell whether a glob was given up.
	if t.sought {
		t.known = known
	}
}

// originals finds files by the name of their log and their first line.
type originals map[originalKey][]*file

type originalKey struct {
	log   string
	first digest
}

// hasCopy reports whether f, so far, repeats a tracked form of the same log. It
// gets that file's mark when the copying or compressing is over.
func (o *originals) hasCopy(files []*file, f *file) bool {
	if *o == nil {
		*o = originals{}
		for _, other := range files {
			k := originalKey{other.log, firstLine(other.head)}
			(*o)[k] = append((*o)[k], other)
		}
	}
	return slices.ContainsFunc((*o)[originalKey{f.log, firstLine(f.head)}], func(original *file) bool {
		return original.tracked && bytes.HasPrefix(original.head, f.head)
	})
}

// trimOrphans forgets the oldest marks without a file. The newest stay, since
// a scan can miss a file that is being renamed. All stay while files may be out
// of sight, as when a file system is not mounted yet.
func (t *tracker) trimOrphans() {
	const spare = 16
	if len(t.files) == 0 || t.round.exhausted || t.round.unlisted || t.round.moved {
		return
	}
	if extra := len(t.orphans) - len(t.files) - spare; extra > 0 {
		t.orphans = slices.Delete(t.orphans, 0, extra)
	}
}
