package service

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/filelock"
	"github.com/nftward/nftward/internal/regular"
)

// ErrLocked means that another process holds a [Lock].
var ErrLocked = errors.New("locked by another process")

// Lock keeps a second daemon away until the file is closed or the process dies.
// It makes the file's directory if need be.
func Lock(path string) (*os.File, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	if err := filelock.Try(f, unix.F_WRLCK, ErrLocked); err != nil {
		return nil, errors.Join(&os.PathError{Op: "lock", Path: path, Err: err}, f.Close())
	}
	return f, nil
}

// Lock holds a [Lock] until the daemon ends. If the file is deleted, it is made and
// locked again; if another process was quicker, this daemon ends.
func (d *Daemon) Lock(path string) error {
	lock, err := Lock(path)
	if err != nil {
		return err
	}
	dir, err := os.Stat(filepath.Dir(path))
	if err != nil {
		return errors.Join(err, lock.Close())
	}
	d.background.Go(func() {
		for backoff.Sleep(d.ctx, 200*time.Millisecond) {
			if !filelock.Deleted(lock) {
				continue
			}
			_ = os.MkdirAll(filepath.Dir(path), dir.Mode().Perm()) // a failure is tried again
			switch again, err := Lock(path); {
			case err == nil:
				d.Log.Warn("the lock file was deleted, and has been made again", "path", path)
				_, lock = lock.Close(), again
			case errors.Is(err, ErrLocked):
				d.fail(fmt.Errorf("the lock file was deleted, and another daemon has started since: %w", err))
			}
		}
		<-d.ended
		_ = lock.Close()
	})
	return nil
}

// Locked reports whether a [Lock] is held.
func Locked(path string) bool {
	f, err := regular.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	held, _ := filelock.Held(f)
	return held
}
