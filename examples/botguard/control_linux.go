package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/unixsocket"
)

// acceptControl waits a short time for a connection, and returns nil if none came. It
// listens again if the socket was deleted; the service's lock restores the directory.
func acceptControl(ctx context.Context, s *unixsocket.Socket, log *slog.Logger) (*net.UnixConn, error) {
	if s.Deleted() {
		if err := s.Listen(); err != nil {
			return nil, err
		}
		log.Warn("the control socket was deleted, and has been made again", "path", s.Path)
	}
	listener := s.Listener
	_ = listener.SetDeadline(time.Now().Add(maintainInterval))
	defer context.AfterFunc(ctx, func() { _ = listener.SetDeadline(time.Now()) })()
	conn, err := listener.AcceptUnix()
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil, nil
	}
	return conn, err
}

// serveControl answers until ctx ends. It finishes the requests that it has read.
func (d *daemon) serveControl(ctx context.Context) error {
	var wg sync.WaitGroup
	defer wg.Wait()
	setHealth, retry := d.healthOf("the control socket"), backoff.Delay{Min: 10 * time.Millisecond, Max: maintainInterval}
	for ctx.Err() == nil {
		conn, err := acceptControl(ctx, d.control, d.log)
		setHealth(err)
		if err != nil {
			retry.Wait(ctx)
			continue
		}
		retry.Reset()
		if conn != nil {
			wg.Go(func() { d.serveConn(ctx, conn) })
		}
	}
	return nil
}

func (d *daemon) serveConn(ctx context.Context, conn *net.UnixConn) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(controlTimeout))
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now().Add(time.Second)) })()
	var req request
	var resp response
	if err := errors.Join(json.NewDecoder(io.LimitReader(conn, maxRequest)).Decode(&req), checkPeer(conn)); err != nil {
		resp.Error = "request refused: " + err.Error()
	} else {
		resp = d.handle(context.WithoutCancel(ctx), req)
	}
	_ = json.NewEncoder(conn).Encode(resp) // the client may have gone
}

// checkPeer holds even if the socket's mode is wrong, as it is for a moment at the start.
func checkPeer(conn *net.UnixConn) error {
	if !unixsocket.Trusted(conn, 0) {
		return errors.New("run this as root")
	}
	return nil
}

func (d *daemon) handle(ctx context.Context, req request) (resp response) {
	var err error
	switch req.Verb {
	case verbStatus:
		resp.Status = d.status(ctx, req.Sources)
	case verbCheck:
		resp.Answer = d.answer(req.Addr)
	case verbBan:
		var record botguard.Record
		if record, err = d.guard.Ban(ctx, req.Addr, req.TTL, req.Note); record.State != botguard.Ban {
			break
		}
		resp.Answer = d.answer(req.Addr)
		if err != nil {
			err = fmt.Errorf("the service holds the ban, and will try again to %w", err)
		} else if d.table != nil && slices.Contains(d.table.Waiting(), record.Source) {
			err = errors.New("the ban is saved, but waits for room in a full set: raise the set's size")
		}
	case verbUnban:
		var lifted bool
		lifted, err = d.guard.Unban(ctx, req.Addr)
		resp.Answer = d.answer(req.Addr)
		resp.Answer.Lifted = &lifted
	default:
		err = errors.New("the service does not know this request: restart it after an upgrade")
	}
	if err != nil {
		resp.Error = err.Error()
	}
	return resp
}

func (d *daemon) status(ctx context.Context, withSources bool) *status {
	s := &status{
		Version: cli.Version(), Started: d.started, DryRun: d.dryRun, Ports: []uint16{}, Logs: d.meter.Activity(),
		AuthListen: d.config.authListen, Site: d.config.guard.WithDefaults().Budget.Site,
	}
	if d.table != nil {
		d.maintainTable(ctx)
		s.Table, s.Ports, s.Repairs = d.tableName(), d.config.ports, d.table.Stats().Repairs
	}
	s.Crawlers, s.Stats = len(d.guard.Crawlers()), d.guard.Stats()
	if s.Stats.Err != nil {
		s.Problem = s.Stats.Err.Error()
	}
	if withSources {
		calm := func(r botguard.Record) bool { return r.State == botguard.Unknown }
		s.Sources = append([]botguard.Record{}, slices.DeleteFunc(d.guard.Records(), calm)...)
	}
	return s
}

func (d *daemon) answer(addr netip.Addr) *answer {
	_, tracked := d.guard.Source(addr)
	a := &answer{Addr: addr, Exempt: !tracked, DryRun: d.dryRun}
	if record, ok := d.guard.Lookup(addr); ok {
		a.State, a.Record = record.State, &record
	}
	return a
}
