package main

import (
	"github.com/nftward/nftward/examples/internal/metrics"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/blocklist"
)

func (d *daemon) declareMetrics(e *metrics.Endpoint, engine *ipdb.Engine, server *blocklist.Server, storeErr func() error) {
	type stats = blocklist.ServerStats
	e.Engine(engine.Stats)
	e.Flag("config_ok", "1 if the latest reading of the configuration found no bad line.", func() bool { return !d.badRules.Load() })
	e.Flag("storing", "1 while reports can be received and stored.", func() bool { return storeErr() == nil })
	e.Counter("messages_total", "Messages received on the sockets.", func() uint64 { return server.Stats().Received })
	for reason, count := range map[string]func(stats) uint64{
		"short":         func(s stats) uint64 { return s.Short },
		"long":          func(s stats) uint64 { return s.Long },
		"unknown":       func(s stats) uint64 { return s.Unknown },
		"no_descriptor": func(s stats) uint64 { return s.NoDescriptor },
		"not_ip":        func(s stats) uint64 { return s.NotIP },
		"foreign":       func(s stats) uint64 { return s.Foreign },
		"no_peer":       func(s stats) uint64 { return s.NoPeer },
		"overflow":      func(s stats) uint64 { return s.Overflow },
	} {
		e.Counter("dropped_messages_total", "Messages dropped, by reason.", func() uint64 { return count(server.Stats()) }, metrics.Label{Name: "reason", Value: reason})
	}
}
