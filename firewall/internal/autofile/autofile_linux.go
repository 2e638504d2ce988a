package autofile

import (
	"os"

	"golang.org/x/sys/unix"
)

const canSyncAll = true

// syncAll syncs the whole file system that holds dir.
func syncAll(dir *os.File) error { return os.NewSyscallError("syncfs", unix.Syncfs(int(dir.Fd()))) }

// ownerSetter returns what gives a file to the directory's owner, who may then manage
// it without root. If we may not give it away, the ban works all the same.
func ownerSetter(dir string) func(*os.File) {
	var st unix.Stat_t
	if unix.Stat(dir, &st) != nil || int(st.Uid) == os.Geteuid() && int(st.Gid) == os.Getegid() {
		return func(*os.File) {}
	}
	return func(f *os.File) { _ = f.Chown(int(st.Uid), int(st.Gid)) }
}

// removeStaging closes last, since that ends the lock. What stays is a leftover like any other.
func removeStaging(dir *os.File) {
	_ = os.RemoveAll(dir.Name())
	_ = dir.Close()
}
