package botguard

import (
	"context"
	"errors"
	"net/netip"
	"runtime"

	"github.com/nftward/nftward/botguard/internal/inner"
	"github.com/nftward/nftward/internal/clientaddr"
)

// An innerGuard has the methods that only the sub-packages may call.
type innerGuard struct{ *Guard }

func init() { inner.Of = func(guard any) inner.Guard { return innerGuard{guard.(*Guard)} } }

func (g innerGuard) Proxies() *clientaddr.Proxies { return &g.proxies }

func (g innerGuard) Blocked(yield func(netip.Prefix, string) bool) {
	var bans []listedBan
	now := g.clock.now()
	for i := range g.table.shards {
		s := &g.table.shards[i]
		s.mu.Lock()
		bans = append(bans[:0], s.bans...)
		s.mu.Unlock()
		runtime.Gosched() // or a request could wait 10 ms for its turn on this processor
		for i := range bans {
			if b := &bans[i]; b.expires > now && !yield(b.source, string(b.reason)) {
				return
			}
		}
	}
}

func (g innerGuard) Exempts(p netip.Prefix) bool {
	return g.exempt.own.Load().Overlaps(p) || g.exempt.custom != nil && g.exempt.custom.Overlaps(p)
}

func (g innerGuard) WatchFeeder(ctx context.Context, check func(context.Context) error) {
	g.feeders.Add(ctx, check)
}

func (g innerGuard) CheckFeeders(ctx context.Context) (err error) {
	for _, check := range g.feeders.All() {
		err = errors.Join(err, (*check)(ctx))
	}
	return err
}
