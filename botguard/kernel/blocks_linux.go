package kernel

import (
	"context"
	"net/netip"
)

// Blocks asks the kernel whether it holds a ban or an emergency for an address. If another program
// has changed the table's rules since the last Maintain, the answer is false.
func (t *Table) Blocks(ctx context.Context, addr netip.Addr) (bool, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if fingerprint, err := t.readFingerprint(ctx); err != nil || fingerprint != t.fingerprint {
		return false, err
	}
	addr = addr.Unmap().WithZone("")
	for id, set := range t.sets {
		if id.role != ban && id.role != emergency || (id.shape == host4) != addr.Is4() {
			continue
		}
		if _, found, err := t.kernel.Lookup(set, id.shape.source(addr).Addr().AsSlice()); found || err != nil {
			return found, err
		}
	}
	return false, nil
}
