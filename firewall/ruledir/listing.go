package ruledir

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/nftward/nftward/firewall"
)

// A file is a directory entry, with what stat says about it. Links are followed.
type file struct {
	dir, name string
	status
	err     error  // from stat; the status is then zero
	content string // if it has been read ahead
}

type status struct {
	size, inode  uint64
	mtime, ctime int64 // in nanoseconds
	kind         fileKind
}

type fileKind uint8

const (
	special fileKind = iota // a device, pipe or socket
	plainFile
	directory
)

func (f file) path() string { return f.dir + string(filepath.Separator) + f.name }

// listDir returns a directory's files in order of name, without subdirectories
// and dot files. A missing directory has none.
func listDir(path string) ([]file, error) {
	path = filepath.Clean(path)
	dir, err := os.Open(path)
	if vanished(path, err) {
		return nil, nil
	} else if err != nil {
		return nil, unreadable(path, err)
	}
	defer dir.Close()
	names, err := dir.Readdirnames(-1)
	if err != nil {
		return nil, unreadable(path, err)
	}
	slices.Sort(names)
	files := make([]file, 0, len(names))
	for _, name := range names {
		if name[0] != '.' {
			files = append(files, file{dir: path, name: name})
		}
	}
	inParts(files, func(part []file) {
		for i := range part {
			part[i].status, part[i].err = statIn(dir, part[i].name)
		}
	})
	return slices.DeleteFunc(files, func(f file) bool { return f.kind == directory || f.err != nil && vanished(f.path(), f.err) }), nil
}

// WithBlacklist returns a Dir that takes these for the only files in blacklist.d, and so need not
// list a million. Use it as [Dir.ReadFor] is used, and never load from it. Nil returns d.
func (d *Dir) WithBlacklist(names []string) *Dir {
	if names == nil {
		return d
	}
	narrow := *d
	narrow.blacklist = slices.Compact(slices.Sorted(slices.Values(append(slices.Clone(disablers), names...))))
	return &narrow
}

// listPath lists one of a section's directories.
func (d *Dir) listPath(s firewall.Section, path string) (files []file, _ error) {
	if s != firewall.Blacklist || d.blacklist == nil {
		return listDir(path)
	}
	for _, name := range d.blacklist {
		if f := statFile(filepath.Join(path, filepath.Base(name))); f.kind != directory && !vanished(f.path(), f.err) {
			files = append(files, f)
		}
	}
	return files, nil
}

// inParts spreads the system calls for many files over the cores.
func inParts(files []file, do func([]file)) {
	var parts sync.WaitGroup
	for part := range slices.Chunk(files, max(1024, len(files)/runtime.GOMAXPROCS(0)+1)) {
		parts.Go(func() { do(part) })
	}
	parts.Wait()
}

// statFile returns the one file at path.
func statFile(path string) file {
	f := file{dir: filepath.Dir(path), name: filepath.Base(path)}
	f.status, f.err = statIn(nil, path)
	return f
}

// vanished reports whether err means that nothing is at path, not even a
// dangling link.
func vanished(path string, err error) bool {
	if !errors.Is(err, fs.ErrNotExist) {
		return false
	}
	info, err := os.Lstat(path)
	return err != nil || info.Mode()&fs.ModeSymlink == 0
}

var leftover = regexp.MustCompile(`(?i)~$|^#.*#$|\.(bak|backup|old|orig|save|sw[op]|tmp|new|rej|disabled|off|dist|example|sample|` +
	`dpkg-\w+|ucf-\w+|rpm\w+|pac(new|save))([-._]?[0-9][-._0-9]*)?$`)

// isLeftover reports whether an editor, a package manager or someone who wanted
// the file out of the way gave it this name.
func isLeftover(name string) bool { return leftover.MatchString(name) }

// ignore notes a file that has no effect, unless it is plainly documentation.
func (r *reader) ignore(f file, why, remedy string) {
	if !strings.HasPrefix(strings.ToUpper(f.name), "README") {
		r.note(Problem{File: f.path(), Cause: "ignored, because " + why, Remedy: remedy})
	}
}

func (r *reader) ignoreLeftover(f file) {
	r.ignore(f, "its name marks it as a backup or as switched off", "delete it, or rename it to use it")
}
