package logtail

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// listingLife bounds the use of a listing, for file systems that do not date
// their directories' changes.
const listingLife = 30 * time.Second

// isSettled reports whether the next change to a file will show in its time of
// modification. File systems keep that time in steps of up to 2 s.
func isSettled(info fs.FileInfo) bool { return time.Since(info.ModTime()).Abs() > 2*time.Second }

// A listing is what a directory held when it was last read.
type listing struct {
	names   []string
	covered map[digest][]string // the paths, for each glob that has asked
	info    fs.FileInfo
	expires time.Time
	scan    int   // the last scan that asked for it
	err     error // of that scan; names is then from an earlier one
}

// listings saves reading directories that have not changed, and remembers what
// was in those that cannot be read now.
type listings struct {
	byDir  map[string]*listing
	byGlob map[digest][]string // the directories that each glob last led to
	scan   int
}

// begin starts a scan, and forgets the directories that the last did not ask for.
func (c *listings) begin() {
	for dir, l := range c.byDir {
		if l.scan != c.scan {
			delete(c.byDir, dir)
		}
	}
	c.scan++
}

func (c *listings) distrust() {
	for _, l := range c.byDir {
		l.expires = time.Time{}
	}
}

// of returns the directories of g. If descriptors have run out, they are the
// ones from before.
func (c *listings) of(g glob) ([]string, error) {
	dirs, err := expand(g.dir)
	if err == nil {
		c.byGlob[g.id] = dirs
	}
	return c.byGlob[g.id], err
}

// paths returns what g covers in dir. With an error, that is what it covered before.
func (c *listings) paths(g glob, dir string) ([]string, error) {
	l := c.byDir[dir]
	if l == nil {
		l = &listing{covered: map[digest][]string{}}
		c.byDir[dir] = l
	}
	if l.scan != c.scan {
		l.scan, l.err = c.scan, l.update(dir)
	}
	paths, ok := l.covered[g.id]
	if !ok {
		for _, name := range l.names {
			if g.covers(name) {
				paths = append(paths, filepath.Join(dir, name))
			}
		}
		slices.Sort(paths)
		l.covered[g.id] = paths
	}
	return paths, l.err
}

func (l *listing) update(dir string) error {
	info, err := os.Stat(dir)
	if err == nil && time.Now().Before(l.expires) && os.SameFile(info, l.info) && info.ModTime().Equal(l.info.ModTime()) {
		return nil
	}
	l.expires = time.Time{}
	var names []string
	if err == nil && info.IsDir() {
		settled := isSettled(info)
		if names, err = readNames(dir); err == nil && settled {
			l.info, l.expires = info, time.Now().Add(listingLife)
		}
	}
	if err != nil && !isAbsent(err) {
		return err
	}
	l.names = names
	clear(l.covered)
	return nil
}

func readNames(dir string) ([]string, error) {
	d, err := os.OpenFile(dir, openFlags, 0)
	if err != nil {
		return nil, err
	}
	defer d.Close()
	return d.Readdirnames(0)
}

// expand is [filepath.Glob], except that it fails when descriptors have run
// out, and that the last parts of a result need not exist if they are literal.
func expand(pattern string) ([]string, error) {
	if !hasWildcard(pattern) {
		return []string{pattern}, nil
	}
	parents, err := expand(filepath.Dir(pattern))
	base := filepath.Base(pattern)
	var found []string
	for _, parent := range parents {
		if !hasWildcard(base) {
			found = append(found, filepath.Join(parent, base))
			continue
		}
		if info, err := os.Stat(parent); err != nil || !info.IsDir() {
			continue
		}
		names, err := readNames(parent)
		if isExhausted(err) {
			return nil, err
		}
		for _, name := range names {
			if ok, _ := filepath.Match(base, name); ok {
				found = append(found, filepath.Join(parent, name))
			}
		}
	}
	slices.Sort(found)
	return found, err
}
