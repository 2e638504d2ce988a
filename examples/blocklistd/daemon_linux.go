package main

import (
	"context"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/examples/internal/metrics"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/examples/internal/share"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/blocklist"
	"github.com/nftward/nftward/ipdb/fallback"
	"github.com/nftward/nftward/ipdb/neverban"
	"github.com/nftward/nftward/ipdb/sqlite"
)

type daemon struct {
	*service.Daemon
	opts     *options
	stderr   io.Writer
	sockets  []string
	names    []string // of the rules at the start
	policy   *blocklist.Policy
	exempt   *neverban.List
	backend  *backend
	database *sqlite.Keeper
	engine   *ipdb.Engine // replaced after each recovery, while no worker runs
	badRules atomic.Bool  // the rules in use are not those in the files
}

func runDaemon(ctx context.Context, stderr io.Writer, opts *options) error {
	return service.Run(ctx, newLogger(stderr, opts.debug || opts.verbose), func(ctx context.Context, process *service.Daemon) error {
		d := &daemon{Daemon: process, opts: opts, stderr: stderr, backend: &backend{opts: opts, log: process.Log}}
		if err := d.configure(); err != nil {
			return err
		}
		if err := lockDatabase(process, opts.database); err != nil {
			return err
		}
		defer d.backend.close()
		if err := d.backend.open(ctx); err != nil {
			return err
		}
		d.database = sqlite.NewKeeper(opts.database, sqlite.KeeperOptions{InForce: d.backend.bansInForce, OnRecover: d.backend.onRecover, Logger: d.Log})
		defer d.database.Close()
		return d.database.Use(ctx, func(ctx context.Context, store *sqlite.Store) error {
			return d.Serve(ctx, func(ctx context.Context, w *service.Workers) error { return d.start(ctx, w, store) })
		})
	})
}

func (d *daemon) configure() error {
	config, err := d.opts.rules.load()
	if config == nil {
		return err
	}
	d.logConfig(config, err)
	d.names = config.Names()
	onHealth := func(err error) { d.engine.SetHealth("interfaces", err) }
	if d.policy, err = blocklist.NewPolicy(config, blocklist.PolicyOptions{OnHealth: onHealth}); err != nil {
		return err
	}
	if d.exempt, err = service.NeverBan(d.opts.banPrivate, d.Log); err != nil {
		return err
	}
	if d.sockets, err = socketPaths(d.opts.sockets, d.opts.socketsFile); err != nil {
		return err
	}
	if !exists(d.opts.database) {
		d.Log.Info("making a database; that of the original blocklistd is not read", "path", d.opts.database)
	}
	return refuseBerkeley(d.opts.database)
}

// start opens all that depends on the database.
func (d *daemon) start(ctx context.Context, w *service.Workers, store *sqlite.Store) error {
	enforcer, err := d.backend.enforcer(ctx, store)
	if err != nil {
		return err
	}
	if d.engine, err = ipdb.New(store, d.policy, d.exempt, ipdb.Options{Enforcer: enforcer, Logger: d.Log}); err != nil {
		return err
	}
	reporter, waitingErr, err := d.openReporter(ctx, w)
	if err != nil {
		return err
	}
	server, err := blocklist.Listen(d.sockets, reporter, blocklist.ServerOptions{AuthFailWeight: d.opts.authFailWeight, Logger: d.Log})
	if err != nil {
		return err
	}
	w.Close(server)
	if err := d.backend.flush(ctx, d.engine, enforcer, d.names); err != nil {
		return err
	}
	endpoint, err := metrics.Listen("blocklistd", d.opts.metrics)
	if err != nil {
		return err
	}
	w.Close(endpoint)
	storeErr := func() error { return errors.Join(server.Stats().Err, waitingErr(), d.database.Err()) }
	d.declareMetrics(endpoint, d.engine, server, storeErr)
	fleet, err := share.Open(d.opts.fleet, d.engine, share.Options{
		Logger: d.Log, Metrics: endpoint,
		Accept: func(key ipdb.Key) bool { return !d.policy.Spares(key) },
	})
	if err != nil {
		return err
	}
	problems := func() error {
		all := errors.Join(storeErr(), d.engine.Stats().Err, fleet.Problem())
		if d.badRules.Load() {
			return errors.Join(all, errBadRules)
		}
		return all
	}
	w.ServeStatus(d.opts.database, problems, nil)
	startAdmin := d.prepareAdmin(w, endpoint, reporter, problems)
	w.OnReload(d.reload)
	w.Go(server.Run, d.policy.Run, endpoint.Run, fleet.Run, func(ctx context.Context) error { return d.enforce(ctx, startAdmin) })
	w.GoLast(d.enforceLastReports)
	return nil
}

// openReporter returns what takes the reports, and a function that says why they wait.
// A control program has no fallback, since its ids need the database.
func (d *daemon) openReporter(ctx context.Context, w *service.Workers) (blocklist.Reporter, func() error, error) {
	if d.backend.unsaved == nil {
		return d.engine, func() error { return nil }, nil
	}
	reporter, err := fallback.New(ctx, d.engine, d.policy, d.exempt, d.backend.unsaved, fallback.Options{Rule: d.opts.rules.name, Logger: d.Log})
	if err != nil {
		return nil, nil, err
	}
	w.GoLast(reporter.Run)
	return reporter, reporter.Err, nil
}

// enforce says that the daemon is ready once the stored bans are in force.
func (d *daemon) enforce(ctx context.Context, startAdmin func()) error {
	progress := cli.StartProgress(d.stderr, "restoring the bans", 0)
	err := d.engine.Sync(ctx)
	progress.Stop()
	if d.engine.Stats().Rebuilds == 0 {
		return err
	}
	startAdmin() // no sooner, or the store would be read twice
	d.Log.Info("ready", "sockets", d.sockets)
	d.Ready()
	return d.engine.Run(ctx)
}

// enforceLastReports waits until the server has stored its last reports.
func (d *daemon) enforceLastReports(ctx context.Context) error {
	<-ctx.Done()
	if d.engine.Stats().Rebuilds > 0 {
		last, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		_ = d.engine.Sync(last) // it logs what fails, and the next start makes up for that
	}
	return nil
}
