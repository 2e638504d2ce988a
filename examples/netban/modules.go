package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/nftward/nftward/examples/internal/adminapi"
	"github.com/nftward/nftward/examples/internal/metrics"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/examples/internal/share"
	"github.com/nftward/nftward/internal/offences"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/logcount"
	"github.com/nftward/nftward/ipdb/netban"
	"github.com/nftward/nftward/ipdb/sqlite"
)

// modules are the running parts of one configuration.
type modules struct {
	*config
	ctx      context.Context
	log      *slog.Logger
	workers  *service.Workers
	kernel   kernel
	endpoint *metrics.Endpoint
	store    ipdb.Store     // nil if only a search cluster has evidence
	checks   []func() error // what the status command asks

	activity  func() map[string]logcount.Activity // nil if no log is read
	counter   *logcount.Counter                   // the same
	logs      logs
	guardsSSH bool
	services  []admin.Service
}

// startModules opens the modules. They run only if all is open, so a start that fails has changed no ban.
func (d *daemon) startModules(ctx context.Context, w *service.Workers, store *sqlite.Store) (err error) {
	m := &modules{config: d.config, ctx: ctx, log: d.Log, workers: w, kernel: d.kernel}
	if m.endpoint, err = metrics.Listen("netban", m.metrics); err != nil {
		return err
	}
	w.Close(m.endpoint)
	if store != nil {
		m.store = store
		if m.net != nil { // the shipper too needs its backlog kept
			m.store = netban.Retain(store, m.net.distance)
		}
		m.endpoint.Flag("storing", "1 unless the last commit failed, or the database is deleted.", func() bool { return d.database.Err() == nil })
		m.checks = append(m.checks, d.database.Err)
	}
	if m.net != nil {
		if err := m.openNet(); err != nil {
			return fmt.Errorf("[net]: %w", err)
		}
	}
	if m.local != nil {
		if err := m.openLocal(); err != nil {
			return fmt.Errorf("[local]: %w", err)
		}
	} else if m.store != nil { // the fleet's evidence alone
		if _, err := m.openEngine(nil, nil, nil); err != nil {
			return err
		}
	}
	for _, table := range []string{localTable, netTable} {
		if (m.local == nil || m.local.place.table != table) && (m.net == nil || m.net.place.table != table) {
			service.WarnOfLeftover(ctx, m.log, table)
		}
	}
	w.ServeStatus(m.stateDir, m.problems, m.activity)
	adminapi.Prepare(w, adminapi.Options{
		Name: "netban", HistoryDir: m.state("history"), Notify: m.notify, Amend: m.amend, Metrics: m.endpoint, Logger: m.log,
	})(admin.Join(m.services...))
	w.Go(m.endpoint.Run, func(context.Context) error {
		m.log.Info("ready")
		d.Ready()
		return nil
	})
	return nil
}

func (m *modules) problems() (all error) {
	for _, check := range m.checks {
		all = errors.Join(all, check())
	}
	return all
}

func (m *modules) amend(ctx context.Context, status *admin.Status) {
	status.Add(m.problems())
	if status.Add(m.kernel.checkSets()); m.counter == nil {
		return
	}
	if status.Logs = m.counter.Activity(); len(m.logs.globs) > 0 { // they are one source, with the counter's name
		status.Logs = map[string]admin.Activity{m.logs.String(): status.Logs[counterName]}
	}
	if status.Add(m.counter.Check(ctx)); m.guardsSSH {
		status.SSH = []admin.Traffic{{}}
	}
	for i, p := range status.Problems {
		if p.Kind == admin.ProblemLogUnreadable && len(m.local.patterns) == 0 {
			status.Problems[i].Remedy = `by default only "Failed password" counts; set patterns in [local], such as "patterns = openssh"`
		}
	}
}

func (m *modules) openEngine(policy ipdb.Policy, enforcer ipdb.Enforcer, accept func(ipdb.Key) bool) (*ipdb.Engine, error) {
	exempt, err := service.NeverBan(m.banPrivate, m.log)
	if err != nil {
		return nil, err
	}
	engine, err := ipdb.New(m.store, policy, exempt, ipdb.Options{Enforcer: enforcer, Logger: m.log})
	if err != nil {
		return nil, err
	}
	m.endpoint.Engine(engine.Stats)
	fleet, err := share.Open(m.fleet, engine, share.Options{Accept: accept, Metrics: m.endpoint, Logger: m.log})
	if err != nil {
		return nil, err
	}
	m.workers.Go(engine.Run, fleet.Run)
	m.checks = append(m.checks, func() error { return errors.Join(engine.Stats().Err, fleet.Problem()) })
	return engine, nil
}

func (m *modules) openLocal() error {
	logs, err := m.local.logs(m.log)
	if err != nil {
		return err
	}
	kernel := m.kernel.local
	policy := ipdb.Threshold{Limit: m.local.limit, Window: m.local.timeout, Ban: m.local.timeout, IPv6Bits: kernel.ipv6Bits()}
	engine, err := m.openEngine(policy, kernel, kernel.holds)
	if err != nil {
		return err
	}
	counter, err := logs.counter(m.ctx, engine, m.log)
	if err != nil {
		return err
	}
	m.logs, m.counter, m.activity, m.guardsSSH = logs, counter, counter.Activity, slices.ContainsFunc(logs.patterns, offences.GuardsSSH)
	m.services = append(m.services, admin.ForEngine(engine, admin.EngineOptions{Describe: logs.nameRule}))
	m.endpoint.Sources(m.activity)
	m.workers.Go(func(ctx context.Context) error {
		if err := counter.Run(ctx); err != nil {
			return fmt.Errorf("follow %v: %w", logs, err)
		}
		return nil
	})
	// The sets are reconciled before we say that we are ready. A full set is no reason to stop.
	if err := engine.Sync(m.ctx); engine.Stats().Rebuilds == 0 {
		return err
	}
	return nil
}

func (m *modules) openNet() error {
	module, err := m.loadNet(m.ctx, m.log)
	if err != nil {
		return err
	}
	guard, err := module.guard(m.store, m.kernel.blocker)
	if err != nil {
		return err
	}
	declareGuard(m.endpoint, guard.Stats)
	m.workers.Go(guard.Run)
	m.services = append(m.services, guard.Admin())
	m.checks = append(m.checks, func() error { return errors.Join(guard.Stats().Err, guard.Stats().RankErr) })
	if module.files != nil {
		m.workers.Go(module.files.Run)
		m.checks = append(m.checks, module.files.health.Err)
	}
	if m.net.shipIndex != "" {
		shipper, err := module.shipper(m.store)
		if err != nil {
			return err
		}
		declareShipper(m.endpoint, shipper.Stats)
		m.workers.Go(shipper.Run)
		m.checks = append(m.checks, func() error { return shipper.Stats().Err })
	}
	return nil
}
