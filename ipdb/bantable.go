package ipdb

import (
	"encoding/binary"
	"math"
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"time"
)

// An instant is a date in Unix microseconds.
type instant = int64

// The ends of a ban that are not dates.
const (
	notBanned instant = 0
	never     instant = math.MaxInt64
)

func endOf(until time.Time) instant {
	if until.IsZero() {
		return never
	}
	return until.UnixMicro()
}

func untilOf(end instant) time.Time {
	if end == never {
		return time.Time{}
	}
	return time.UnixMicro(end).UTC()
}

// A network is a prefix as numbers. IPv4 is held mapped into IPv6, which no key is.
type network struct {
	hi, lo uint64
	length uint8
}

func networkOf(p netip.Prefix) network {
	hi, lo := halves(p.Addr())
	return network{hi, lo, uint8(p.Bits() + 128 - p.Addr().BitLen())}
}

// halves avoids As16, whose copy of the array would double the time of a lookup.
func halves(addr netip.Addr) (hi, lo uint64) {
	b := addr.AsSlice()
	if len(b) == 4 {
		return 0, 0xffff<<32 | uint64(binary.BigEndian.Uint32(b))
	}
	return binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])
}

func isIPv4(hi, lo uint64) bool { return hi == 0 && lo>>32 == 0xffff }

// A tableEntry is one key's ban. Readers see all but its last two fields.
type tableEntry struct {
	hi, lo      uint64
	end         atomic.Int64
	scope       uint32
	count       atomic.Uint32
	length      uint8
	pending     bool // the enforcer has yet to hear of its end
	unconfirmed bool // the reload under way has not found it in the store yet
}

// A lengthSet has a bit for each length of prefix that is banned in some part of the
// address space, so that a lookup tries only those.
type lengthSet struct {
	ipv4         atomic.Uint64 // from /0, by the first bits of the address
	wide         atomic.Uint64 // IPv6 from /0, by the address's /32
	narrow, host atomic.Uint64 // from /48 and from /112, by its /48
}

// A banTable is a hash table of bans by prefix, for one writer and any number of
// readers, who take no lock. It can be so simple because entries are only added: one
// whose ban has ended stays until the full table is replaced by a compacted copy.
type banTable struct {
	entries []tableEntry
	// A slot is 0, or an entry's position plus 1 in the bits that index the slots,
	// under the higher bits of its hash. Keys that differ only in scope hash alike.
	slots     []uint32
	lengths   []lengthSet
	ipv4Shift uint8
	seed      [2]uint64 // secret, because offenders choose their addresses

	// The rest is the writer's.
	used     int
	pending  []uint32 // the positions of the entries so marked
	scopes   []Scope
	scopeIDs map[Scope]uint32
}

func newBanTable(capacity int) *banTable {
	lengthBits := min(max(bits.Len(uint(capacity/8)), 8), 16)
	return &banTable{
		entries:   make([]tableEntry, capacity),
		slots:     make([]uint32, 1<<bits.Len(uint(capacity+capacity/2))),
		lengths:   make([]lengthSet, 1<<lengthBits),
		ipv4Shift: uint8(32 - lengthBits),
		seed:      [2]uint64{rand.Uint64(), rand.Uint64()},
		scopeIDs:  map[Scope]uint32{},
	}
}

func (t *banTable) hash(n network) uint32 {
	a, b := bits.Mul64(n.hi^t.seed[0], n.lo^t.seed[1])
	return uint32((a ^ b + uint64(n.length)) * 0x9e3779b97f4a7c15 >> 32)
}

func (t *banTable) lengthsAt(i uint64) *lengthSet { return &t.lengths[i&uint64(len(t.lengths)-1)] }

func (t *banTable) lengthsBy48(hi uint64) *lengthSet { return t.lengthsAt(hi>>16 ^ hi>>32) }

// latestEnd returns the latest end among the entries that cover an address.
func (t *banTable) latestEnd(addr netip.Addr) instant {
	hi, lo := halves(addr)
	if isIPv4(hi, lo) {
		return t.search(hi, lo, 96, t.lengthsAt(uint64(uint32(lo)>>t.ipv4Shift)).ipv4.Load())
	}
	by48 := t.lengthsBy48(hi)
	end := t.search(hi, lo, 48, by48.narrow.Load())
	if lengths := by48.host.Load(); lengths != 0 {
		end = max(end, t.search(hi, lo, 112, lengths))
	}
	if lengths := t.lengthsAt(hi >> 32).wide.Load(); lengths != 0 {
		end = max(end, t.search(hi, lo, 0, lengths))
	}
	return end
}

// search is latestEnd for a set of lengths, whose lowest bit stands for first.
func (t *banTable) search(hi, lo uint64, first uint8, lengths uint64) (end instant) {
	const ones = ^uint64(0)
	mask := uint32(len(t.slots) - 1)
	for ; lengths != 0; lengths &= lengths - 1 {
		length := first + uint8(bits.TrailingZeros64(lengths))
		n := network{hi &^ (ones >> length), lo & (ones << (128 - length)), length}
		hash := t.hash(n)
		for i := hash; ; i++ {
			slot := atomic.LoadUint32(&t.slots[i&mask])
			if slot == 0 {
				break
			}
			if slot^hash <= mask {
				if e := &t.entries[slot&mask-1]; e.network() == n {
					end = max(end, e.end.Load())
				}
			}
		}
	}
	return end
}

func (e *tableEntry) network() network { return network{e.hi, e.lo, e.length} }

// find returns the position of a key's entry.
func (t *banTable) find(key Key) (position int, found bool) {
	n, mask := networkOf(key.Prefix), uint32(len(t.slots)-1)
	hash := t.hash(n)
	for i := hash; ; i++ {
		slot := atomic.LoadUint32(&t.slots[i&mask])
		if slot == 0 {
			return 0, false
		}
		if position = int(slot&mask - 1); slot^hash <= mask {
			if e := &t.entries[position]; e.network() == n && t.scopes[e.scope] == key.Scope {
				return position, true
			}
		}
	}
}

func (t *banTable) full() bool { return t.used == len(t.entries) }

// add makes an entry that bans nothing yet, and returns its position.
func (t *banTable) add(n network, scope Scope) int {
	position := t.appendEntry(n, scope)
	atomic.StoreUint32(t.slotFor(position))
	return position
}

func (t *banTable) appendEntry(n network, scope Scope) int {
	id := uint32(len(t.scopes) - 1)
	if len(t.scopes) == 0 || t.scopes[id] != scope {
		var known bool
		if id, known = t.scopeIDs[scope]; !known {
			id = uint32(len(t.scopes))
			t.scopes, t.scopeIDs[scope] = append(t.scopes, scope), id
		}
	}
	e := &t.entries[t.used]
	e.hi, e.lo, e.length, e.scope = n.hi, n.lo, n.length, id
	t.noteLength(n)
	t.used++
	return t.used - 1
}

// slotFor returns the free slot for an entry, and what to put in it.
func (t *banTable) slotFor(position int) (*uint32, uint32) {
	hash, mask := t.hash(t.entries[position].network()), uint32(len(t.slots)-1)
	i := hash
	for t.slots[i&mask] != 0 {
		i++
	}
	return &t.slots[i&mask], hash&^mask | uint32(position+1)
}

func (t *banTable) noteLength(n network) {
	// covered returns how many sets a prefix spans that is shorter than their index.
	covered := func(indexLength uint8) uint64 {
		return min(1<<(indexLength-min(n.length, indexLength)), uint64(len(t.lengths)))
	}
	switch {
	case isIPv4(n.hi, n.lo):
		for i := range covered(128 - t.ipv4Shift) {
			t.lengthsAt(uint64(uint32(n.lo)>>t.ipv4Shift) + i).ipv4.Or(1 << (n.length - 96))
		}
	case n.length < 48:
		for i := range covered(32) {
			t.lengthsAt(n.hi>>32 + i).wide.Or(1 << n.length)
		}
	case n.length < 112:
		t.lengthsBy48(n.hi).narrow.Or(1 << (n.length - 48))
	default:
		t.lengthsBy48(n.hi).host.Or(1 << (n.length - 112))
	}
}

func (t *banTable) key(e *tableEntry) Key { return Key{e.prefix(), t.scopes[e.scope]} }

func (e *tableEntry) prefix() netip.Prefix {
	if isIPv4(e.hi, e.lo) {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(e.lo >> 24), byte(e.lo >> 16), byte(e.lo >> 8), byte(e.lo)}), int(e.length)-96)
	}
	var b [16]byte
	binary.BigEndian.PutUint64(b[:8], e.hi)
	binary.BigEndian.PutUint64(b[8:], e.lo)
	return netip.PrefixFrom(netip.AddrFrom16(b), int(e.length))
}

// overlaps takes no IPv4 network for part of an IPv6 one, though it is held mapped.
func (n network) overlaps(other network) bool {
	const ones = ^uint64(0)
	length := min(n.length, other.length)
	return (n.hi^other.hi)&^(ones>>length) == 0 && (n.lo^other.lo)&(ones<<(128-length)) == 0 && isIPv4(n.hi, n.lo) == isIPv4(other.hi, other.lo)
}

func (t *banTable) markPending(position int) {
	if e := &t.entries[position]; !e.pending {
		e.pending, t.pending = true, append(t.pending, uint32(position))
	}
}

func (e *tableEntry) needed() bool { return e.pending || e.end.Load() != notBanned }

// needed returns how many entries a compacted copy would hold.
func (t *banTable) needed() (n int) {
	for i := range t.used {
		if t.entries[i].needed() {
			n++
		}
	}
	return n
}

// compacted returns a copy without the entries that have ended, and with room for half as many again.
func (t *banTable) compacted() *banTable {
	n := t.needed()
	c := newBanTable(n + n/2 + 32)
	for i := range t.used {
		from := &t.entries[i]
		if !from.needed() {
			continue
		}
		position := c.appendEntry(from.network(), t.scopes[from.scope])
		to := &c.entries[position]
		to.end.Store(from.end.Load())
		to.count.Store(from.count.Load())
		to.unconfirmed = from.unconfirmed
		if from.pending {
			c.markPending(position)
		}
	}
	// Nobody reads the copy yet, and plain stores let the cache misses overlap.
	for position := range c.used {
		slot, value := c.slotFor(position)
		*slot = value
	}
	return c
}
