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
	s := admin.ForEngine(d.engine, admin.EngineOptions{})
	if fallback, ok := reporter.(*fallback.Reporter); ok {
		s = withUnsaved{s, fallback}
	}
	return func() { start(s) }
}

// withUnsaved also shows the bans that wait for a database that fails.
type withUnsaved struct {
	admin.Service
	reporter *fallback.Reporter
}

func (s withUnsaved) both() admin.Service {
	if unsaved := s.reporter.Unsaved(); unsaved != nil {
		return admin.Join(s.Service, admin.ForEngine(unsaved, admin.EngineOptions{}))
	}
	return s.Service
}

func (s withUnsaved) Bans(ctx context.Context, q admin.Query) (admin.Page, error) {
	return s.both().Bans(ctx, q)
}

func (s withUnsaved) Why(ctx context.Context, addr netip.Addr, port uint16) (admin.Answer, error) {
	return s.both().Why(ctx, addr, port)
}
