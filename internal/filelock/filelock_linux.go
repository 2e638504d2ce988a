// Package filelock locks the file by which a running service is known. Unlike an
// flock, such a lock can be tested without being taken.
package filelock

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// Try locks f until it is closed, with a kind such as unix.F_WRLCK. It returns
// ifHeld if another open file has the lock.
func Try(f *os.File, kind int16, ifHeld error) error {
	err := unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind})
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return ifHeld
	}
	return err
}

// Held reports whether another open file has a lock on f.
func Held(f *os.File) (bool, error) {
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	err := unix.FcntlFlock(f.Fd(), unix.F_OFD_GETLK, &lock)
	return err == nil && lock.Type != unix.F_UNLCK, err
}

// Deleted reports whether the path that f was opened by no longer leads to it, so
// that its lock keeps nobody out.
func Deleted(f *os.File) bool {
	opened, err := f.Stat()
	named, _ := os.Stat(f.Name())
	return err == nil && !os.SameFile(opened, named)
}
