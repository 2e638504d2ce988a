package enforce

import (
	"encoding/binary"
	"net/netip"

	"github.com/nftward/nftward/ipdb"
)

// A shape is what the bans in one hash set have in common.
type shape struct {
	v6             bool
	bits           uint8
	protocol, port bool
	group          uint16
}

func (s shape) addrLen() int {
	if s.v6 {
		return 16
	}
	return 4
}

// A target is the traffic that a ban blocks: a key with its group in place of its rule
// name. It has no pointer and no padding, which makes it a fast key for a map.
type target struct {
	addr     [16]byte // IPv4 takes the first 4
	port     uint16
	protocol ipdb.Protocol
	bits     uint8
	addrLen  uint16
	group    uint16
}

func targetOf(k ipdb.Key) target {
	p := k.Prefix.Masked()
	t := target{port: k.Port, protocol: k.Protocol, bits: uint8(p.Bits())}
	t.addrLen = uint16(copy(t.addr[:], p.Addr().AsSlice()))
	return t
}

func (t target) shape() shape {
	return shape{t.addrLen == 16, t.bits, t.protocol != 0, t.port != 0, t.group}
}

func (t target) prefix() netip.Prefix {
	addr, _ := netip.AddrFromSlice(t.addr[:t.addrLen])
	return netip.PrefixFrom(addr, int(t.bits))
}

// appendKey appends the target's key in its set. Each field is padded to 4 bytes.
func (t target) appendKey(b []byte) []byte {
	b = append(b, t.addr[:t.addrLen]...)
	if t.protocol != 0 {
		b = append(b, byte(t.protocol), 0, 0, 0)
	}
	if t.port != 0 {
		b = append(binary.BigEndian.AppendUint16(b, t.port), 0, 0)
	}
	return b
}

// parseKey is the reverse of appendKey.
func (s shape) parseKey(b []byte) ipdb.Key {
	addr, _ := netip.AddrFromSlice(b[:s.addrLen()])
	k := ipdb.Key{Prefix: netip.PrefixFrom(addr, int(s.bits))}
	if s.protocol {
		k.Protocol = ipdb.Protocol(b[s.addrLen()])
	}
	if s.port {
		k.Port = binary.BigEndian.Uint16(b[len(b)-4:])
	}
	return k
}
