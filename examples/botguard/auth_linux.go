package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"path/filepath"
	"time"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/unixsocket"
)

// offerAuth answers proxies at /auth, and their health checks at /healthz.
func (d *daemon) offerAuth(w *service.Workers) (err error) {
	var listener net.Listener
	var socket *unixsocket.Socket
	if address := d.config.authListen; !filepath.IsAbs(address) {
		listener, err = net.Listen("tcp", address)
	} else if socket, err = unixsocket.Listen(address, 0o666); err == nil { // its folder says who may ask
		listener = socket.Listener
		w.Defer(socket.Close)
	}
	if err != nil {
		return fmt.Errorf("%sAUTH_LISTEN: %w; give a free port, or a socket in a folder that this user can write to", keyPrefix, err)
	}
	w.Close(listener)

	auth := d.guard.AuthHandler(botguard.AuthOptions{DryRun: d.dryRun})
	route := func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/auth":
			auth.ServeHTTP(w, r)
		case "/healthz":
			w.WriteHeader(http.StatusNoContent)
		default:
			http.Error(w, "ask at /auth", http.StatusNotFound)
		}
	}
	// The proxy closes idle connections. If this side did, a request could meet a closing one.
	server := &http.Server{Handler: http.HandlerFunc(route), ReadHeaderTimeout: 10 * time.Second, ErrorLog: slog.NewLogLogger(d.log.Handler(), slog.LevelWarn)}
	w.Go(func(ctx context.Context) error { return d.serveAuth(ctx, server, listener, socket) })
	return nil
}

// serveAuth takes a nil socket with a TCP listener.
func (d *daemon) serveAuth(ctx context.Context, server *http.Server, listener net.Listener, socket *unixsocket.Socket) error {
	failed := make(chan error, 1)
	serve := func(l net.Listener) {
		if err := server.Serve(l); !errors.Is(err, net.ErrClosed) && !errors.Is(err, http.ErrServerClosed) {
			failed <- fmt.Errorf("answer proxies: %w", err)
		}
	}
	go serve(listener)
	for len(failed) == 0 && backoff.Sleep(ctx, maintainInterval) {
		if socket != nil && socket.Deleted() {
			err := socket.Listen()
			if d.guard.SetHealth("the socket for proxies", err); err == nil {
				d.log.Warn("the socket for proxies was deleted, and has been made again", "path", socket.Path)
				go serve(socket.Listener)
			}
		}
	}
	last, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if server.Shutdown(last) != nil {
		server.Close()
	}
	if len(failed) > 0 {
		return <-failed
	}
	return nil
}
