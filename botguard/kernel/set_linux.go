package kernel

import (
	"fmt"
	"math"
	"net/netip"
	"time"

	"github.com/google/nftables"

	"github.com/nftward/nftward/botguard"
)

// A shape is the kind of source that a set holds. Every set is a hash set, in
// which a /64 is its first address.
type shape uint8

const (
	host4 shape = iota
	net6
	host6
)

const netBits = 64

var (
	allShapes  = []shape{host4, net6, host6}
	hostShapes = []shape{host4, host6}
)

func shapeOf(source netip.Prefix) (shape, bool) {
	switch addr := source.Addr(); {
	case addr.Is4():
		return host4, source.IsSingleIP()
	case source.Bits() == netBits:
		return net6, source == source.Masked()
	default:
		return host6, source.IsSingleIP()
	}
}

func (s shape) source(addr netip.Addr) netip.Prefix {
	if s == net6 {
		return netip.PrefixFrom(addr, netBits).Masked()
	}
	return netip.PrefixFrom(addr, addr.BitLen())
}

func (s shape) keyType() nftables.SetDatatype {
	if s == host4 {
		return nftables.TypeIPAddr
	}
	return nftables.TypeIP6Addr
}

// A role is what a set is for, and the middle of its name.
type role string

// The sets that placements fill.
const (
	pending   role = "pending" // each element has its own limit, as in grey and allowRate
	grey      role = "grey"
	ban       role = "ban"
	emergency role = "emergency"
	allow     role = "allow"
	allowRate role = "allow_rate"
	allowMax  role = "allow_max" // one for each MaxConn in use
)

// The sets that find suspects and count connections.
const (
	meter   role = "meter"
	suspect role = "suspect"
	excess  role = "excess" // throttled sources whose refused attempts were above the suspect rate
	sample  role = "sample" // spaces out the suspects of one /64
	split   role = "split"  // each /64 whose addresses are metered alone
	conns   role = "conns"  // counts for an allowMax set
)

var stateRoles = map[botguard.State]role{
	botguard.Pending: pending, botguard.Allow: allow, botguard.Grey: grey, botguard.Ban: ban, botguard.Emergency: emergency,
}

// A setID identifies a set.
type setID struct {
	role    role
	shape   shape
	maxConn uint32
}

// name is NFTBan's where NFTBan has such a set. A role that has sets for both
// IPv6 shapes gives the plain name to that for a /64.
func (id setID) name(nftban bool) string {
	name := "http_bot_" + string(id.role)
	if id.shape != host4 {
		name += "6"
	}
	switch id.role {
	case allowMax, conns:
		name += fmt.Sprint("_", id.maxConn)
	case pending, grey, ban, emergency, meter, excess:
		if id.shape == host6 && !nftban {
			name += "_host"
		}
	default:
	}
	return name
}

// A slot is a source's place in one set.
type slot struct {
	set setID
	member
}

// slotsFor returns where a placement goes.
func slotsFor(p botguard.Placement, nftban bool, now time.Time) ([]slot, error) {
	s, ok := shapeOf(p.Source)
	r, placed := stateRoles[p.State]
	switch {
	case !ok:
		return nil, fmt.Errorf("source %v: give a single address or an IPv6 /64", p.Source)
	case !placed || p.TTL <= 0:
		return nil, nil
	case s == net6 && nftban:
		return nil, fmt.Errorf("source %v: NFTBan's sets hold single addresses; set the Guard's IPv6ByAddress", p.Source)
	case s == net6 && r == allow:
		return nil, fmt.Errorf("source %v: only a single address can be allowed", p.Source)
	}
	plain := member{end: now.Add(p.TTL)}
	if nftban || r == ban || r == emergency {
		return []slot{{setID{role: r, shape: s}, plain}}, nil
	}

	var slots []slot
	if r == allow {
		slots, r = append(slots, slot{setID{role: allow, shape: s}, plain}), allowRate
		if p.MaxConn > 0 {
			slots = append(slots, slot{setID{allowMax, s, uint32(min(p.MaxConn, math.MaxInt32))}, plain})
		}
	}
	if p.Limit == (botguard.Limit{}) {
		return slots, nil
	}
	if err := checkLimit(p.Limit); err != nil {
		return nil, fmt.Errorf("source %v: %w", p.Source, err)
	}
	return append(slots, slot{setID{role: r, shape: s}, member{end: plain.end, limit: p.Limit}}), nil
}
