package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/atomicfile"
	"github.com/nftward/nftward/internal/backoff"
)

const (
	maxRequest  = 16 << 20
	requestTime = 10 * time.Second
)

// A request is a client's command. A request and its response are one JSON value each.
type request struct {
	Args []string `json:"args"`
}

type response struct {
	Text     string          `json:"text"`
	Value    json.RawMessage `json:"value,omitempty"`
	Error    string          `json:"error,omitempty"`
	Problems []string        `json:"problems,omitempty"`
	Lock     string          `json:"lock,omitempty"` // if the service is stopping: it has stopped when this file is free
}

// A server answers clients on the socket, which only its owner can use.
type server struct {
	daemon          *daemon
	socket, pidFile string

	listener *net.UnixListener
	file     os.FileInfo
}

func answers(socket string) bool {
	conn, err := net.DialTimeout("unix", socket, time.Second)
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}

func (s *server) listen() error {
	err := errors.Join(os.MkdirAll(filepath.Dir(s.socket), 0o755), os.MkdirAll(filepath.Dir(s.pidFile), 0o755))
	if err != nil {
		return fmt.Errorf("%w; run nftjail as root, or set socket and pidfile in fail2ban.local", err)
	}
	if info, err := os.Lstat(s.socket); err == nil && info.Mode().Type() == os.ModeSocket && !answers(s.socket) {
		_ = os.Remove(s.socket) // a killed process has left it
	}
	// Under another name, so that nobody can connect before its mode is set.
	private, err := os.MkdirTemp(filepath.Dir(s.socket), ".")
	if err != nil {
		return err
	}
	defer os.RemoveAll(private)
	temp := filepath.Join(private, "s")
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: temp})
	if err != nil {
		return fmt.Errorf("%w; set a shorter socket in fail2ban.local", err)
	}
	if err = os.Chmod(temp, 0o700); err == nil {
		err = os.Link(temp, s.socket)
	}
	if err == nil {
		s.file, err = os.Lstat(s.socket)
	}
	if err == nil {
		err = atomicfile.Write(s.pidFile, fmt.Appendln(nil, os.Getpid()), 0o644)
	}
	if err != nil {
		return errors.Join(err, listener.Close())
	}
	if s.listener != nil {
		_ = s.listener.Close()
	}
	s.listener = listener
	return nil
}

func (s *server) ownsSocket() bool {
	info, err := os.Lstat(s.socket)
	return err == nil && os.SameFile(info, s.file)
}

func (s *server) close() {
	_ = s.listener.Close()
	if s.ownsSocket() {
		_, _ = os.Remove(s.pidFile), os.Remove(s.socket)
	}
}

// run also makes the socket again if it is deleted, as systemd does with fail2ban's directory.
func (s *server) run(ctx context.Context) error {
	var clients sync.WaitGroup
	defer clients.Wait()
	for delay := (backoff.Delay{Max: time.Second}); ctx.Err() == nil; {
		listener := s.listener
		_ = listener.SetDeadline(time.Now().Add(time.Second))
		stop := context.AfterFunc(ctx, func() { _ = listener.SetDeadline(time.Now()) })
		conn, err := listener.Accept()
		stop()
		switch {
		case err == nil:
			clients.Go(func() { s.answer(ctx, conn) })
		case !errors.Is(err, os.ErrDeadlineExceeded): // as when descriptors have run out
			delay.Wait(ctx)
		case !s.ownsSocket() && ctx.Err() == nil && s.listen() == nil:
			s.daemon.Log.Warn("the socket was deleted, and has been made again", "path", s.socket)
		}
	}
	return nil
}

func (s *server) answer(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(requestTime))
	var req request
	if json.NewDecoder(io.LimitReader(conn, maxRequest)).Decode(&req) != nil || len(req.Args) == 0 {
		return
	}
	r, err := s.daemon.execute(ctx, req.Args)
	resp := response{Text: r.text, Value: r.value}
	if r.stops {
		resp.Lock = s.daemon.lock
	}
	if err != nil {
		resp = response{Error: err.Error()}
	} else if problems := s.daemon.problems(); problems != nil && r.withProblems {
		resp.Problems = strings.Split(problems.Error(), "\n")
	}
	_ = conn.SetDeadline(time.Now().Add(requestTime))
	_ = json.NewEncoder(conn).Encode(resp) // the client reports a missing answer
}
