package botguard

import (
	"context"
	"errors"
	"iter"
	"net/netip"

	"github.com/nftward/nftward/botguard/internal/inner"
	"github.com/nftward/nftward/internal/clientaddr"
)

// An innerGuard has the methods that only the sub-packages may call.
type innerGuard struct{ *Guard }

func init() { inner.Of = func(guard any) inner.Guard { return innerGuard{guard.(*Guard)} } }

func (g innerGuard) Proxies() *clientaddr.Proxies { return &g.proxies }

func (g innerGuard) Blocked(within netip.Prefix, withReasons bool) iter.Seq2[netip.Prefix, string] {
	type ban struct {
		source netip.Prefix
		reason Reason
	}
	return func(yield func(netip.Prefix, string) bool) {
		var bans []ban
		now := g.clock.now()
		for i := range g.table.shards {
			bans = bans[:0]
			g.table.shards[i].each(func(_ *shard, r *record) {
				if !r.state.blocked() || r.expires <= now || within.IsValid() && !within.Overlaps(r.source) {
					return
				}
				if bans = append(bans, ban{source: r.source}); withReasons && r.details != nil && len(r.history) > 0 {
					bans[len(bans)-1].reason = r.history[len(r.history)-1].reason
				}
			})
			for _, b := range bans {
				if !yield(b.source, string(b.reason)) {
					return
				}
			}
		}
	}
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
