// Package collector exports the status of an admin.Server to Prometheus. Use it to graph bans, and
// to be alerted of problems:
//
//	prometheus.MustRegister(collector.New(server, "shop"))
//
// Each metric has the label service. No label holds an address or a log's text.
package collector

import (
	"context"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/nftward/nftward/ipdb/admin"
)

// A Source is an [admin.Server], or an [admin.Client] for one in another process.
type Source interface {
	Status(context.Context) (admin.Status, error)
}

type collector struct {
	source                              Source
	up, bans, problems, events, repairs *prometheus.Desc
}

// New returns a collector that asks the source at each scrape, for up to 5 seconds.
func New(source Source, service string) prometheus.Collector {
	describe := func(name, help string, labels ...string) *prometheus.Desc {
		return prometheus.NewDesc("nftward_"+name, help, labels, prometheus.Labels{"service": service})
	}
	return &collector{
		source:   source,
		up:       describe("healthy", "1 if the service answers, and has no problem."),
		bans:     describe("bans", "Bans in force."),
		problems: describe("problems", "Open problems. A kind that has none is left out.", "kind"),
		events:   describe("events_total", "Events since the service started.", "kind"),
		repairs:  describe("repairs_total", "Times that the table was found changed by another program."),
	}
}

// Describe implements [prometheus.Collector].
func (c *collector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{c.up, c.bans, c.problems, c.events, c.repairs} {
		out <- desc
	}
}

// Collect implements [prometheus.Collector].
func (c *collector) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	status, err := c.source.Status(ctx)
	var healthy float64
	if err == nil && len(status.Problems) == 0 {
		healthy = 1
	}
	out <- prometheus.MustNewConstMetric(c.up, prometheus.GaugeValue, healthy)
	if err != nil {
		return
	}
	out <- prometheus.MustNewConstMetric(c.bans, prometheus.GaugeValue, float64(status.Bans))
	out <- prometheus.MustNewConstMetric(c.repairs, prometheus.CounterValue, float64(status.Repairs))
	for _, kind := range []admin.EventKind{admin.EventBanned, admin.EventLifted, admin.EventExpired, admin.EventProblem, admin.EventResolved, admin.EventMissed} {
		out <- prometheus.MustNewConstMetric(c.events, prometheus.CounterValue, float64(status.Events[kind]), string(kind))
	}
	byKind := map[string]float64{}
	for _, p := range status.Problems {
		byKind[strings.ToValidUTF8(string(p.Kind), "?")]++
	}
	for kind, n := range byKind {
		out <- prometheus.MustNewConstMetric(c.problems, prometheus.GaugeValue, n, kind)
	}
}
