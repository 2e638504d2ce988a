package service

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/unixsocket"
)

const (
	statusTimeout = 5 * time.Second
	noProblems    = "Problems: none\n"
)

// statusAddress is an abstract socket, so that it works when the disk is full or
// the state directory is gone.
func statusAddress(state string) *net.UnixAddr {
	if absolute, err := filepath.Abs(state); err == nil {
		state = absolute
	}
	return &net.UnixAddr{Net: "unix", Name: fmt.Sprintf("@nftward/status/%.16x", sha256.Sum256([]byte(state)))}
}

// ServeStatus adds a worker that answers [Status] for the daemon with this state
// path, with what problems and logs return. A daemon that reads no log passes nil.
func (w *Workers) ServeStatus(state string, problems func() error, logs func() map[string]intake.Activity) {
	listener, err := net.ListenUnix("unix", statusAddress(state))
	if err != nil { // any user can take the name, which must not stop the bans
		w.daemon.Log.Warn("the status command will get no answer", "error", err)
		return
	}
	w.Close(listener)
	w.Go(func(ctx context.Context) error {
		defer context.AfterFunc(ctx, func() { _ = listener.Close() })()
		delay := backoff.Delay{Max: time.Second}
		for {
			conn, err := listener.AcceptUnix()
			if err == nil {
				delay.Reset()
				answer(conn, problems(), logs)
			} else if !delay.Wait(ctx) { // as when descriptors have run out
				return nil
			}
		}
	})
}

func answer(conn *net.UnixConn, problems error, logs func() map[string]intake.Activity) {
	defer conn.Close()
	if !unixsocket.Trusted(conn, 0) {
		return
	}
	text := noProblems
	if problems != nil {
		text = "Problems:\n"
		for line := range strings.SplitSeq(problems.Error(), "\n") {
			if line = "  " + diag.Escape(line) + "\n"; !strings.Contains(text, line) {
				text += line
			}
		}
	}
	if logs != nil {
		for _, line := range ActivityLines(logs()) {
			text += "Log " + line + "\n"
		}
	}
	_ = conn.SetDeadline(time.Now().Add(statusTimeout))
	_, _ = io.WriteString(conn, text) // the command reports a missing answer
}

// Status prints the problems and logs of the daemon with this state path. It
// returns an error if there are problems, or the daemon does not answer.
func Status(w io.Writer, state string) error {
	conn, err := net.DialUnix("unix", nil, statusAddress(state))
	if err != nil {
		return fmt.Errorf("the service is not running on %s, or is just starting", state)
	}
	defer conn.Close()
	var owner unix.Stat_t
	_ = unix.Stat(state, &owner) // or else root
	if !unixsocket.Trusted(conn, int(owner.Uid)) {
		return errors.New("another user's process answers in place of the service")
	}
	_ = conn.SetDeadline(time.Now().Add(statusTimeout))
	text, err := io.ReadAll(io.LimitReader(conn, 1<<20))
	switch {
	case err != nil:
		return errors.New("the service does not answer; see its log")
	case len(text) == 0:
		return errors.New("the service gave no answer; run this as root")
	}
	if _, err := w.Write(text); err != nil || strings.HasPrefix(string(text), noProblems) {
		return err
	}
	return errors.New("the service does not protect as it should")
}
