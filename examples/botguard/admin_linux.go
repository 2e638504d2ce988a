package main

import (
	"context"
	"path/filepath"

	"github.com/nftward/nftward/botguard/guardadmin"
	"github.com/nftward/nftward/examples/internal/adminapi"
	"github.com/nftward/nftward/examples/internal/metrics"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/ipdb/admin"
)

var errDryRun = admin.Problem{
	Kind: admin.ProblemFault, Cause: "this is a dry run, so it blocks nobody", Remedy: "set " + enabledKey + " to true, and run it without --dry-run",
}

func (d *daemon) serveAdmin(w *service.Workers, endpoint *metrics.Endpoint) {
	opts := adminapi.Options{Name: "botguard", Notify: d.config.notify, Amend: d.amendStatus, Metrics: endpoint, Logger: d.log}
	if d.noKernel { // it may run beside the other
		opts.Name = "botguard-serve"
	}
	where := guardadmin.Options{Ports: d.config.ports}
	if !d.dryRun {
		opts.HistoryDir = filepath.Join(stateDir(), "history")
	}
	if !d.dryRun && d.table != nil {
		where.Kernel = d.table
	}
	adminapi.Prepare(w, opts)(guardadmin.New(d.guard, where))
}

func (d *daemon) amendStatus(_ context.Context, status *admin.Status) {
	if status.Logs = d.meter.Activity(); d.table != nil {
		status.Repairs = d.table.Stats().Repairs
	}
	if d.dryRun {
		status.Add(errDryRun)
	}
}
