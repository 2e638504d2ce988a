//go:build unix

package logtail

import (
	"io/fs"
	"os"
	"syscall"
)

// openFlags does not wait for a writer if a log's name has passed to a FIFO.
const openFlags = os.O_RDONLY | syscall.O_NONBLOCK

func idOf(info fs.FileInfo) fileID {
	stat := info.Sys().(*syscall.Stat_t)
	return fileID{device: uint64(stat.Dev), inode: stat.Ino} //nolint:unconvert // Dev's type differs between platforms
}

// isNearLimit reports whether handle is in the last quarter of the descriptors
// that the process may have. The kernel gives out the lowest free one, so all
// below it are in use.
func isNearLimit(handle *os.File) bool {
	var limit syscall.Rlimit
	err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit)
	return err == nil && uint64(handle.Fd()) >= uint64(limit.Cur)/4*3 //nolint:unconvert // as for Dev
}

func isDeleted(info fs.FileInfo) bool {
	return info.Sys().(*syscall.Stat_t).Nlink == 0
}
