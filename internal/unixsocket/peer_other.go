//go:build !linux

package unixsocket

import "net"

// Trusted is always true, since only the socket's mode keeps others out here.
func Trusted(*net.UnixConn, int) bool { return true }
