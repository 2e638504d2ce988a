package logtail

import (
	"cmp"
	"maps"
	"os"
	"path/filepath"
	"slices"
)

// seekOrphans looks by inode for logs that were renamed, while they were not
// open, to a name or a subdirectory that the globs do not cover.
func (t *tracker) seekOrphans() {
	// The logs of a glob that was given up would look as if they had been renamed.
	givenUp := slices.ContainsFunc(t.known, func(id digest) bool {
		return !slices.ContainsFunc(t.globs, func(g glob) bool { return g.id == id })
	})
	wanted := map[uint64][]mark{} // by inode
	for i, m := range t.orphans {
		if givenUp {
			t.orphans[i].Ended = true
		} else if !m.Ended && !m.Done {
			wanted[m.Inode] = append(wanted[m.Inode], m)
		}
	}
	if len(wanted) == 0 {
		return
	}
	dirs := map[string]bool{}
	for dir := range t.dirs.byDir {
		dirs[dir] = true
	}
	var successors []*file // the live logs that have no mark
	for _, f := range t.files {
		delete(wanted, f.id.inode)
		if target, err := filepath.EvalSymlinks(f.path); err == nil && target != f.path {
			dirs[filepath.Dir(target)] = true
		}
		if f.stage == live && !f.tracked {
			successors = append(successors, f)
		}
	}
	before := len(t.files)
	for _, dir := range slices.Sorted(maps.Keys(dirs)) {
		t.seekIn(dir, wanted, 1)
	}
	for _, f := range t.files[before:] {
		f.formerly = likelyName(f, successors)
	}
	t.adoptOrphans()
}

// likelyName guesses which log f was before it was renamed, so that it is read
// ahead of that log. A wrong guess changes only the order of lines.
func likelyName(f *file, successors []*file) logName {
	dir := filepath.Dir(f.path)
	var byName, byDir, first logName
	for _, s := range successors {
		name := logName{filepath.Dir(s.path), s.log}
		first = cmp.Or(first, name)
		if name.dir == dir || name.dir == filepath.Dir(dir) {
			if byDir = cmp.Or(byDir, name); s.log == f.log {
				byName = name
			}
		}
	}
	return cmp.Or(byName, byDir, first)
}

func (t *tracker) seekIn(dir string, wanted map[uint64][]mark, depth int) {
	entries, err := os.ReadDir(dir)
	if isExhausted(err) {
		t.fail(live, err)
	}
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if entry.IsDir() && depth > 0 {
			t.seekIn(path, wanted, depth-1)
		}
		info, err := entry.Info()
		if err != nil || !info.Mode().IsRegular() || wanted[idOf(info).inode] == nil {
			continue
		}
		f, err := openFile(path)
		if err != nil {
			if isExhausted(err) {
				t.fail(live, err)
			}
			continue
		}
		// The inode may have gone to a stranger, so only the very same text will do.
		err = f.refresh()
		if err != nil || !slices.ContainsFunc(wanted[f.id.inode], func(m mark) bool { return f.compare(m) == same }) {
			f.close()
			continue
		}
		delete(wanted, f.id.inode)
		f.stage = max(f.stage, rotated)
		t.add(f)
	}
}
