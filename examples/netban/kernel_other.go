//go:build !linux

package main

import (
	"errors"
	"log/slog"

	"github.com/nftward/nftward/ipdb/netban"
)

var errNeedsLinux = errors.New("banning needs Linux; only the commands, such as report, work here")

func openLocalKernel(place, bool, *slog.Logger) (localKernel, error) {
	return localKernel{}, errNeedsLinux
}

func openNetKernel(place, bool, *slog.Logger) (netban.Blocker, target, error) {
	return nil, nil, errNeedsLinux
}

func (kernel) checkSets() error { return nil }
