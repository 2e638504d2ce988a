package main

import (
	"context"
	"net/netip"

	"github.com/nftward/nftward/examples/internal/adminapi"
	"github.com/nftward/nftward/examples/internal/metrics"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/blocklist"
	"github.com/nftward/nftward/ipdb/fallback"
)

func (d *daemon) prepareAdmin(w *service.Workers, endpoint *metrics.Endpoint, reporter blocklist.Reporter, problems func() error) func() {
	start := adminapi.Prepare(w, adminapi.Options{
		Name: "blocklistd", HistoryDir: d.opts.database + ".history", Notify: d.opts.notify, Metrics: endpoint, Logger: d.Log,
		Amend: func(_ context.Context, status *admin.Status) {
			status.Add(problems())
			for _, port := range d.policy.TCPPorts() {
				status.SSH = append(status.SSH, admin.Traffic{Protocol: ipdb.TCP, First: port, Last: port})
			}
		},
	})
	opts := admin.EngineOptions{Spares: d.spares}
	s := admin.ForEngine(d.engine, opts)
	if fallback, ok := reporter.(*fallback.Reporter); ok {
		s = fallback.Admin(opts)
	}
	return func() { start(s) }
}

func (d *daemon) spares(prefix netip.Prefix) []string {
	if d.policy.Spares(ipdb.Key{Prefix: prefix}) {
		return []string{"a line under [remote] spares it"}
	}
	return nil
}
