package kernel

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/nftward/nftward/internal/nfnl"
	"github.com/nftward/nftward/internal/reserved"
)

// splitTime is how long a /64 is metered by address before that is decided again.
const splitTime = 24 * time.Hour

// Suspects implements [botguard.SuspectReader]. It takes the addresses that it
// returns out of the suspect sets, so that only fresh excess brings one back.
func (t *Table) Suspects(ctx context.Context) ([]netip.Addr, error) {
	var suspects []netip.Addr
	for _, s := range hostShapes {
		addrs, err := t.takeSuspects(ctx, s)
		if err == nil && s == host6 && !t.opts.NFTBan {
			addrs, err = t.splitMixed(ctx, addrs)
		}
		if err != nil {
			return suspects, err
		}
		suspects = append(suspects, addrs...)
	}
	return suspects, nil
}

func (t *Table) takeSuspects(ctx context.Context, s shape) ([]netip.Addr, error) {
	elems, err := t.kernel.Elements(ctx, t.describe(setID{role: suspect, shape: s}))
	if err != nil || len(elems) == 0 {
		return nil, err
	}
	addrs := make([]netip.Addr, 0, len(elems))
	for _, e := range elems {
		if addr, ok := netip.AddrFromSlice(e.Key); ok {
			addrs = append(addrs, addr)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	var remove, flush nfnl.Batch
	for id, traces := range tracesOf(addrs) {
		// NFTBan's table has no sets for excess, nor has an older one of ours before Rebuild.
		if id.role == suspect || t.sets[id] != nil {
			remove.DeleteElements(t.describe(id), traces.keys())
			flush.FlushSet(t.describe(id))
		}
	}
	if err = t.commitInSteps(ctx, &remove); errors.Is(err, nfnl.ErrFull) {
		// An element that is missing cannot be deleted from a full set.
		err = t.commit(ctx, &flush)
	}
	return addrs, err
}

// tracesOf returns the elements to delete once the suspects have been reported.
// Their excess goes too, or one burst would be a hit in two ticks.
func tracesOf(suspects []netip.Addr) setContents {
	traces := setContents{}
	for _, addr := range suspects {
		host := host4
		if addr.Is6() {
			host = host6
			traces.put(net6.source(addr).Addr(), slot{set: setID{role: excess, shape: net6}})
		}
		traces.put(addr, slot{set: setID{role: excess, shape: host}})
		traces.put(addr, slot{set: setID{role: suspect, shape: host}})
	}
	return traces
}

// splitMixed leaves out the addresses that were metered together with strangers:
// those of a /64 that the Guard tracks by address. From now on each is metered alone.
func (t *Table) splitMixed(ctx context.Context, addrs []netip.Addr) ([]netip.Addr, error) {
	set := t.describe(setID{role: split, shape: net6})
	fresh, now := members{}, time.Now()
	var kept []netip.Addr
	for _, addr := range addrs {
		network := net6.source(addr)
		if reserved.Mask(addr, 32, netBits) != network || t.opts.Exempt != nil && t.opts.Exempt.Overlaps(network) {
			_, already, err := t.kernel.Lookup(set, network.Addr().AsSlice())
			if err != nil {
				return nil, err
			}
			if !already {
				fresh[network.Addr()] = member{end: now.Add(splitTime)}
				continue
			}
		}
		kept = append(kept, addr)
	}
	if len(fresh) == 0 {
		return kept, nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	var b nfnl.Batch
	b.AddElements(set, fresh.elements(now))
	err := t.commitInSteps(ctx, &b)
	if errors.Is(err, nfnl.ErrFull) {
		return addrs, nil // or filling the set would be a way to hide
	}
	return kept, err
}
