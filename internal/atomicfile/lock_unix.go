//go:build unix && !aix && !solaris

package atomicfile

import (
	"errors"
	"os"
	"syscall"
)

// openPlainOnly keeps a link or a pipe that has taken a file's place from doing harm.
const openPlainOnly = syscall.O_NOFOLLOW | syscall.O_NONBLOCK

// tryLock locks f until it is closed, or its process dies.
func tryLock(f *os.File) error {
	err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return errLocked
	}
	return err
}
