//go:build linux

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/adminapi"
	"github.com/nftward/nftward/examples/internal/metrics"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/examples/internal/share"
	"github.com/nftward/nftward/firewall/install"
	"github.com/nftward/nftward/firewall/nftfw"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/scheduler"
)

func (a *app) runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Keep the firewall loaded, and ban as lines are logged",
		Long: `Load the firewall, follow the logs and the lists, repair the firewall when
another program removes it, and run whitelist, expiry and tidy on time. The
other commands keep working beside it.

SIGHUP loads changed rules and settings. SIGTERM leaves the firewall in place.`,
		Example: "  nftfw run\n  nftfw run --metrics 9465",
		Args:    cobra.NoArgs,
		PreRun: func(cmd *cobra.Command, _ []string) {
			// Only here: another service, such as fail2ban, passes on its own directory.
			a.service, a.source.stateDir = true, service.StateDir("")
			for _, name := range []string{"metrics", "fleet"} {
				if flag := cmd.Flags().Lookup(name); flag.Changed {
					a.source.options = append(a.source.options, name+"="+strings.ReplaceAll(flag.Value.String(), "$", "$$"))
				}
			}
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			if c, err := a.source.read(); err != nil && c != nil {
				return errors.Join(err, a.restoreInstalled(cmd.Context(), c.StateDir))
			}
			return service.Run(cmd.Context(), nil, func(ctx context.Context, d *service.Daemon) error {
				return a.openFirewall(func(fw *nftfw.Firewall) error {
					d.Log = a.logger
					return d.Serve(ctx, func(ctx context.Context, w *service.Workers) error { return a.addWorkers(ctx, w, fw, d.Ready) })
				})
			})
		},
	}
	cmd.Flags().String("metrics", "", "serve Prometheus metrics on `[HOST:]PORT`; a port alone is on loopback")
	cmd.Flags().String("fleet", "", share.Help)
	cmd.Flags().StringVar(&a.notify, "notify", "", adminapi.NotifyHelp)
	return cmd
}

// restoreInstalled puts the last firewall that was loaded back in the kernel. At
// boot nothing else does, and a typo in config.ini must not leave the host open.
func (a *app) restoreInstalled(ctx context.Context, stateDir string) error {
	in, err := install.Open(stateDir, install.Options{})
	if err != nil {
		return nil //nolint:nilerr // the mistake is in sysvar itself
	}
	defer in.Close()
	if !errors.Is(in.Check(ctx), install.ErrDrift) {
		return nil
	}
	refuse := func(context.Context, scheduler.Action) error { return errors.New("the settings have a mistake") }
	return scheduler.New(stateDir, refuse, scheduler.Options{}).Do(ctx, func(ctx context.Context) error {
		if _, err := in.Repair(ctx); err != nil {
			return err
		}
		fmt.Fprintln(a.stderr, "The last good firewall is loaded, but nothing is banned until the settings are corrected.")
		return nil
	})
}

func (a *app) addWorkers(ctx context.Context, w *service.Workers, fw *nftfw.Firewall, ready func()) error {
	endpoint, err := metrics.Listen("nftfw", a.config.metrics)
	if err != nil {
		// At boot the address may not be up yet, and the network waits for the firewall.
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		return errors.Join(err, fw.Run(ctx, nftfw.RunOptions{Ready: stop}))
	}
	declareMetrics(endpoint, fw.Stats)
	endpoint.Sources(fw.Activity)
	reload := make(chan struct{}, 1)
	runFleet, fleetProblem := share.Hook(a.config.fleet, share.Options{Logger: a.logger, Metrics: endpoint})
	opts := nftfw.RunOptions{
		Admin: adminapi.Prepare(w, adminapi.Options{
			Name: "nftfw", HistoryDir: filepath.Join(a.config.StateDir, "history"), Notify: cmp.Or(a.notify, a.config.notify), Metrics: endpoint, Logger: a.logger,
			Amend: func(_ context.Context, status *admin.Status) { status.Add(fleetProblem()) },
		}),
		Reload:      reload,
		FreeMemory:  debug.FreeOSMemory,
		Reconfigure: a.reconfigure,
		Share:       runFleet,
		Ready:       ready,
	}
	w.Go(endpoint.Run, func(ctx context.Context) error { return fw.Run(ctx, opts) })
	w.OnReload(func() error {
		select {
		case reload <- struct{}{}:
		default: // one is waiting already
		}
		return nil
	})
	return nil
}

func (a *app) reconfigure() (nftfw.Config, error) {
	c, err := a.readConfig()
	if err != nil {
		return nftfw.Config{}, err
	}
	if c.metrics != a.config.metrics || c.fleet != a.config.fleet || c.notify != a.config.notify {
		a.logger.Warn("a change to metrics, fleet or notify takes a restart")
	}
	return c.Config, nil
}

func declareMetrics(e *metrics.Endpoint, stats func() nftfw.Stats) {
	e.Counter("log_bytes_total", "Bytes read from logs and the journal.", func() uint64 { return stats().LogBytes })
	e.Counter("offences_total", "Matches that were counted.", func() uint64 { return stats().Offences })
	e.Counter("exempted_total", "Matches from addresses that are never banned.", func() uint64 { return stats().Exempted })
	e.Counter("bans_total", "Bans that began.", func() uint64 { return stats().Bans })
	e.Counter("lifts_total", "Bans that were lifted early.", func() uint64 { return stats().Lifts })
	e.Counter("expired_total", "Bans that ended on time.", func() uint64 { return stats().Expired })
	e.Counter("loads_total", "Loads that changed the kernel.", func() uint64 { return stats().Loads })
	e.Counter("load_failures_total", "Loads that failed.", func() uint64 { return stats().LoadFailures })
	e.Counter("repairs_total", "Repairs after another program changed the firewall.", func() uint64 { return stats().Repairs })
	e.Gauge("banned", "Files in effect in blacklist.d.", func() float64 { return float64(stats().Banned) })
	e.Gauge("problems", "Open problems, as status lists them.", func() float64 { return float64(stats().Problems) })
	e.Flag("paused", "Whether the service is paused.", func() bool { return stats().Paused })
}
