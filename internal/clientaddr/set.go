package clientaddr

import (
	"encoding/binary"
	"net/netip"

	"go4.org/netipx"
)

// Bits returns an address as two numbers. An IPv4 address is in lo.
func Bits(addr netip.Addr) (hi, lo uint64) {
	if addr.Is4() {
		b := addr.As4()
		return 0, uint64(binary.BigEndian.Uint32(b[:]))
	}
	b := addr.As16()
	return binary.BigEndian.Uint64(b[:8]), binary.BigEndian.Uint64(b[8:])
}

// A number is an address's Bits.
type number struct{ hi, lo uint64 }

func numberOf(addr netip.Addr) (n number) {
	n.hi, n.lo = Bits(addr)
	return n
}

func (n number) less(m number) bool { return n.hi < m.hi || n.hi == m.hi && n.lo < m.lo }

// A Set is a netipx.IPSet with the lookups that each request and each
// record in a tick need, at a fraction of their cost. It takes plain addresses.
type Set struct{ v4, v6 []span }

type span struct{ first, last number }

// SetOf leaves out invalid prefixes.
func SetOf(prefixes []netip.Prefix) *Set {
	var b netipx.IPSetBuilder
	for _, p := range prefixes {
		b.AddPrefix(p)
	}
	merged, _ := b.IPSet()
	set := &Set{}
	for _, r := range merged.Ranges() {
		if s := (span{numberOf(r.From()), numberOf(r.To())}); r.From().Is4() {
			set.v4 = append(set.v4, s)
		} else {
			set.v6 = append(set.v6, s)
		}
	}
	return set
}

// Contains is false for an invalid address.
func (s *Set) Contains(addr netip.Addr) bool {
	spans := s.v6
	if addr.Is4() {
		spans = s.v4
	}
	n := numberOf(addr)
	return addr.IsValid() && touches(spans, n, n)
}

// Overlaps reports whether any address of a prefix is in the set.
func (s *Set) Overlaps(p netip.Prefix) bool {
	spans := s.v6
	if p.Addr().Is4() {
		spans = s.v4
	}
	return touches(spans, numberOf(p.Masked().Addr()), numberOf(netipx.PrefixLastIP(p)))
}

// Overlaps64 is a quicker Overlaps for addr's /64.
func (s *Set) Overlaps64(addr netip.Addr) bool {
	hi := numberOf(addr).hi
	return touches(s.v6, number{hi, 0}, number{hi, 1<<64 - 1})
}

func touches(spans []span, first, last number) bool {
	for len(spans) > 0 {
		switch middle := len(spans) / 2; {
		case spans[middle].last.less(first):
			spans = spans[middle+1:]
		case last.less(spans[middle].first):
			spans = spans[:middle]
		default:
			return true
		}
	}
	return false
}
