package scheduler

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/nftward/nftward/internal/backoff"
)

// A blocking lock call cannot be cancelled, so a waiter retries instead.
const (
	firstRetry   = 200 * time.Microsecond
	slowestRetry = 8 * time.Millisecond
)

// A fileLock is an open lock file. Each one excludes every other, in the same
// process too. The file is never removed: two processes could then lock two
// different files of one name.
type fileLock struct{ f *os.File }

func openLock(path string) (fileLock, error) {
	// Whoever can open the file can hold the lock, so it is private.
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if errors.Is(err, syscall.EROFS) {
		f, err = os.Open(path) // work that writes nothing can still take turns
	}
	if err != nil {
		return fileLock{}, fmt.Errorf("open the lock: %w", err)
	}
	return fileLock{f}, nil
}

func (l fileLock) wait(ctx context.Context) error {
	for delay := (backoff.Delay{Min: firstRetry, Max: slowestRetry}); ; {
		if got, err := l.try(); got || err != nil {
			return err
		}
		if !delay.Wait(ctx) {
			return fmt.Errorf("wait for %s, which another command holds: %w", l.f.Name(), context.Cause(ctx))
		}
	}
}

// close unlocks first, because a child between fork and exec shares the file.
func (l fileLock) close() {
	l.unlock()
	l.f.Close()
}
