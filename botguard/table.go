package botguard

import (
	"math/bits"
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/nftward/nftward/internal/clientaddr"
)

const (
	shardBits = 8
	// evictionSample is how many records are compared to find one to replace.
	evictionSample = 4
)

// A table holds the records, in shards so that cores seldom wait for each
// other. All the addresses of an IPv6 /64 are in one shard, unless they are
// tracked by address.
type table struct {
	shards    [1 << shardBits]shard
	seed      uint64 // secret, so that nobody can aim at a shard
	room      int    // for replaceable records in each shard
	byAddress bool

	calm calmIndex

	blocked, verified atomic.Int64
}

type shard struct {
	mu          sync.Mutex
	nets        map[uint64]*record     // IPv4 addresses and IPv6 /64s, by key.net
	hosts       map[netip.Addr]*record // single IPv6 addresses
	replaceable []*record              // neither blocked nor verified
	bans        []listedBan            // the blocked ones

	states                      [len(stateNames)]int32
	throttled, blocked, evicted uint64

	_ [8]byte // keeps neighbours out of each other's cache lines
}

// A listedBan repeats what a listing needs of a record, since to visit a million of those takes too long.
type listedBan struct {
	record  *record
	source  netip.Prefix
	expires instant
	reason  Reason
}

// relist brings a blocked record's entry up to date.
func (s *shard) relist(r *record) {
	if r.state.blocked() {
		s.bans[r.slot] = listedBan{record: r, source: r.source, expires: r.expires}
		if r.details != nil && len(r.history) > 0 {
			s.bans[r.slot].reason = r.history[len(r.history)-1].reason
		}
	}
}

func (t *table) init(maxSources int, byAddress bool) {
	t.seed, t.byAddress = rand.Uint64(), byAddress
	t.calm.init(maxSources)
	t.room = max(maxSources>>shardBits, 1)
}

// A key places an address in the table.
type key struct {
	net  uint64 // its IPv4 address or IPv6 /64
	host uint64 // the rest of an IPv6 address
}

// keyOf puts IPv4 where IPv6 has multicast, which is never a source.
func keyOf(addr netip.Addr) key {
	hi, lo := clientaddr.Bits(addr)
	switch {
	case addr.Is4():
		return key{net: 0xff<<56 | lo}
	case hi>>56 == 0xff:
		return key{net: 0xffff << 48}
	}
	return key{hi, lo}
}

func (t *table) hash(k key) uint64 {
	if t.byAddress { // or one /64 would churn one shard
		k.net = k.net*(t.seed|1) + k.host
	}
	return mix(k.net ^ t.seed)
}

func mix(n uint64) uint64 {
	hi, lo := bits.Mul64(n, 0x9e3779b97f4a7c15)
	hi, lo = bits.Mul64(hi^lo, 0xd6e8feb86659fd93)
	return hi ^ lo
}

// lock returns addr's shard, locked.
func (t *table) lock(addr netip.Addr) *shard { return t.lockHash(t.hash(keyOf(addr))) }

func (t *table) lockHash(hash uint64) *shard {
	s := &t.shards[hash>>(64-shardBits)]
	s.mu.Lock()
	return s
}

// each visits every record with its shard locked. The visitor may remove the
// record. It starts anywhere, so that bounded work is shared fairly.
func (t *table) each(visit func(*shard, *record)) {
	start := rand.IntN(len(t.shards))
	for i := range t.shards {
		t.shards[(start+i)%len(t.shards)].each(visit)
	}
}

func (s *shard) each(visit func(*shard, *record)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range s.nets {
		visit(s, r)
	}
	for _, r := range s.hosts {
		visit(s, r)
	}
}

// find returns the record that governs addr, or nil. An address's own record
// comes first, unless it has no state and its /64 has.
func (s *shard) find(addr netip.Addr) *record {
	network := s.nets[keyOf(addr).net]
	if len(s.hosts) > 0 && addr.Is6() {
		if host := s.hosts[addr]; host != nil && (host.state != Unknown || network == nil || network.state == Unknown) {
			return host
		}
	}
	return network
}

func (s *shard) get(source netip.Prefix) *record {
	if source.Bits() == 128 {
		return s.hosts[source.Addr()]
	}
	return s.nets[keyOf(source.Addr()).net]
}

func (t *table) insert(s *shard, r *record) {
	if s.nets == nil {
		s.nets, s.hosts = map[uint64]*record{}, map[netip.Addr]*record{}
	}
	if r.source.Bits() == 128 {
		s.hosts[r.source.Addr()] = r
		if network := s.nets[keyOf(r.source.Addr()).net]; network != nil {
			network.calmKey.Store(0)
		}
	} else {
		s.nets[keyOf(r.source.Addr()).net] = r
		t.calm.makeRoom()
	}
	t.count(s, r, +1)
}

func (t *table) remove(s *shard, r *record) {
	if r.source.Bits() == 128 {
		delete(s.hosts, r.source.Addr())
	} else {
		k := keyOf(r.source.Addr())
		delete(s.nets, k.net)
		t.calm.remove(r, t.hash(k))
	}
	t.count(s, r, -1)
}

// update gives r a new standing.
func (t *table) update(s *shard, r *record, next standing) {
	if next.state == r.state && next.verified == r.verified {
		r.standing = next
		s.relist(r)
		return
	}
	t.count(s, r, -1)
	r.standing = next
	t.count(s, r, +1)
}

// count adds r to the class that its standing puts it in, or takes it out.
func (t *table) count(s *shard, r *record, delta int32) {
	r.calmKey.Store(0)
	s.states[r.state] += delta
	switch {
	case r.state.blocked() && delta > 0:
		t.blocked.Add(1)
		r.slot, s.bans = int32(len(s.bans)), append(s.bans, listedBan{})
		s.relist(r)
	case r.state.blocked():
		t.blocked.Add(-1)
		end := len(s.bans) - 1
		s.bans[r.slot], s.bans[end].record.slot = s.bans[end], r.slot
		s.bans[end], s.bans = listedBan{}, s.bans[:end]
	case r.verified:
		t.verified.Add(int64(delta))
	case delta > 0:
		r.slot = int32(len(s.replaceable))
		s.replaceable = append(s.replaceable, r)
	default:
		end := len(s.replaceable) - 1
		s.replaceable[r.slot], s.replaceable[end].slot = s.replaceable[end], r.slot
		s.replaceable[end], s.replaceable = nil, s.replaceable[:end]
	}
}

// victim picks a replaceable record that would be little missed. One whose
// meter is full by then is not missed at all.
func (s *shard) victim(soon instant) *record {
	var worst *record
	for range evictionSample {
		r := s.replaceable[rand.IntN(len(s.replaceable))]
		if r.worth() == 0 && r.meter.get() <= soon {
			return r
		}
		if worst == nil || r.worth() < worst.worth() || r.worth() == worst.worth() && r.lastSeen.get() < worst.lastSeen.get() {
			worst = r
		}
	}
	return worst
}

func (r *record) worth() int {
	switch {
	case r.state != Unknown:
		return 2
	case r.details != nil || r.conns > 0:
		return 1
	}
	return 0
}
