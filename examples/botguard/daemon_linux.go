package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/botguard/follow"
	"github.com/nftward/nftward/botguard/kernel"
	"github.com/nftward/nftward/botguard/ranges"
	"github.com/nftward/nftward/examples/internal/metrics"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/firewall/conntrack"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/unixsocket"
)

const (
	ownTable         = "botguard"
	maintainInterval = 500 * time.Millisecond
	robotsInterval   = 10 * time.Second
)

// A daemon is the running service.
type daemon struct {
	runFlags
	config   *config            // as at the start
	crawlers []botguard.Crawler // as last loaded
	started  time.Time
	*recorder

	control *unixsocket.Socket
	guard   *botguard.Guard
	table   *kernel.Table // nil if it only answers proxies
	meter   intake.Meter
}

func run(cmd *cobra.Command, flags runFlags) error {
	return service.Run(cmd.Context(), nil, func(ctx context.Context, process *service.Daemon) error {
		c, err := flags.loadForService()
		if err != nil {
			return err
		}
		var events io.Writer
		if flags.json {
			events = cmd.OutOrStdout()
		}
		d := &daemon{runFlags: flags, config: c, crawlers: c.guard.Crawlers, started: time.Now(), recorder: newRecorder(c, cmd.ErrOrStderr(), events)}
		defer d.closeFiles()
		process.Log = d.log
		if d.noKernel && !c.enabled { // to exit would make the proxy refuse everybody
			d.log.Warn("allowing every request, because " + enabledKey + " is false")
			d.dryRun = true
		}
		if err = d.lock(process); err != nil {
			return err
		}
		d.warn(c.notes)
		if c.enabled || d.dryRun {
			err = process.Serve(ctx, func(ctx context.Context, w *service.Workers) error { return d.start(ctx, w, process.Ready) })
		} else if err = d.removeTable(ctx); err == nil {
			process.Ready()
		}
		if errors.Is(err, kernel.ErrClaimed) {
			err = fmt.Errorf("%w (the setting is %sTABLE)", err, keyPrefix)
		}
		return err
	})
}

func (f *runFlags) loadForService() (*config, error) {
	c, err := f.load()
	if err != nil {
		return nil, err
	}
	if f.noKernel {
		c.authListen = cmp.Or(c.authListen, defaultAuthListen)
	}
	if c.authListen == "" && c.enabled {
		err = c.checkRequestsAreSeen()
	}
	return c, cmp.Or(err, c.loadBudgetFiles())
}

// lock keeps a second service away from this one's socket and state.
func (d *daemon) lock(process *service.Daemon) error {
	switch err := process.Lock(d.socketPath() + ".lock"); {
	case errors.Is(err, service.ErrLocked):
		return fmt.Errorf("another botguard is running on %s: stop it first", d.socketPath())
	case err != nil:
		return fmt.Errorf("control socket: %w; run as root, or give --socket", err)
	case d.dryRun || !d.config.enabled:
		return nil
	}
	switch err := process.Lock(filepath.Join(stateDir(), "lock")); {
	case errors.Is(err, service.ErrLocked):
		return fmt.Errorf("another botguard keeps its state in %s: stop it first, or set STATE_DIRECTORY", stateDir())
	case err != nil: // guarding without a state is better than not guarding
		d.log.Error("the state cannot be saved", "error", err)
	}
	return nil
}

func (d *daemon) tableName() string {
	name := cmp.Or(d.config.table, ownTable)
	if d.config.nftbanSets {
		name = cmp.Or(d.config.table, "nftban")
	}
	if d.dryRun {
		name += "_dry_run" // so that it lifts no real ban
	}
	return name
}

// removeTable ends what an earlier run left in our own table. The state file keeps it.
func (d *daemon) removeTable(ctx context.Context) error {
	d.log.Warn("not guarding, because " + enabledKey + " is false")
	if d.config.nftbanSets {
		return nil
	}
	table, err := kernel.Open(kernel.Options{Table: d.tableName(), Logger: d.log})
	if err != nil {
		return err
	}
	return errors.Join(table.Remove(ctx), table.Close())
}

// start puts the states in force, and adds the workers.
func (d *daemon) start(ctx context.Context, w *service.Workers, ready func()) (err error) {
	c := d.config
	if d.control, err = unixsocket.Listen(d.socketPath(), 0o600); err != nil {
		return fmt.Errorf("control socket: %w", err)
	}
	w.Defer(d.control.Close)
	endpoint, err := metrics.Listen("botguard", c.metrics)
	if err != nil {
		return err
	}
	w.Close(endpoint)
	if err := d.open(ctx, w); err != nil {
		return err
	}
	for _, source := range append([]string{c.signalFile}, c.accessLogs...) {
		d.meter.Add(source, 0, 0)
	}
	d.declareMetrics(endpoint)
	endpoint.Sources(d.meter.Activity)

	d.serveAdmin(w, endpoint)
	w.GoLast(d.runGuard)
	w.Go(endpoint.Run, d.serveControl, func(ctx context.Context) error {
		return follow.Signals(ctx, d.guard, c.signalFile, follow.Options{Poll: c.signalPoll, OnRead: d.meter.Add, OnHealth: d.healthOf("the signal file"), Logger: d.log})
	})
	if len(c.accessLogs) > 0 {
		w.Go(func(ctx context.Context) error {
			return follow.AccessLogs(ctx, d.guard, c.accessLogs, follow.Options{
				Detector: c.detector, Format: c.logFormat, OnRead: d.meter.Add, OnHealth: d.healthOf("the access logs"), Logger: d.log,
			})
		})
	}
	if c.fetchRanges {
		w.Go(ranges.New(d.guard, ranges.Options{Dir: rangesDir(), Logger: d.log}).Run)
	}
	w.Every(maintainInterval, func(context.Context) { d.reopenLostFiles() })
	w.OnReload(func() error { return d.reload(ctx) })
	var where []any
	if d.table != nil {
		where = append(where, "table", d.tableName(), "ports", c.ports)
	}
	if c.authListen != "" {
		where = append(where, "auth", c.authListen)
	}
	d.log.With(where...).Info("started", "crawlers", len(c.guard.Crawlers), "dry_run", d.dryRun)
	ready()
	return nil
}

// open makes the guard, and what puts its decisions in force: the table, the listener for proxies, or both.
func (d *daemon) open(ctx context.Context, w *service.Workers) (err error) {
	c, opts := d.config, d.config.guard
	if opts.Exempt, err = c.neverBan(d.log); err != nil {
		return err
	}
	if opts.OnEvent, opts.Logger = d.record, d.log; !d.dryRun {
		opts.StateFile = filepath.Join(stateDir(), "state.jsonl")
	}
	if !d.noKernel {
		if err = d.openKernel(w, &opts); err != nil {
			return err
		}
	}
	if d.guard, err = botguard.New(opts); err != nil {
		return err
	}
	if err = cmp.Or(d.followProxies(ctx, w), c.setRobots(d.guard)); err != nil {
		return err
	}
	if len(c.robotsFiles) > 0 {
		w.Every(robotsInterval, func(context.Context) { d.guard.SetHealth("robots.txt", c.setRobots(d.guard)) })
	}
	if d.table != nil {
		if err = d.takeOver(context.WithoutCancel(ctx)); err != nil {
			return err
		}
		w.Every(maintainInterval, d.maintainTable)
	}
	if c.authListen != "" {
		return d.offerAuth(w)
	}
	if slices.ContainsFunc(opts.Crawlers, func(c botguard.Crawler) bool { return c.Total.Burst > 0 }) {
		d.log.Warn("the crawlers' totals do nothing, since the kernel sees no requests: set " + keyPrefix + "AUTH_LISTEN")
	}
	return nil
}

// openKernel gives the guard its view of the kernel.
func (d *daemon) openKernel(w *service.Workers, opts *botguard.Options) (err error) {
	c := d.config
	borrowed := c.nftbanSets && !d.dryRun
	d.table, err = kernel.Open(kernel.Options{
		Table: d.tableName(), Ports: c.ports, Suspect: opts.WithDefaults().Connections.Suspect, Exempt: opts.Exempt,
		DryRun: d.dryRun, NFTBan: borrowed, Logger: d.log,
	})
	if err != nil {
		return err
	}
	w.Close(d.table)
	connections, err := conntrack.Open(conntrack.Options{Ports: c.ports})
	if err != nil {
		return err
	}
	w.Close(connections)

	opts.Enforcer, opts.SuspectReader, opts.ConnCounter, opts.PressureGauge = d.table, d.table, connections, connections
	opts.IPv6ByAddress = borrowed
	return nil
}

// takeOver puts the saved states in force, and keeps the bans that only the
// kernel has: the state file may be lost, damaged, or older than a crash.
func (d *daemon) takeOver(ctx context.Context) error {
	if !d.dryRun {
		if d.tableName() != ownTable {
			service.WarnOfLeftover(ctx, d.log, ownTable)
		}
		banned, err := d.table.Bans(ctx)
		if err != nil {
			return err
		}
		if n := d.guard.Adopt(banned); n > 0 {
			d.log.Warn("keeping bans that the kernel has and the state file lacks", "bans", n)
		}
	}
	return d.guard.Rebuild(ctx)
}

func (d *daemon) runGuard(ctx context.Context) error {
	err := d.guard.Run(ctx)
	if d.dryRun && d.table != nil {
		err = errors.Join(err, d.table.Remove(context.WithoutCancel(ctx)))
	}
	d.log.Info("stopped")
	return err
}

func (d *daemon) maintainTable(ctx context.Context) {
	d.guard.SetHealth("the table", d.table.Maintain(context.WithoutCancel(ctx)))
}

// healthOf returns a function that shows a part's error in the log, the status and the metrics.
func (d *daemon) healthOf(part string) func(error) {
	return func(err error) { d.guard.SetHealth(part, err) }
}
