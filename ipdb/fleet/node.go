package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/ipdb"
)

// Options configure a [Node].
type Options struct {
	// Fleet keeps apart fleets that use one Redis. It has at most 64 letters,
	// digits, dots, hyphens and underscores. The default is "default".
	Fleet string
	// Host begins the name that the node gives itself, so that people can tell
	// where a tally came from. The name is then kept in the store.
	Host string

	// Accept, if set, says which keys to take from other nodes. The others are
	// passed over in silence.
	Accept func(ipdb.Key) bool
	// Networks with a prefix shorter than these are refused, so that one node's
	// mistake cannot cut off the rest. The defaults are 16 and 32.
	MinIPv4Bits, MinIPv6Bits int
	// MaxSkew is how far another node's clock may be ahead. A tally from further
	// in the future is refused until its time. The default is 5 minutes.
	MaxSkew time.Duration

	// Interval is how often the node looks for other processes' changes to the
	// store. A quiet Redis is checked every second Interval, and [Node.Run] can
	// take that long to return unless the client is closed. The default is 500 ms.
	Interval time.Duration
	// Backlog is about how many entries the stream keeps. A node that falls
	// further behind reads the fleet's whole state. The default is 100,000.
	Backlog int
	// BacklogBytes bounds the stream's size: past it, the older half goes. In a
	// fleet the lowest value counts. The default is 2 MiB, some 15,000 tallies.
	BacklogBytes int

	Logger *slog.Logger     // nil discards
	Now    func() time.Time // nil is time.Now
}

// Stats say how a node is doing. The counts run from when it was made.
type Stats struct {
	Name      string `json:"name"`      // the node's name in other nodes' records, once it has run
	Joined    bool   `json:"joined"`    // it has read the fleet's state, offered its own, and has no Err
	Published uint64 `json:"published"` // tallies that were news to Redis
	Received  uint64 `json:"received"`  // changes that other nodes' tallies made to the store
	Refused   uint64 `json:"refused"`   // tallies and entries that were malformed or past a limit
	Resyncs   uint64 `json:"resyncs"`   // times that it read the whole state, the first included
	Err       error  `json:"-"`         // why sharing falls short now, or nil
}

// A Node joins one engine to a fleet. Run one for each store.
type Node struct {
	engine *ipdb.Engine
	hub    hub
	opts   Options

	mu      sync.Mutex
	running bool
	stats   Stats
}

// New returns a node, without connecting. The client may be of any kind, and
// stays the caller's to close.
func New(engine *ipdb.Engine, client redis.UniversalClient, opts Options) (*Node, error) {
	if engine == nil || client == nil {
		return nil, errors.New("a node needs an engine and a Redis client")
	}
	if opts.Fleet = cmp.Or(opts.Fleet, "default"); !validName(opts.Fleet) {
		return nil, fmt.Errorf("fleet name %s: use at most %d letters, digits, dots, hyphens and underscores", diag.Quote(opts.Fleet), maxName)
	}
	if min(opts.MinIPv4Bits, opts.MinIPv6Bits, opts.Backlog, opts.BacklogBytes) < 0 || min(opts.MaxSkew, opts.Interval) < 0 {
		return nil, errors.New("a node's limits and durations cannot be negative")
	}
	opts.MinIPv4Bits, opts.MinIPv6Bits = cmp.Or(opts.MinIPv4Bits, 16), cmp.Or(opts.MinIPv6Bits, 32)
	opts.MaxSkew = cmp.Or(opts.MaxSkew, 5*time.Minute)
	opts.Interval = max(cmp.Or(opts.Interval, 500*time.Millisecond), time.Millisecond)
	opts.Backlog, opts.BacklogBytes = cmp.Or(opts.Backlog, 100_000), cmp.Or(opts.BacklogBytes, 2<<20)
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	if opts.Now == nil {
		opts.Now = time.Now
	}
	return &Node{engine: engine, hub: newHub(client, opts), opts: opts}, nil
}

// Run publishes the store's changes and takes in the other nodes' until ctx
// ends. It fails only if it is running already: trouble with Redis or the store
// is logged, shown in [Stats] and retried. [ipdb.Engine.Run] must run beside it.
func (n *Node) Run(ctx context.Context) error {
	n.mu.Lock()
	twice := n.running
	n.running = true
	n.mu.Unlock()
	if twice {
		return errors.New("the node is running already")
	}
	(&session{Node: n}).run(ctx)

	n.mu.Lock()
	defer n.mu.Unlock()
	n.running, n.stats.Joined = false, false
	return nil
}

// Stats returns the node's figures.
func (n *Node) Stats() Stats {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.stats
}

func (n *Node) update(change func(*Stats)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change(&n.stats)
}
