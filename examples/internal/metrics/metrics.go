// Package metrics is the example daemons' optional Prometheus endpoint.
// Labels are fixed when a metric is declared, so none can hold an address.
package metrics

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/nftward/nftward/ipdb"
)

// maxClients keeps idle clients from using up the descriptors that banning needs.
const maxClients = 64

// An Endpoint serves /metrics. A nil one is switched off, and its methods do nothing.
type Endpoint struct {
	service  string
	listener net.Listener
	registry *prometheus.Registry
}

// Listen opens the endpoint, whose metrics are named "SERVICE_…". An empty
// address gives nil. A port alone, as "9100" or ":9100", listens on loopback.
func Listen(service, address string) (*Endpoint, error) {
	if address == "" {
		return nil, nil
	}
	if !strings.Contains(address, ":") {
		address = ":" + address
	}
	var listener net.Listener
	host, port, err := net.SplitHostPort(address)
	if err == nil {
		listener, err = net.Listen("tcp", net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port))
	}
	if err != nil {
		return nil, fmt.Errorf("metrics: %w; give a free PORT or ADDRESS:PORT", err)
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return &Endpoint{service: service, listener: netutil.LimitListener(listener, maxClients), registry: registry}, nil
}

// A Label tells apart metrics of one name.
type Label struct{ Name, Value string }

func (e *Endpoint) opts(name, help string, labels []Label) prometheus.Opts {
	opts := prometheus.Opts{Namespace: e.service, Name: name, Help: help, ConstLabels: prometheus.Labels{}}
	for _, l := range labels {
		opts.ConstLabels[l.Name] = l.Value
	}
	return opts
}

// Register adds metrics that name themselves.
func (e *Endpoint) Register(c prometheus.Collector) {
	if e != nil {
		e.registry.MustRegister(c)
	}
}

// Counter declares a figure that only grows. Its name ends in "_total".
func (e *Endpoint) Counter(name, help string, read func() uint64, labels ...Label) {
	if e != nil {
		opts := prometheus.CounterOpts(e.opts(name, help, labels))
		e.registry.MustRegister(prometheus.NewCounterFunc(opts, func() float64 { return float64(read()) }))
	}
}

// Gauge declares a figure that goes up and down.
func (e *Endpoint) Gauge(name, help string, read func() float64, labels ...Label) {
	if e != nil {
		e.registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts(e.opts(name, help, labels)), read))
	}
}

// Flag declares a gauge that is 0 or 1.
func (e *Endpoint) Flag(name, help string, read func() bool, labels ...Label) {
	e.Gauge(name, help, func() float64 {
		if read() {
			return 1
		}
		return 0
	}, labels...)
}

// Engine declares the figures of a ban engine.
func (e *Endpoint) Engine(stats func() ipdb.Stats) {
	e.Counter("offences_total", "Offences reported.", func() uint64 { return stats().Offences })
	e.Counter("exempted_offences_total", "Offences from addresses that are never banned.", func() uint64 { return stats().Exempted })
	e.Counter("bans_total", "Bans begun.", func() uint64 { return stats().Bans })
	e.Counter("lifts_total", "Bans ended early.", func() uint64 { return stats().Lifts })
	e.Counter("rebuilds_total", "Times that the bans were written afresh from the store.", func() uint64 { return stats().Rebuilds })
	e.Flag("enforcing", "1 while every ban is in force.", func() bool { return stats().Err == nil })
}

// Close frees the port of an endpoint that may not have run.
func (e *Endpoint) Close() error {
	if e == nil {
		return nil
	}
	return e.listener.Close()
}

// Run serves until ctx ends, and closes the endpoint.
func (e *Endpoint) Run(ctx context.Context) error {
	if e == nil {
		return nil
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(e.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	server := &http.Server{Handler: mux, ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 5 * time.Minute}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(e.listener); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("metrics: %w", err)
	}
	return nil
}
