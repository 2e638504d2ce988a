package admin

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/unixsocket"
)

// SocketName is the name of the socket in a service's runtime directory.
const SocketName = "admin.sock"

// maxClients keeps clients from using up the descriptors that banning needs.
const maxClients = 2 * maxStreams

// A socket is a path to listen at for as long as it takes.
type socket struct {
	path string

	mu     sync.Mutex
	open   *unixsocket.Socket // nil after a failure
	err    error
	closed bool
}

func openSocket(path string) *socket {
	s := &socket{path: path}
	s.listener()
	return s
}

// listener returns nil while there is none. It listens again if the path was deleted.
func (s *socket) listener() *net.UnixListener {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open != nil && s.open.Deleted() {
		s.open.Close()
		s.open = nil
	}
	if s.open == nil && !s.closed {
		_ = os.MkdirAll(filepath.Dir(s.path), 0o755) // listening has the same error
		var open *unixsocket.Socket
		if open, s.err = unixsocket.Listen(s.path, 0o600); s.err == nil {
			s.open = open
		}
	}
	if s.open == nil {
		return nil
	}
	return s.open.Listener
}

func (s *socket) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed = true; s.open != nil {
		s.open.Close()
		s.open = nil
	}
}

func (s *socket) problem() error {
	if s == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err == nil {
		return nil
	}
	return Problem{Kind: ProblemNoAnswer, Cause: "the admin socket is not open: " + s.err.Error(), Remedy: "give the service a runtime directory of its own"}
}

// serve returns once the requests under way have ended, since the service may close then.
func (s *socket) serve(ctx context.Context, handler http.Handler) {
	server := &http.Server{
		Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute,
		BaseContext: func(net.Listener) context.Context { return ctx }, ErrorLog: slog.NewLogLogger(slog.DiscardHandler, 0),
	}
	var serving sync.WaitGroup
	var current *net.UnixListener
	for alive := true; alive; alive = backoff.Sleep(ctx, time.Second) {
		if listener := s.listener(); listener != nil && listener != current {
			current = listener
			serving.Go(func() { _ = server.Serve(netutil.LimitListener(trustedListener{listener}, maxClients)) }) // it ends with the listener
		}
	}
	s.close()
	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_ = server.Shutdown(last) // what is left is closed next
	_ = server.Close()
	serving.Wait()
}

// A trustedListener holds even if the socket's mode is wrong, as it is for a moment at the start.
type trustedListener struct{ *net.UnixListener }

func (l trustedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		} else if unixsocket.Trusted(conn, 0) {
			return conn, nil
		}
		conn.Close()
	}
}
