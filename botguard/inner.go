package botguard

import (
	"net/netip"

	"github.com/nftward/nftward/botguard/internal/inner"
)

// An innerGuard has the methods that only the sub-packages may call.
type innerGuard struct{ *Guard }

func init() { inner.Of = func(guard any) inner.Guard { return innerGuard{guard.(*Guard)} } }

func (g innerGuard) Proxies() []netip.Prefix { return g.opts.Proxies }
