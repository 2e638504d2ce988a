package botguard

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"
)

// An Enforcer makes the states take effect outside the process. The Guard
// makes one call at a time. After an error it calls Rebuild until that succeeds.
//
// A single IPv6 address may have a placement within a /64 that has another.
// Allow then comes first.
type Enforcer interface {
	// Move applies all the moves at once. Each is for a different source.
	Move(ctx context.Context, moves []Move) error
	// Rebuild replaces whatever the Enforcer holds with the placements.
	Rebuild(ctx context.Context, placements []Placement) error
}

// A Placement is how a source is to be treated.
type Placement struct {
	Source  netip.Prefix // an IPv4 /32, an IPv6 /64 or an IPv6 /128
	State   State
	TTL     time.Duration // the time left: positive, except in Unknown and in a Move's From
	Rung    int           // in Grey, from 1 to LastRung
	Crawler string        // in Allow
	Limit   Limit         // on new connections in Pending, Grey and Allow; zero is none
	MaxConn int           // on open connections in Allow; zero is none
}

// A Move replaces a source's placement. From is what the Enforcer was last
// given, and may have timed out there. A renewal has the same state on both sides.
type Move struct {
	From, To Placement
}

// maxMoves bounds the moves that wait. Past it, a rebuild replaces them.
const maxMoves = 1 << 16

type moveQueue struct {
	wake   wakeup
	sendMu sync.Mutex // held while the Enforcer is called

	mu    sync.Mutex
	from  map[netip.Prefix]Placement
	stale bool // the Enforcer's content is unknown
}

// queueMove is called before r's placement changes.
func (g *Guard) queueMove(r *record) {
	if g.opts.Enforcer == nil {
		return
	}
	q := &g.moves
	q.mu.Lock()
	defer q.mu.Unlock()
	switch _, queued := q.from[r.source]; {
	case q.stale || queued:
	case len(q.from) >= maxMoves:
		q.from, q.stale = nil, true
	default:
		if q.from == nil {
			q.from = map[netip.Prefix]Placement{}
		}
		q.from[r.source] = g.placement(r)
	}
	q.wake.signal()
}

func (q *moveQueue) invalidate() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.from, q.stale = nil, true
}

func (q *moveQueue) take() (from map[netip.Prefix]Placement, stale bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	from, stale = q.from, q.stale
	q.from, q.stale = nil, false
	return from, stale
}

func (q *moveQueue) cancel(source netip.Prefix) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.from, source)
}

// placement leaves out the TTL.
func (g *Guard) placement(r *record) Placement {
	p := Placement{Source: r.source, State: r.state}
	switch r.state {
	case Pending:
		p.Limit = g.opts.Connections.Pending
	case Grey:
		p.Rung, p.Limit = int(r.rung), g.opts.Connections.Rung(int(r.rung))
	case Allow:
		p.Crawler, p.Limit, p.MaxConn = r.crawler.Name, r.crawler.Limit, r.crawler.MaxConn
	default:
	}
	return p
}

// takePlacement returns r's placement for the Enforcer, with its shard locked. That
// covers every change so far, so a move queued since take is not needed.
func (g *Guard) takePlacement(r *record, now instant) Placement {
	g.moves.cancel(r.source)
	p := g.placement(r)
	if r.state != Unknown {
		p.TTL = max(r.expires.since(now), time.Millisecond)
	}
	return p
}

// Rebuild gives the Enforcer every placement again. Call it when the Enforcer
// has lost its content, as after "nft flush ruleset". Run calls it at its start.
func (g *Guard) Rebuild(ctx context.Context) error {
	g.moves.invalidate()
	return g.enforce(ctx)
}

// enforce sends the Enforcer what has changed.
func (g *Guard) enforce(ctx context.Context) error {
	if g.opts.Enforcer == nil {
		return nil
	}
	g.moves.sendMu.Lock()
	defer g.moves.sendMu.Unlock()
	return g.recordHealth(ctx, partEnforcement, g.send(ctx))
}

func (g *Guard) send(ctx context.Context) error {
	var moveErr error
	if from, stale := g.moves.take(); !stale {
		if moveErr = g.sendMoves(ctx, from); moveErr == nil {
			return nil
		}
		g.counters.enforceErrors.Add(1)
		g.log.Warn("moving sources failed; rebuilding", "error", moveErr)
	}
	if err := g.sendAll(ctx); err != nil {
		g.counters.enforceErrors.Add(1)
		g.moves.invalidate()
		g.moves.wake.signal()
		return fmt.Errorf("enforce states: %w", errors.Join(moveErr, err))
	}
	return nil
}

func (g *Guard) sendMoves(ctx context.Context, from map[netip.Prefix]Placement) error {
	moves := make([]Move, 0, len(from))
	now := g.clock.now()
	for source, old := range from {
		s := g.table.lock(source.Addr())
		r := s.get(source)
		if r == nil {
			r = &record{source: source}
		}
		if to := g.takePlacement(r, now); to.State != Unknown || old.State != Unknown {
			moves = append(moves, Move{old, to})
		}
		s.mu.Unlock()
	}
	if len(moves) == 0 {
		return nil
	}
	return g.opts.Enforcer.Move(ctx, moves)
}

func (g *Guard) sendAll(ctx context.Context) error {
	var placements []Placement
	now := g.clock.now()
	g.table.each(func(s *shard, r *record) {
		g.expire(s, r, now)
		if p := g.takePlacement(r, now); p.State != Unknown {
			placements = append(placements, p)
		}
	})
	return g.opts.Enforcer.Rebuild(ctx, placements)
}
