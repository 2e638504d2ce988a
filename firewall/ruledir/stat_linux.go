package ruledir

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// statIn stats a name in an open directory, which saves walking the whole path
// for each of many files. With a nil dir, the name is a path.
func statIn(dir *os.File, name string) (status, error) {
	fd := descriptor(dir)
	var st unix.Stat_t
	err := unix.Fstatat(fd, name, &st, 0)
	for err == unix.EINTR {
		err = unix.Fstatat(fd, name, &st, 0)
	}
	if err != nil {
		return status{}, err
	}
	s := status{size: uint64(st.Size), inode: st.Ino, mtime: st.Mtim.Nano(), ctime: st.Ctim.Nano()}
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		s.kind = plainFile
	case unix.S_IFDIR:
		s.kind = directory
	}
	return s, nil
}

func descriptor(dir *os.File) int {
	if dir == nil {
		return unix.AT_FDCWD
	}
	return int(dir.Fd())
}

// readIn returns the start of a file, named as for statIn, or nil. It takes less
// than half the system calls of an os.File.
func readIn(dir *os.File, name string, buffer []byte) []byte {
	const flags = unix.O_RDONLY | unix.O_NONBLOCK | unix.O_CLOEXEC
	// Noting the time of access would write every file's inode once a day.
	fd, err := unix.Openat(descriptor(dir), name, flags|unix.O_NOATIME, 0)
	if err == unix.EPERM { // another user's file
		fd, err = unix.Openat(descriptor(dir), name, flags, 0)
	}
	if err != nil {
		return nil
	}
	defer unix.Close(fd)
	n, _ := unix.Read(fd, buffer)
	return buffer[:max(n, 0)]
}

// ownerOf returns the user and group that own a file.
func ownerOf(path string) (uid, gid uint32, err error) {
	var st syscall.Stat_t
	err = syscall.Stat(path, &st)
	return st.Uid, st.Gid, err
}
