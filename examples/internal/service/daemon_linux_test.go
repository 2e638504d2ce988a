package service_test

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/examples/internal/service"
)

var errBroken = errors.New("broken")

func run(t *testing.T, main func(context.Context, *service.Daemon) error) error {
	return service.Run(t.Context(), slog.New(slog.DiscardHandler), main)
}

func raise(t *testing.T, signal syscall.Signal) { assert.NoError(t, syscall.Kill(os.Getpid(), signal)) }

func TestWorkersEndTogetherAndInOrder(t *testing.T) {
	var order []string
	noteEnd := func(name string) func(context.Context) error {
		return func(ctx context.Context) error {
			<-ctx.Done()
			order = append(order, name)
			return nil
		}
	}
	err := run(t, func(ctx context.Context, d *service.Daemon) error {
		return d.Serve(ctx, func(_ context.Context, w *service.Workers) error {
			w.Defer(func() { order = append(order, "opened first") })
			w.Defer(func() { order = append(order, "opened last") })
			w.GoLast(noteEnd("saver"))
			w.Go(noteEnd("feeder"), func(context.Context) error { return errBroken })
			return nil
		})
	})
	require.ErrorIs(t, err, errBroken)
	assert.Equal(t, []string{"feeder", "saver", "opened last", "opened first"}, order)
}

func TestAFailedOpenStartsNothing(t *testing.T) {
	closed := false
	err := run(t, func(ctx context.Context, d *service.Daemon) error {
		return d.Serve(ctx, func(_ context.Context, w *service.Workers) error {
			w.Defer(func() { closed = true })
			w.Go(func(context.Context) error { t.Error("started"); return nil })
			return errBroken
		})
	})
	require.ErrorIs(t, err, errBroken)
	assert.True(t, closed)
}

func TestAFailedReloadEndsNothing(t *testing.T) {
	reloads := 0
	require.NoError(t, run(t, func(ctx context.Context, d *service.Daemon) error {
		raise(t, syscall.SIGHUP)
		return d.Serve(ctx, func(_ context.Context, w *service.Workers) error {
			w.OnReload(func() error {
				reloads++
				raise(t, map[int]syscall.Signal{1: syscall.SIGHUP, 2: syscall.SIGTERM}[reloads])
				return errBroken
			})
			return nil
		})
	}))
	assert.Equal(t, 2, reloads)
}

func TestReconfigureFallsBack(t *testing.T) {
	files := []string{"unreadable", "does not start", "good"}
	load := func() (*string, error) {
		next := files[0]
		if files = files[1:]; next == "unreadable" {
			raise(t, syscall.SIGHUP)
			return nil, errBroken
		}
		return &next, nil
	}
	var served []string
	first := "first"
	err := run(t, func(ctx context.Context, d *service.Daemon) error {
		return service.Reconfigure(ctx, d, &first, load, func(ctx context.Context, config *string) error {
			if served = append(served, *config); *config == "does not start" {
				return errBroken
			}
			if d.Ready(); *config == "good" {
				return errBroken // after it has started, so there is no going back
			}
			raise(t, syscall.SIGHUP)
			<-ctx.Done()
			return nil
		})
	})
	require.ErrorIs(t, err, errBroken)
	assert.Equal(t, []string{"first", "does not start", "first", "good"}, served)
}

func TestADeletedLockIsTakenAgain(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state", "lock")
	err := run(t, func(ctx context.Context, d *service.Daemon) error {
		require.NoError(t, d.Lock(path))
		require.NoError(t, os.Rename(filepath.Dir(path), filepath.Dir(path)+".old"))
		require.Eventually(t, func() bool { return service.Locked(path) }, time.Minute, 10*time.Millisecond)

		rival, err := service.Lock(path + ".rival")
		require.NoError(t, err)
		defer rival.Close()
		require.NoError(t, os.Rename(path+".rival", path))
		<-ctx.Done()
		return nil
	})
	require.ErrorIs(t, err, service.ErrLocked)
}
