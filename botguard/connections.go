package botguard

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/http"
	"net/netip"
)

// A ConnCounter counts open connections.
type ConnCounter interface {
	// Connections returns how many connections each address holds open to the
	// guarded ports. The Guard adds up those of an IPv6 /64.
	Connections(ctx context.Context) (map[netip.Addr]int, error)
}

// A PressureGauge measures the load on the connection table.
type PressureGauge interface {
	// Pressure returns how full the table is, from 0 to 1. Above 0.7 the Guard
	// ticks at its PressureInterval.
	Pressure(ctx context.Context) (float64, error)
}

const pressureLimit = 0.7

// watch looks at what cannot wait for a tick.
func (g *Guard) watch(ctx context.Context) error {
	g.watchMu.Lock()
	defer g.watchMu.Unlock()
	return g.recordHealth(ctx, partConnections, errors.Join(g.readPressure(ctx), g.readConnections(ctx)))
}

func (g *Guard) readPressure(ctx context.Context) error {
	if g.opts.PressureGauge == nil {
		return nil
	}
	full, err := g.opts.PressureGauge.Pressure(ctx)
	if err != nil {
		return fmt.Errorf("read table pressure: %w", err)
	}
	if on := full > pressureLimit; g.pressure.Swap(on) != on {
		g.log.Warn("pressure mode changed", "on", on, "table_full", full)
	}
	return nil
}

// A connCount is the connections of one source.
type connCount struct {
	total, most int
	busiest     netip.Addr
}

func (g *Guard) readConnections(ctx context.Context) error {
	if g.opts.ConnCounter == nil {
		return nil
	}
	counts, err := g.opts.ConnCounter.Connections(ctx)
	now := g.clock.now()
	bySource := map[netip.Prefix]connCount{}
	// Without a count nobody stays tripped: a broken counter must not lead to bans.
	for _, addr := range g.connected {
		if source, ok := g.governing(addr, now); ok {
			bySource[source] = connCount{busiest: addr}
		}
	}
	for addr, n := range counts {
		addr = plain(addr)
		if source, ok := g.governing(addr, now); ok {
			c := bySource[source]
			if c.total += n; n > c.most {
				c.most, c.busiest = n, addr
			}
			bySource[source] = c
		}
	}

	g.connected = g.connected[:0]
	for _, c := range bySource {
		s := g.table.lock(c.busiest)
		r := s.find(c.busiest)
		if r == nil && c.total >= g.opts.Thresholds.Trip {
			r = g.track(s, c.busiest, now)
		}
		if r != nil {
			g.setConnections(s, r, c.busiest, c.total, now)
			if c.total > 0 {
				g.connected = append(g.connected, c.busiest)
			}
		}
		s.mu.Unlock()
	}
	if err != nil {
		return fmt.Errorf("count connections: %w", err)
	}
	return nil
}

// governing returns the source that addr counts towards, without making a record.
func (g *Guard) governing(addr netip.Addr, now instant) (netip.Prefix, bool) {
	s := g.table.lock(addr)
	defer s.mu.Unlock()
	if r := g.current(s, addr, now); r != nil {
		return r.source, true
	}
	return g.exempt.sourceOf(addr)
}

// setConnections applies the thresholds to a source's count.
func (g *Guard) setConnections(s *shard, r *record, addr netip.Addr, n int, now instant) {
	r.conns = int32(min(max(n, 0), math.MaxInt32))
	switch t := g.opts.Thresholds; {
	case r.state == Allow || n < t.Clear:
		r.tripped = false
	case n >= t.Emergency && (!r.verified || r.state != Unknown):
		r.noteAddr(addr, now)
		r.tripped = true
		g.apply(s, r, input{trigger: onHoarding, reason: ReasonConnections}, now)
	case n >= t.Trip && (!r.tripped || r.state == Unknown):
		r.noteAddr(addr, now)
		r.tripped = true
		g.hit(s, r, addr, now)
	}
}

// ConnState counts a Go server's connections, so that the Thresholds apply
// without a ConnCounter. Set it as http.Server.ConnState. It closes the new
// connections of a source in Emergency. A hijacked connection stops counting.
func (g *Guard) ConnState(conn net.Conn, state http.ConnState) {
	remote, ok := conn.RemoteAddr().(*net.TCPAddr)
	if !ok || state == http.StateActive || state == http.StateIdle {
		return
	}
	if g.countConnection(plain(remote.AddrPort().Addr()), state == http.StateNew) == Emergency && state == http.StateNew {
		// Closing a TLS connection before its handshake writes nothing.
		conn.Close()
	}
}

func (g *Guard) countConnection(addr netip.Addr, opened bool) State {
	s, now := g.table.lock(addr), g.clock.now()
	defer s.mu.Unlock()
	r := g.track(s, addr, now)
	if r == nil {
		return Unknown
	}
	if opened {
		g.setConnections(s, r, addr, int(r.conns)+1, now)
		return r.state
	}
	// It may have been opened before the address got a record of its own.
	if network := s.nets[keyOf(addr).net]; r.conns == 0 && network != nil {
		r = network
	}
	if r.conns = max(r.conns-1, 0); int(r.conns) < g.opts.Thresholds.Clear {
		r.tripped = false
	}
	return r.state
}
