// Package offender holds the rules by which every ranker counts sources.
package offender

import (
	"net/netip"
	"slices"
	"time"

	"github.com/nftward/nftward/internal/reserved"
)

// MaxAhead is how far in the future an offence may be dated and still count. It
// allows for a wrong time zone.
const MaxAhead = 24 * time.Hour

// Of returns the address under which a source counts as one offender: itself,
// or for IPv6 the start of its /64. One subscriber has that much to send from,
// and could otherwise get a whole provider banned.
func Of(addr netip.Addr) netip.Addr { return reserved.Mask(addr, 32, 64).Addr() }

var translated = reserved.Translated()

// HasSystem is false for a NAT64 or Teredo address. The system that announces one
// only runs a relay, and is not the offender's.
func HasSystem(addr netip.Addr) bool {
	return !slices.ContainsFunc(translated, func(p netip.Prefix) bool { return p.Contains(addr) })
}
