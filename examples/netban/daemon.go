package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/sqlite"
)

// A daemon is what outlasts a reload.
type daemon struct {
	*service.Daemon
	level    slog.LevelVar
	database *sqlite.Keeper
	config   *config
	kernel   kernel
}

// runDaemon runs one configuration after another, until a signal ends it.
func runDaemon(ctx context.Context, path string) error {
	d := new(daemon)
	return service.Run(ctx, service.Logger(os.Stderr, &d.level), func(ctx context.Context, process *service.Daemon) error {
		d.Daemon = process
		c, err := loadConfig(path)
		if err != nil {
			return err
		}
		// A second netban would count the same lines into the same database.
		if err := d.Lock(c.state(lockName)); errors.Is(err, service.ErrLocked) {
			return fmt.Errorf("another netban is running on %s; stop it first", c.stateDir)
		} else if err != nil {
			return fmt.Errorf("%w; run netban as root, make the directory writable, or set state-dir in [general]", err)
		}
		d.database = sqlite.NewKeeper(c.state(databaseName), sqlite.KeeperOptions{InForce: d.bansInForce, Logger: d.Log})
		defer d.database.Close()
		defer func() { d.kernel.close() }()
		return service.Reconfigure(ctx, process, c, c.reload, d.serve)
	})
}

func (c *config) reload() (*config, error) {
	next, err := loadConfig(c.path)
	if err == nil && next.stateDir != c.stateDir {
		return nil, fmt.Errorf("%s: a new state-dir needs a restart", c.path)
	}
	return next, err
}

// serve runs one configuration until it fails or ctx ends.
func (d *daemon) serve(ctx context.Context, c *config) error {
	d.level.Set(slog.LevelInfo)
	if c.debug {
		d.level.Set(slog.LevelDebug)
	}
	// The old handles are closed after the new ones are open, so that no other process can claim the tables.
	next, err := openKernel(ctx, c, d.Log)
	if err != nil {
		return err
	}
	d.kernel.close()
	d.config, d.kernel = c, next
	if err := next.claim(ctx); err != nil {
		return err
	}
	run := func(ctx context.Context, store *sqlite.Store) error {
		return d.Serve(ctx, func(ctx context.Context, w *service.Workers) error { return d.startModules(ctx, w, store) })
	}
	if c.local == nil && !c.ranksFromStore() {
		_ = d.database.Close() // all is committed
		return run(ctx, nil)
	}
	return d.database.Use(ctx, run)
}

func (d *daemon) bansInForce(ctx context.Context) ([]ipdb.Ban, error) {
	if d.config.local == nil {
		return nil, nil
	}
	bans, err := d.kernel.local.Bans(ctx)
	for i := range bans {
		if bans[i].Until.IsZero() { // a set without timeouts does not know
			bans[i].Until = time.Now().Add(d.config.local.timeout)
		}
	}
	return bans, err
}
