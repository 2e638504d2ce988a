package sqlite

import (
	"context"
	sqldriver "database/sql/driver"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/nftward/nftward/internal/atomicfile"
)

// companions are the suffixes of the files that SQLite keeps beside a database.
var companions = []string{"-wal", "-shm", "-journal"}

// freshSuffix names a database that is still being written.
const freshSuffix = ".new"

var (
	errDeleted  = errors.New("the database was deleted while it was open")
	errReplaced = errors.New("the database was replaced while it was open")
)

// compare returns errDeleted or errReplaced if path no longer names the file that was opened.
func compare(path string, opened fs.FileInfo) (fs.FileInfo, error) {
	switch now, err := os.Stat(path); {
	case err != nil && isGone(err):
		return opened, errDeleted
	case err != nil:
		return opened, nil // it may well be there
	case !os.SameFile(now, opened):
		return opened, errReplaced
	default:
		return now, nil
	}
}

// A connector adds connections to the pool, but only to the file that was opened.
// SQLite would create a deleted one anew, and the pool would then span two databases.
type connector struct {
	driver       sqldriver.Driver
	path, source string
	file         fs.FileInfo
}

func (c connector) Driver() sqldriver.Driver { return c.driver }

func (c connector) Connect(context.Context) (sqldriver.Conn, error) {
	if _, err := compare(c.path, c.file); err != nil {
		return nil, err
	}
	return c.driver.Open(c.source)
}

// remove deletes a database and its companions.
func remove(path string) error {
	if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return removeCompanions(path)
}

func removeCompanions(path string) error {
	for _, suffix := range companions {
		if err := os.Remove(path + suffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// replace has fill write a database under another name, and then moves it to path.
// It gets the mode and owner of like, unless that is nil.
func replace(path string, like fs.FileInfo, fill func(fresh string) error) error {
	fresh := path + freshSuffix
	if err := remove(fresh); err != nil {
		return err
	}
	err := fill(fresh)
	if err == nil && like != nil {
		err = imitate(fresh, like)
	}
	if err == nil {
		err = os.Rename(fresh, path)
	}
	if err != nil {
		return errors.Join(err, remove(fresh))
	}
	return atomicfile.SyncDir(filepath.Dir(path))
}

func imitate(path string, like fs.FileInfo) error {
	copyOwner(path, like)
	return os.Chmod(path, like.Mode().Perm())
}
