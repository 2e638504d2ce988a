package blocklist

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/internal/backoff"
)

// ErrInUse means that another daemon is listening on a socket.
var ErrInUse = errors.New("another daemon is listening there; stop it, or choose another socket")

// A listener is a bound socket, and the file that it made.
type listener struct {
	conn *net.UnixConn
	path string
	file fs.FileInfo
}

func listen(path string) (*listener, error) {
	if filepath.Base(path) == path {
		path = "./" + path // so that a leading @ does not make it abstract
	}
	if limit := len(unix.RawSockaddrUnix{}.Path) - 1; len(path) > limit {
		return nil, fmt.Errorf("the path is longer than %d bytes; choose a shorter one", limit)
	}
	if err := removeStale(path); err != nil {
		return nil, err
	}
	// Credentials are asked for before the bind, so that no message lacks them.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		failed := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_PASSCRED, 1) })
		return errors.Join(failed, err)
	}}
	conn, err := config.ListenPacket(context.Background(), "unixgram", path)
	if err != nil {
		return nil, err
	}
	l := &listener{conn: conn.(*net.UnixConn), path: path}
	if l.file, err = os.Lstat(path); err == nil {
		err = openToAll(path)
	}
	if err != nil {
		return nil, errors.Join(err, l.close())
	}
	return l, nil
}

// listenAgain tries until it succeeds, and returns nil if ctx ends first.
func listenAgain(ctx context.Context, path string, onFailure func(error)) *listener {
	delay := backoff.Delay{Max: time.Second}
	for {
		l, err := listen(path)
		if err == nil {
			return l
		}
		onFailure(fmt.Errorf("listen on %s: %w", path, err))
		if !delay.Wait(ctx) {
			return nil
		}
	}
}

// openToAll lets every user write to a socket. It follows no link, since the
// directory may be in a chroot that its daemon can write to.
func openToAll(path string) error {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var stat unix.Stat_t
	if err := unix.Fstat(fd, &stat); err != nil || stat.Mode&unix.S_IFMT != unix.S_IFSOCK {
		return errors.Join(errNotSocket, err)
	}
	return os.Chmod(fmt.Sprintf("/proc/self/fd/%d", fd), 0o666)
}

var errNotSocket = errors.New("something that is not a socket has that name; remove it, or choose another path")

// removeStale removes the socket of a daemon that has died, and nothing else.
func removeStale(path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	conn, err := net.Dial("unixgram", path)
	switch {
	case err == nil:
		return errors.Join(ErrInUse, conn.Close())
	case info.Mode().Type() != fs.ModeSocket:
		return errNotSocket
	case errors.Is(err, unix.ECONNREFUSED):
		return os.Remove(path)
	}
	return err
}

// deleted reports whether the path no longer leads to the socket.
func (l *listener) deleted() bool {
	now, err := os.Lstat(l.path)
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) || err == nil && !os.SameFile(now, l.file)
}

func (l *listener) close() error {
	var err error
	if now, gone := os.Lstat(l.path); gone == nil && os.SameFile(now, l.file) {
		err = os.Remove(l.path)
	}
	return errors.Join(err, l.conn.Close())
}
