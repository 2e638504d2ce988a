// Package banindex keeps the files of blacklist.d in memory, and tells of those that come and go.
// A service can so list and explain a million bans without reading the directory, or taking the
// firewall's lock.
package banindex

import (
	"iter"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
	"unique"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/ruledir"
	"github.com/nftward/nftward/internal/hooks"
)

// A Ban is a file, or one that waits to be written.
type Ban struct {
	Prefix netip.Prefix
	Name   string // empty if it is the usual one of an .auto file
	Ports  firewall.Ports
	// Patterns and Matches are those of its record, if they are known.
	Patterns string
	Matches  int
	// Until and Line are only passed on to the listeners.
	Until time.Time
	Line  string
}

// OfFile returns the ban of an entry that was read from a file of this name.
func OfFile(name string, prefix netip.Prefix, ports firewall.Ports) Ban {
	if name == ruledir.AutoName(prefix) {
		name = ""
	}
	return Ban{Prefix: prefix, Name: name, Ports: ports}
}

// FileName returns the name of the ban's file.
func (b *Ban) FileName() string {
	if b.Name == "" {
		return ruledir.AutoName(b.Prefix)
	}
	return b.Name
}

// A Change says that a ban began, or why it ended.
type Change uint8

// The changes.
const (
	Began Change = iota
	Removed
	RemovedForPeer
	Exempted
	Expired
)

// An Index is safe for concurrent use. Until it is enabled it stays empty, and costs nothing.
type Index struct {
	// Listeners hear of changes once there has been a Replace. They must not block.
	Listeners hooks.List[func(Ban, Change)]

	enabled, filled atomic.Bool
	// There are many shards, so that a reader holds none for long.
	shards [256]shard
}

type shard struct {
	mu    sync.Mutex
	bans  map[key]value
	named int // how many of those have a name
}

type key struct {
	addr [16]byte
	bits uint8
	is4  bool
	name unique.Handle[string] // zero for no name
}

type value struct {
	kind      unique.Handle[kind]
	matches   uint32
	confirmed bool // by the Replace under way
}

type kind struct {
	ports    firewall.Ports
	patterns string
}

// Enable makes the index take changes.
func (x *Index) Enable() { x.enabled.Store(true) }

// Enabled reports whether it does.
func (x *Index) Enabled() bool { return x.enabled.Load() }

func (x *Index) lock(b *Ban) (*shard, key) {
	k := key{addr: b.Prefix.Addr().As16(), bits: uint8(b.Prefix.Bits()), is4: b.Prefix.Addr().Is4()}
	if b.Name != "" {
		k.name = unique.Make(b.Name)
	}
	var sum byte
	for _, c := range k.addr {
		sum = sum*31 + c
	}
	s := &x.shards[sum]
	s.mu.Lock()
	return s, k
}

func (k key) prefix() netip.Prefix {
	if k.is4 {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte(k.addr[12:])), int(k.bits))
	}
	return netip.PrefixFrom(netip.AddrFrom16(k.addr), int(k.bits))
}

func (b *Ban) set(k key, v value) {
	kind := v.kind.Value()
	b.Prefix, b.Name, b.Ports, b.Patterns, b.Matches = k.prefix(), "", kind.ports, kind.patterns, int(v.matches)
	if k.name != (unique.Handle[string]{}) {
		b.Name = k.name.Value()
	}
}

// Put adds a ban, or brings it up to date.
func (x *Index) Put(b Ban) {
	if x.Enabled() && !x.store(&b, true) {
		x.tell(b, Began)
	}
}

// Refresh is Put for a ban that the index has, and reports whether it has.
func (x *Index) Refresh(b Ban) bool { return x.store(&b, false) }

func (x *Index) store(b *Ban, add bool) (had bool) {
	s, k := x.lock(b)
	defer s.mu.Unlock()
	v, had := s.bans[k]
	if !had && !add {
		return false
	} else if s.bans == nil {
		s.bans = map[key]value{}
	}
	next := kind{b.Ports, b.Patterns}
	if had && b.Matches == 0 { // the record is not known to the caller
		next.patterns = v.kind.Value().patterns
	} else {
		v.matches = uint32(b.Matches)
	}
	if v.confirmed = true; !had || v.kind.Value() != next {
		v.kind = unique.Make(next)
	}
	if s.bans[k] = v; !had && b.Name != "" {
		s.named++
	}
	return had
}

// Describe gives the .auto file of a prefix its record's patterns and matches, if the index has it.
func (x *Index) Describe(prefix netip.Prefix, patterns string, matches int) {
	s, k := x.lock(&Ban{Prefix: prefix})
	defer s.mu.Unlock()
	if v, ok := s.bans[k]; ok {
		v.kind, v.matches = unique.Make(kind{v.kind.Value().ports, patterns}), uint32(matches)
		s.bans[k] = v
	}
}

// Remove ends the ban that has b's prefix and name, if there is one.
func (x *Index) Remove(b Ban, why Change) {
	s, k := x.lock(&b)
	v, had := s.bans[k]
	if delete(s.bans, k); had && b.Name != "" {
		s.named--
	}
	s.mu.Unlock()
	if had {
		b.set(k, v)
		x.tell(b, why)
	}
}

func (x *Index) tell(b Ban, change Change) {
	if x.filled.Load() {
		for _, listener := range x.Listeners.All() {
			(*listener)(b, change)
		}
	}
}

// Replace removes the bans that are not among these, and returns those that are new, for Put.
// The first call takes them all in silence. It must not overlap another change.
func (x *Index) Replace(bans iter.Seq[Ban]) (added []Ban) {
	x.eachShard(func(s *shard) {
		for k, v := range s.bans {
			v.confirmed = false
			s.bans[k] = v
		}
	})
	first := !x.filled.Load()
	for b := range bans {
		if !x.store(&b, first) && !first {
			added = append(added, b)
		}
	}
	var gone []Ban
	x.eachShard(func(s *shard) {
		for k, v := range s.bans {
			if !v.confirmed {
				gone = append(gone, Ban{})
				gone[len(gone)-1].set(k, v)
			}
		}
	})
	for _, b := range gone {
		x.Remove(b, Removed)
	}
	x.filled.Store(true)
	return added
}

func (x *Index) eachShard(do func(*shard)) {
	for i := range x.shards {
		s := &x.shards[i]
		s.mu.Lock()
		do(s)
		s.mu.Unlock()
		runtime.Gosched() // or a ban could wait 10 ms for its turn on this processor
	}
}

// Covering returns the bans of an address. It looks the usual names up, and searches only among the others.
func (x *Index) Covering(addr netip.Addr) (bans []Ban) {
	for bits := range addr.BitLen() + 1 {
		b := Ban{Prefix: netip.PrefixFrom(addr, bits).Masked()}
		s, k := x.lock(&b)
		if v, ok := s.bans[k]; ok {
			b.set(k, v)
			bans = append(bans, b)
		}
		s.mu.Unlock()
	}
	x.eachShard(func(s *shard) {
		if s.named == 0 {
			return
		}
		for k, v := range s.bans {
			if k.name != (unique.Handle[string]{}) && k.prefix().Contains(addr) {
				bans = append(bans, Ban{})
				bans[len(bans)-1].set(k, v)
			}
		}
	})
	return bans
}

// Overlapping yields the bans that overlap a prefix, or for the zero one all, in no order. It
// yields the same pointer each time, with a shard locked: the loop must be quick, and leave the index alone.
func (x *Index) Overlapping(p netip.Prefix) iter.Seq[*Ban] {
	return func(yield func(*Ban) bool) {
		var b Ban
		more := true
		x.eachShard(func(s *shard) {
			for k, v := range s.bans {
				if more && (!p.IsValid() || p.Overlaps(k.prefix())) {
					b.set(k, v)
					more = yield(&b)
				}
			}
		})
	}
}
