package jail

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

// Limits on looking names up. A log's reader waits for that.
const (
	lookupTime     = 5 * time.Second // for all the names at hand
	lookupsAtOnce  = 32
	answerLife     = 5 * time.Minute
	failureLife    = 30 * time.Second
	maxCachedNames = 10_000
	maxAddrsOfName = 32
)

// A nameCache looks up the addresses of names. It is safe for concurrent use.
type nameCache struct {
	resolver *net.Resolver

	mu      sync.Mutex
	answers map[string]answer
}

type answer struct {
	addrs   []netip.Addr
	err     error
	expires time.Time
}

// lookUp returns an answer for each name.
func (c *nameCache) lookUp(ctx context.Context, names []string) map[string]answer {
	ctx, cancel := context.WithTimeout(ctx, lookupTime)
	defer cancel()
	var mu sync.Mutex
	var lookups errgroup.Group
	lookups.SetLimit(lookupsAtOnce)
	answers, asked := map[string]answer{}, map[string]bool{}
	for _, name := range names {
		if asked[name] {
			continue
		}
		asked[name] = true
		lookups.Go(func() error {
			a := c.lookUpOne(ctx, name)
			mu.Lock()
			defer mu.Unlock()
			answers[name] = a
			return nil
		})
	}
	_ = lookups.Wait() // the errors are in the answers
	return answers
}

func (c *nameCache) lookUpOne(ctx context.Context, name string) answer {
	c.mu.Lock()
	a := c.answers[name]
	c.mu.Unlock()
	if time.Now().Before(a.expires) {
		return a
	}
	if err := ctx.Err(); err != nil {
		return answer{err: err}
	}
	addrs, err := c.resolver.LookupNetIP(ctx, "ip", name)
	a = answer{addrs: addrs[:min(len(addrs), maxAddrsOfName)], err: err, expires: time.Now().Add(answerLife)}
	if err != nil {
		a.expires = time.Now().Add(failureLife)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.answers == nil || len(c.answers) >= maxCachedNames {
		c.answers = map[string]answer{}
	}
	c.answers[name] = a
	return a
}
