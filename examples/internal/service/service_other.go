//go:build !linux

package service

import (
	"context"
	"errors"
	"io"
	"log/slog"

	"github.com/nftward/nftward/internal/intake"
)

var errNeedsLinux = errors.New("the service needs Linux")

// ErrLocked means that another process holds a lock.
var ErrLocked = errors.New("locked by another process")

// Lock fails, since no daemon runs here.
func (*Daemon) Lock(string) error { return errNeedsLinux }

// Locked is false, since no daemon runs here.
func Locked(string) bool { return false }

// Status fails, since no daemon runs here.
func Status(io.Writer, string) error { return errNeedsLinux }

// ServeStatus does nothing, since no daemon runs here.
func (*Workers) ServeStatus(string, func() error, func() map[string]intake.Activity) {}

// WarnOfLeftover does nothing, since there are no tables here.
func WarnOfLeftover(context.Context, *slog.Logger, string) {}
