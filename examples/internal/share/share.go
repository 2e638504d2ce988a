// Package share is the one setting, a Redis URL, that makes an example daemon
// part of a fleet.
package share

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync/atomic"

	goredis "github.com/redis/go-redis/v9"

	"github.com/nftward/nftward/examples/internal/metrics"
	"github.com/nftward/nftward/internal/redisurl"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/fleet"
	"github.com/nftward/nftward/ipdb/redis"
)

// Help describes the setting, as a flag's usage.
const Help = "share counts, bans and lifts with other machines through the Redis at this `URL`"

// Options configure [Open].
type Options struct {
	// Accept, if set, says which keys to take from other nodes.
	Accept  func(ipdb.Key) bool
	Metrics *metrics.Endpoint // may be nil
	Logger  *slog.Logger      // nil discards
}

// A Share is a daemon's part in a fleet. A nil one is switched off, and its methods do nothing.
type Share struct {
	client goredis.UniversalClient
	node   *fleet.Node
	logger *slog.Logger
}

// Open prepares to share an engine's store. An empty URL gives nil. It does not
// connect, so that a daemon starts while Redis is away.
//
// The URL is one for [redis.NewClient], with one more parameter: fleet=NAME.
func Open(url string, engine *ipdb.Engine, opts Options) (*Share, error) {
	if strings.TrimSpace(url) == "" {
		return nil, nil
	}
	u, err := redisurl.Parse(url)
	if err != nil {
		return nil, err
	}
	query := u.Query()
	name := query.Get("fleet")
	query.Del("fleet")
	u.RawQuery = query.Encode()
	client, err := redis.NewClient(u.String())
	if err != nil {
		return nil, err
	}

	logger := cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)).With("redis", Redact(url))
	host, _ := os.Hostname() // only a hint in the node's name
	host, _, _ = strings.Cut(host, ".")
	node, err := fleet.New(engine, client, fleet.Options{Fleet: name, Host: host, Accept: opts.Accept, Logger: logger})
	if err != nil {
		_ = client.Close()
		return nil, err
	}
	declare(opts.Metrics, node.Stats)
	return &Share{client: client, node: node, logger: logger}, nil
}

// Hook is [Open], [Share.Run] and [Share.Problem] for a daemon that replaces its engine while it
// runs: metrics can be declared only once. For an empty URL, run is nil.
func Hook(url string, opts Options) (run func(context.Context, *ipdb.Engine) error, problem func() error) {
	var current atomic.Pointer[Share]
	problem = func() error { return current.Load().Problem() }
	if strings.TrimSpace(url) == "" {
		return nil, problem
	}
	declare(opts.Metrics, func() fleet.Stats { return current.Load().Stats() })
	opts.Metrics = nil
	return func(ctx context.Context, engine *ipdb.Engine) error {
		s, err := Open(url, engine, opts)
		if err != nil {
			return err
		}
		current.Store(s)
		return s.Run(ctx)
	}, problem
}

// Check returns the error that [Open] would.
func Check(url string) error {
	s, err := Open(url, new(ipdb.Engine), Options{})
	if s != nil {
		_ = s.client.Close()
	}
	return err
}

// Redact returns the setting in a form that may be shown.
func Redact(url string) string {
	if strings.TrimSpace(url) == "" {
		return ""
	}
	return redisurl.Redact(url)
}

// Run shares until ctx ends, and closes the connections.
func (s *Share) Run(ctx context.Context) error {
	if s == nil {
		return nil
	}
	goredis.SetLogger(chatter{s.logger})
	defer s.client.Close()
	// Only closing the client ends a wait for Redis at once.
	defer context.AfterFunc(ctx, func() { _ = s.client.Close() })()
	return s.node.Run(ctx)
}

// Stats returns the node's figures.
func (s *Share) Stats() fleet.Stats {
	if s == nil {
		return fleet.Stats{}
	}
	return s.node.Stats()
}

// Problem says why the fleet is out of touch, or is nil.
func (s *Share) Problem() error {
	err := s.Stats().Err
	if err == nil {
		return nil
	}
	return admin.Problem{
		Kind: admin.ProblemFleet, Cause: "the fleet is out of touch: " + err.Error(),
		Remedy: "check the Redis server and the way to it; meanwhile this host bans by itself",
	}
}

// chatter takes what go-redis would print at each failed attempt. The node
// logs an outage itself, once.
type chatter struct{ logger *slog.Logger }

func (c chatter) Printf(ctx context.Context, format string, args ...any) {
	c.logger.DebugContext(ctx, "from the Redis client", "text", fmt.Sprintf(format, args...))
}

func declare(e *metrics.Endpoint, stats func() fleet.Stats) {
	e.Flag("fleet_joined", "1 while counts and bans are being shared.", func() bool { return stats().Joined })
	e.Counter("fleet_published_total", "Tallies that were news to the fleet.", func() uint64 { return stats().Published })
	e.Counter("fleet_received_total", "Changes that other nodes made to the store.", func() uint64 { return stats().Received })
	e.Counter("fleet_refused_total", "Tallies that were malformed or past a limit.", func() uint64 { return stats().Refused })
	e.Counter("fleet_resyncs_total", "Times that the fleet's whole state was read.", func() uint64 { return stats().Resyncs })
}
