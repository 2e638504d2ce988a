package enforce

import (
	"context"
	"net/netip"

	"github.com/nftward/nftward/firewall/nftset"
	"github.com/nftward/nftward/ipdb"
)

// Blocks asks the kernel whether a ban or the block list holds an address for a scope's protocol
// and port. A scope without a rule asks about the bans of every rule. If another program has changed
// the table's rules since the last Maintain, the answer is false. The cost does not grow with the bans.
func (t *Table) Blocks(ctx context.Context, addr netip.Addr, scope ipdb.Scope) (bool, error) {
	t.mu.Lock()
	sets, fingerprint := append([]ownSet(nil), t.sets...), t.fingerprint
	t.mu.Unlock()
	if layout, err := t.kernel.Layout(ctx, t.table); err != nil || layout.Fingerprint != fingerprint {
		return false, err
	}
	addr = addr.Unmap().WithZone("")
	for _, set := range sets {
		s := set.shape
		if s.v6 != addr.Is6() || s.protocol && scope.Protocol == 0 || s.port && scope.Port == 0 || set.rule != "" && scope.Rule != "" && set.rule != scope.Rule {
			continue
		}
		key := ipdb.Key{Prefix: netip.PrefixFrom(addr, int(s.bits))}
		if set.list {
			key.Prefix = netip.PrefixFrom(addr, addr.BitLen())
		}
		if s.protocol {
			key.Protocol = scope.Protocol
		}
		if s.port {
			key.Port = scope.Port
		}
		if found, err := t.has(set, targetOf(key).appendKey(nil)); found || err != nil {
			return found, err
		}
	}
	return false, nil
}

// Repairs returns how often the table was found changed by another program.
func (t *Table) Repairs() uint64 { return t.repairs.Load() }

// Blocks asks the kernel whether a set that some rule uses holds an address. What that means is up to the rule.
func (s *Sets) Blocks(_ context.Context, addr netip.Addr, _ ipdb.Scope) (bool, error) {
	set := s.sets[0]
	if addr = addr.Unmap().WithZone(""); addr.Is6() {
		set = s.sets[1]
	}
	if set.absent() || set.unused.Load() {
		return false, nil
	}
	return s.conn.Contains(set.name, addr)
}

// Unused returns the sets that no rule used at the last Maintain, and that so block nobody.
func (s *Sets) Unused() (unused []nftset.Set) {
	for _, set := range s.sets {
		if set.unused.Load() {
			unused = append(unused, set.name)
		}
	}
	return unused
}

// Repairs returns how often the sets were refilled because their table had changed.
func (s *Sets) Repairs() uint64 { return s.repairs.Load() }
