package main

import (
	"context"
	"errors"
	"log/slog"

	"github.com/nftward/nftward/ipdb/blocklist"
)

var errBadRules = errors.New("the configuration has a bad line; run the daemon with -n to see it")

func (d *daemon) reload() error {
	config, err := d.opts.rules.load()
	if err == nil {
		err = d.policy.SetConfig(config)
	}
	if err != nil {
		d.logProblems(slog.LevelError, "bad configuration", err)
		d.badRules.Store(true)
		return errBadRules
	}
	d.logConfig(config, nil)
	return nil
}

func (d *daemon) logConfig(config *blocklist.Config, skipped error) {
	d.logProblems(slog.LevelWarn, "check the configuration", config.Notes().Err())
	d.logProblems(slog.LevelError, "line left out", skipped)
	d.badRules.Store(skipped != nil)
	local, remote := config.Len()
	d.Log.Info("rules loaded", "local", local, "remote", remote)
}

func (d *daemon) logProblems(level slog.Level, message string, err error) {
	if problems, ok := errors.AsType[blocklist.Problems](err); ok {
		for _, p := range problems {
			d.Log.Log(context.Background(), level, message, "problem", p)
		}
	} else if err != nil {
		d.Log.Log(context.Background(), level, message, "problem", err)
	}
}
