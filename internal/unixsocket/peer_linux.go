package unixsocket

import (
	"net"
	"os"

	"golang.org/x/sys/unix"
)

// Trusted reports whether the other end is root, this process's user, or the given one.
func Trusted(conn *net.UnixConn, user int) (ok bool) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
			ok = err == nil && (peer.Uid == 0 || int(peer.Uid) == os.Geteuid() || int(peer.Uid) == user)
		})
	}
	return ok
}
