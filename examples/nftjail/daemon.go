package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/adminapi"
	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/examples/internal/metrics"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/examples/internal/share"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/jail"
	"github.com/nftward/nftward/ipdb/jail/jailconf"
	"github.com/nftward/nftward/ipdb/logcount"
	"github.com/nftward/nftward/ipdb/sqlite"
)

// A daemon is the running service.
type daemon struct {
	*service.Daemon
	dryRun                 bool
	fleet, metrics, notify string

	lock     string // the file that is locked until the process ends
	level    slog.LevelVar
	banLog   *banLog
	database *sqlite.Keeper // nil without a dbfile
	stop     context.CancelFunc
	repeal   atomic.Bool // the table is to be removed at the end

	changing sync.Mutex
	state    atomic.Pointer[state]
	group    *jail.Group
	checks   []func() error
}

// A state is the configuration that runs.
type state struct {
	*jailconf.Config
	stopped []string // the jails that a client has stopped
	refused error    // why the last reload failed
}

func runCommand(dir *configDir) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "run the jails",
		Long: `Run the jails until SIGTERM or SIGINT, which leave the native bans in force. SIGHUP reads
the configuration again. A bad jail is reported, and the others run.

A dry run can run beside fail2ban. It prints the lines of fail2ban.log, and runs no action
but ignorecommand. It leaves the kernel, the database, the socket and the log alone.`,
		Example: "  nftjail run --dry-run\n  nftjail run --metrics 9191",
		Args:    cobra.NoArgs,
	}
	d := &daemon{banLog: newBanLog()}
	cmd.Flags().BoolVar(&d.dryRun, "dry-run", false, "only print what would be banned")
	cmd.Flags().StringVar(&d.fleet, "fleet", "", share.Help)
	cmd.Flags().StringVar(&d.notify, "notify", "", adminapi.NotifyHelp)
	cmd.Flags().StringVar(&d.metrics, "metrics", "", "serve Prometheus metrics at this `ADDRESS`; a port alone is on loopback")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		log := slog.New(teeHandler{service.Logger(os.Stderr, &d.level).Handler(), d.banLog})
		return service.Run(cmd.Context(), log, func(ctx context.Context, process *service.Daemon) error {
			config, err := dir.load()
			if err != nil {
				return err
			}
			d.Daemon = process
			d.state.Store(&state{Config: config})
			return d.run(ctx, config)
		})
	}
	return cmd
}

func (d *daemon) run(ctx context.Context, config *jailconf.Config) error {
	ctx, d.stop = context.WithCancel(ctx)
	defer d.stop()
	path := config.Database()
	if d.dryRun {
		path = ""
	} else {
		d.fleet, d.metrics = cmp.Or(d.fleet, config.Fleet), cmp.Or(d.metrics, config.Metrics)
		d.notify = cmp.Or(d.notify, config.Notify)
		d.lock, _ = filepath.Abs(cmp.Or(path, config.Socket) + ".lock") // or the claim fails
		if err := d.claim(config.Socket, d.lock); err != nil {
			return err
		}
	}
	logging, stopLogging := context.WithCancel(context.WithoutCancel(ctx))
	go d.banLog.run(logging)
	defer d.banLog.flush()
	defer stopLogging()
	d.directLog(config)
	d.banLog.say(slog.LevelInfo, "Starting nftjail "+cli.Version())
	defer d.banLog.say(slog.LevelInfo, "Exiting nftjail")
	d.logProblems(config)

	serve := func(ctx context.Context, store ipdb.Store) error {
		return d.Serve(ctx, func(ctx context.Context, w *service.Workers) error { return d.open(ctx, w, store) })
	}
	if path == "" {
		return serve(ctx, ipdb.NewMemory(ipdb.MemoryOptions{}))
	}
	d.database = sqlite.NewKeeper(path, sqlite.KeeperOptions{InForce: bansInKernel, Logger: d.Log})
	defer d.database.Close()
	return d.database.Use(ctx, func(ctx context.Context, store *sqlite.Store) error { return serve(ctx, store) })
}

// claim keeps a second nftjail, and a running fail2ban, from counting the same lines.
func (d *daemon) claim(socket, lock string) error {
	if answers(socket) {
		return fmt.Errorf("fail2ban or another nftjail is running on %s; stop it first, or try --dry-run", socket)
	}
	switch err := d.Lock(lock); {
	case errors.Is(err, service.ErrLocked):
		return fmt.Errorf("another nftjail is running on %s; stop it first", filepath.Dir(lock))
	case err != nil:
		return fmt.Errorf("%w; run nftjail as root, or set dbfile in fail2ban.local", err)
	}
	return nil
}

func (d *daemon) directLog(c *jailconf.Config) {
	d.banLog.level.Set(c.LogLevel)
	d.level.Set(min(c.LogLevel, slog.LevelInfo))
	var stream io.Writer = os.Stderr
	path := c.LogFile
	switch {
	case d.dryRun:
		stream, path = os.Stdout, ""
	case c.LogTarget == c.LogFile:
		stream = nil
	case c.LogTarget == "STDOUT":
		stream = os.Stdout
	}
	if stream != nil && !slices.ContainsFunc(c.Jails, func(j *jailconf.Jail) bool { return j.ReadsOwnLog }) {
		path = ""
	}
	d.banLog.direct(stream, path)
}

func (d *daemon) logProblems(c *jailconf.Config) {
	problems, _ := errors.AsType[jailconf.Problems](c.Err())
	for _, p := range problems {
		d.Log.Error("the configuration has a problem", "error", p)
	}
}

func (d *daemon) jailsOf(s *state) []jail.Jail {
	jails := slices.DeleteFunc(s.Runnable(), func(j jail.Jail) bool { return slices.Contains(s.stopped, j.Name) })
	for i := range jails {
		if d.dryRun {
			jails[i].Actions = nil
		}
	}
	return jails
}

// open opens all that the service needs, on one store.
func (d *daemon) open(ctx context.Context, w *service.Workers, store ipdb.Store) error {
	s := d.state.Load()
	endpoint, err := metrics.Listen("nftjail", d.metrics)
	if err != nil {
		return err
	}
	w.Close(endpoint)
	exempt, err := neverBanList(d.Log)
	if err != nil {
		return err
	}
	opts := jail.Options{Table: tableName, NoTable: d.dryRun, NeverBan: exempt, OnEvent: d.banLog.event, Logger: d.Log}
	if !d.dryRun {
		server := &server{daemon: d, socket: s.Socket, pidFile: s.PIDFile}
		if err := server.listen(); err != nil {
			return err
		}
		w.Defer(server.close)
		w.Go(server.run)
		w.ServeStatus(s.Socket, d.problems, d.activity)
		opts.BeforeReading = d.prepareAdmin(w, endpoint)
	}
	group, err := jail.Open(ctx, store, d.jailsOf(s), opts)
	if err != nil {
		return err
	}
	w.Close(group)
	w.Defer(func() { d.removeTable(context.WithoutCancel(ctx), group) })
	fleet, err := share.Open(d.fleet, group.Engine(), share.Options{Accept: group.Accepts, Metrics: endpoint, Logger: d.Log})
	if err != nil {
		return err
	}
	d.group, d.checks = group, []func() error{group.Err, d.banLog.Err, fleet.Problem}
	if d.database != nil {
		d.checks = append(d.checks, d.database.Err)
		endpoint.Flag("storing", "1 unless the last commit failed, or the database is deleted.", func() bool { return d.database.Err() == nil })
	}
	d.declareMetrics(endpoint)
	w.OnReload(func() error {
		err := d.reload(ctx)
		if err == nil {
			d.Log.Info("reloaded")
		}
		return err
	})
	w.Every(2*time.Second, d.refresh)
	w.Go(group.Run, fleet.Run, endpoint.Run, func(context.Context) error {
		d.Log.Info("ready", "jails", len(group.Stats()))
		d.Ready()
		return nil
	})
	return nil
}

func (d *daemon) prepareAdmin(w *service.Workers, endpoint *metrics.Endpoint) func(*jail.Group) {
	opts := adminapi.Options{
		Name: "nftjail", Notify: d.notify, Metrics: endpoint, Logger: d.Log,
		Amend: func(_ context.Context, status *admin.Status) { status.Add(d.problems()) },
	}
	if path := d.state.Load().Database(); path != "" {
		opts.HistoryDir = path + ".history"
	}
	start := adminapi.Prepare(w, opts)
	return func(g *jail.Group) { start(g.Admin()) }
}

func (d *daemon) removeTable(ctx context.Context, group *jail.Group) {
	if !d.repeal.Load() {
		return
	}
	listings, _ := group.List(ctx) // only for the log
	if err := group.RemoveTable(ctx); err != nil {
		d.Log.Error("the bans stay in force", "error", err)
		return
	}
	for name, l := range listings {
		for _, b := range l.Bans {
			d.banLog.event(jail.Event{Kind: eventRepealed, Jail: name, Offender: b.Offender})
		}
	}
}

// change makes the jails run as the function says, given how they run now.
func (d *daemon) change(ctx context.Context, next func(old state) (state, error)) error {
	d.changing.Lock()
	defer d.changing.Unlock()
	s, err := next(*d.state.Load())
	if err != nil {
		return err
	}
	d.directLog(s.Config)
	if err := d.group.Reload(ctx, d.jailsOf(&s)); err != nil {
		return err
	}
	d.state.Store(&s)
	return nil
}

func (d *daemon) reload(ctx context.Context) error {
	return d.change(ctx, func(old state) (state, error) {
		config, err := old.Reload()
		if err != nil {
			old.refused = fmt.Errorf("the last reload failed, so the old configuration runs: %w", err)
			d.state.Store(&old)
			return old, err
		}
		if config.Socket != old.Socket || config.DBFile != old.DBFile || config.Fleet != old.Fleet || config.Metrics != old.Metrics || config.Notify != old.Notify {
			d.Log.Warn("a new socket, dbfile, fleet, metrics or notify needs a restart")
		}
		d.banLog.say(slog.LevelInfo, "Reload all jails")
		d.logProblems(config)
		return state{Config: config}, nil
	})
}

// refresh takes up the logs that have appeared, and changes to the files of ignoreip.
func (d *daemon) refresh(ctx context.Context) {
	if s := d.state.Load(); s.Refresh() == s.Config {
		return
	}
	err := d.change(ctx, func(s state) (state, error) {
		s.Config = s.Refresh()
		return s, nil
	})
	if err != nil && ctx.Err() == nil {
		d.Log.Error("a new log or a change to ignoreip is not taken up", "error", err)
	}
}

func (d *daemon) problems() error {
	s := d.state.Load()
	all := errors.Join(s.Err(), s.refused)
	for _, name := range s.stopped {
		all = errors.Join(all, fmt.Errorf("jail %s is stopped", name))
	}
	for _, check := range d.checks {
		all = errors.Join(all, check())
	}
	return all
}

func (d *daemon) activity() map[string]logcount.Activity {
	logs := map[string]logcount.Activity{}
	for name, stats := range d.group.Stats() {
		logs[name] = stats.Log
	}
	return logs
}

func (d *daemon) declareMetrics(e *metrics.Endpoint) {
	e.Engine(d.group.Engine().Stats)
	e.Sources(d.activity)
	e.Flag("healthy", "1 while the status command has no problem to show.", func() bool { return d.problems() == nil })
	each := func(name, help string, value func(jail.Stats) float64) {
		metrics.Each(e, name, help, "jail", d.group.Stats, value)
	}
	each("jail_failures_total", "Failures that counted.", func(s jail.Stats) float64 { return float64(s.Failures) })
	each("jail_bans_total", "Bans begun or restored.", func(s jail.Stats) float64 { return float64(s.Bans) })
	each("jail_banned", "Bans in force.", func(s jail.Stats) float64 { return float64(s.Banned) })
	each("jail_timeouts_total", "Times that an expression gave up on a line.", func(s jail.Stats) float64 { return float64(s.Timeouts) })
}
