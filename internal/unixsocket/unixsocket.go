// Package unixsocket listens at a path that may be deleted, or left over from a crash.
package unixsocket

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
)

// A Socket listens at a path, and can do so again when that is deleted.
type Socket struct {
	Path     string
	mode     fs.FileMode
	Listener *net.UnixListener
	file     fs.FileInfo // of the listener
}

// Listen replaces the socket of a process that was killed.
func Listen(path string, mode fs.FileMode) (*Socket, error) {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		if conn, err := net.Dial("unix", path); err == nil {
			conn.Close()
			return nil, fmt.Errorf("another program listens on %s", path)
		}
		_ = os.Remove(path) // if it stays, listening fails
	}
	s := &Socket{Path: path, mode: mode}
	return s, s.Listen()
}

// Listen replaces the listener, if there is one.
func (s *Socket) Listen() error {
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: s.Path})
	if err != nil {
		return err
	}
	file, err := os.Lstat(s.Path)
	if err = errors.Join(err, os.Chmod(s.Path, s.mode)); err != nil {
		return errors.Join(err, listener.Close())
	}
	listener.SetUnlinkOnClose(false) // by then the path may be another socket's
	if s.Listener != nil {
		s.Listener.Close()
	}
	s.Listener, s.file = listener, file
	return nil
}

// Deleted reports whether nothing is at the path.
func (s *Socket) Deleted() bool {
	_, err := os.Lstat(s.Path)
	return errors.Is(err, fs.ErrNotExist)
}

// Close removes the path, unless it is another socket's by now.
func (s *Socket) Close() {
	if file, err := os.Lstat(s.Path); err == nil && os.SameFile(file, s.file) {
		_ = os.Remove(s.Path)
	}
	s.Listener.Close()
}
