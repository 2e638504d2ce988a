package jail

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nftward/nftward/blacknets"
)

// exemptions are a jail's own. They are safe for concurrent use.
type exemptions struct {
	fixed *blacknets.Set
	names []string
	named atomic.Pointer[blacknets.Set]

	mu    sync.Mutex
	addrs map[string][]netip.Addr // the last good answer for each name
}

// newExemptions starts from the answers that old has had, if there is one.
func newExemptions(prefixes []netip.Prefix, names []string, old *exemptions) (*exemptions, error) {
	var b blacknets.Builder
	for _, p := range prefixes {
		b.AddPrefix(p)
	}
	fixed, err := b.Set()
	if err != nil {
		return nil, fmt.Errorf("an exempt prefix: %w", err)
	}
	x := &exemptions{fixed: fixed, names: slices.Clone(names), addrs: map[string][]netip.Addr{}}
	if old != nil {
		old.mu.Lock()
		defer old.mu.Unlock()
		for _, name := range names {
			x.addrs[name] = old.addrs[name]
		}
	}
	x.rebuild()
	return x, nil
}

func (x *exemptions) overlaps(p netip.Prefix) bool { return x.reason(p) != "" }

// reason returns that of an [Event], or "" if nothing in the prefix is exempt.
func (x *exemptions) reason(p netip.Prefix) string {
	switch {
	case x.fixed.OverlapsPrefix(p):
		return "ip"
	case len(x.names) > 0 && x.named.Load().OverlapsPrefix(p):
		return "dns"
	}
	return ""
}

func (x *exemptions) rebuild() (changed bool) {
	var b blacknets.Builder
	for _, addrs := range x.addrs {
		for _, addr := range addrs {
			b.Add(addr)
		}
	}
	set, _ := b.Set() // the addresses are valid
	return !set.Equal(x.named.Swap(set))
}

// refresh looks the names up. One that fails keeps its last addresses, and is an error if it has none.
func (x *exemptions) refresh(ctx context.Context, names *nameCache) (changed bool, err error) {
	if len(x.names) == 0 {
		return false, nil
	}
	answers := names.lookUp(ctx, x.names)
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, name := range x.names {
		if a := answers[name]; a.err == nil {
			x.addrs[name] = a.addrs
		} else if len(x.addrs[name]) == 0 {
			err = errors.Join(err, fmt.Errorf("%q is to be ignored, but can be banned until it has an address: %w", name, a.err))
		}
	}
	return x.rebuild(), err
}
