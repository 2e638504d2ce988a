package atomicfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"time"
)

// A writer holds a lock on its temporary file, so a file that can be locked is the
// leftover of a writer that was killed. Only the lock's holder renames or removes it.

// tempName matches temporary files. The first release's lack "nftward-", and the lock.
var tempName = regexp.MustCompile(`^\.(.+)\.(nftward-)?\d{1,10}\.tmp$`)

// abandonedAfter is the age at which a file counts as left over where no lock can tell.
const abandonedAfter = time.Hour

var errLocked = errors.New("locked by another process")

// createTemp returns a new, locked file beside path. Its name is the first one
// that no live writer has, so each write clears away what the last one left.
func createTemp(path string) (*os.File, error) {
	for n := 0; ; n++ {
		// The dot keeps the unfinished file away from readers of *.d directories.
		name := filepath.Join(filepath.Dir(path), fmt.Sprintf(".%s.nftward-%d.tmp", filepath.Base(path), n))
		create := func() (*os.File, error) { return os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600) }
		f, err := create()
		if errors.Is(err, fs.ErrExist) {
			removeIfAbandoned(name)
			f, err = create()
		}
		if errors.Is(err, fs.ErrExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		// Until it is locked, another process may take it for a leftover.
		if !errors.Is(tryLock(f), errLocked) && hasItsName(f) {
			return f, nil
		}
		_ = f.Close()
	}
}

// hasItsName reports whether the name that f was opened by still leads to it.
func hasItsName(f *os.File) bool {
	opened, err := f.Stat()
	if err != nil {
		return false
	}
	named, err := os.Lstat(f.Name())
	return err == nil && os.SameFile(opened, named)
}

// RemoveLeftovers removes the temporary files of writers that were killed while
// they replaced path, whose last element may be a pattern such as "*.auto". It is
// safe beside live writers. It reads the whole directory, so call it at a start.
func RemoveLeftovers(path string) {
	dir, pattern := filepath.Dir(path), filepath.Base(path)
	entries, _ := os.ReadDir(dir) // they only take up room, so no failure matters
	for _, e := range entries {
		parts := tempName.FindStringSubmatch(e.Name())
		if parts == nil {
			continue
		}
		target, hasLock := parts[1], parts[2] != ""
		if matches, _ := filepath.Match(pattern, target); !matches && target != pattern {
			continue
		}
		if name := filepath.Join(dir, e.Name()); hasLock {
			removeIfAbandoned(name)
		} else {
			removeIfOld(name)
		}
	}
}

func removeIfAbandoned(name string) {
	if info, err := os.Lstat(name); err != nil || !info.Mode().IsRegular() {
		return
	}
	f, err := os.OpenFile(name, os.O_WRONLY|openPlainOnly, 0) // NFS locks only what is open for writing
	if err != nil {
		return
	}
	err = tryLock(f)
	if err == nil && hasItsName(f) {
		_ = os.Remove(name)
	}
	_ = f.Close()
	if err != nil && !errors.Is(err, errLocked) {
		removeIfOld(name)
	}
}

func removeIfOld(name string) {
	if info, err := os.Lstat(name); err == nil && info.Mode().IsRegular() && time.Since(info.ModTime()) > abandonedAfter {
		_ = os.Remove(name)
	}
}
