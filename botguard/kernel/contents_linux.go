package kernel

import (
	"iter"
	"maps"
	"net/netip"
	"time"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/internal/nfnl"
)

// A member is what a set holds about one source.
type member struct {
	end     time.Time
	limit   botguard.Limit
	waiting bool // the kernel's set has no room for it
}

// members are the content of one set, by key.
type members map[netip.Addr]member

// setContents is what the sets should hold. It is kept because reading a large set
// back is slow, and to repair them from.
type setContents map[setID]members

func (l setContents) put(addr netip.Addr, s slot) {
	if l[s.set] == nil {
		l[s.set] = members{}
	}
	l[s.set][addr] = s.member
}

// remove takes a source out of every set, and notes in gone where the kernel has it.
func (l setContents) remove(source netip.Prefix, gone setContents) {
	s, _ := shapeOf(source)
	for id, set := range l {
		if m, ok := set[source.Addr()]; ok && id.shape == s {
			delete(set, source.Addr())
			if !m.waiting {
				gone.put(source.Addr(), slot{set: id})
			}
		}
	}
}

// expire forgets what the kernel has ended by itself.
func (l setContents) expire(now time.Time) {
	for id, set := range l {
		maps.DeleteFunc(set, func(_ netip.Addr, m member) bool { return !m.end.After(now) })
		if len(set) == 0 {
			delete(l, id)
		}
	}
}

// elements yields the members that are not waiting, as the kernel takes them.
func (set members) elements(now time.Time) iter.Seq[nfnl.Element] {
	return func(yield func(nfnl.Element) bool) {
		encoded := map[botguard.Limit][]byte{{}: nil}
		for addr, m := range set {
			if _, ok := encoded[m.limit]; !ok {
				encoded[m.limit] = encodeOver(m.limit)
			}
			// A timeout of 0 would be for ever.
			e := nfnl.Element{Key: addr.AsSlice(), Timeout: max(m.end.Sub(now), 1), Expr: encoded[m.limit]}
			if !m.waiting && !yield(e) {
				return
			}
		}
	}
}

// keys yields elements to delete.
func (set members) keys() iter.Seq[nfnl.Element] {
	return func(yield func(nfnl.Element) bool) {
		for addr := range set {
			if !yield(nfnl.Element{Key: addr.AsSlice()}) {
				return
			}
		}
	}
}
