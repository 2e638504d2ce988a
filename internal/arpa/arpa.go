// Package arpa spells addresses as reverse DNS and DNS block lists do.
package arpa

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Labels returns what stands before the zone: the octets, or for IPv6 the nibbles, last
// first and each followed by a dot.
func Labels(addr netip.Addr) string {
	var text strings.Builder
	for _, b := range slices.Backward(addr.AsSlice()) {
		if addr.Is4() {
			fmt.Fprintf(&text, "%d.", b)
		} else {
			fmt.Fprintf(&text, "%x.%x.", b&15, b>>4)
		}
	}
	return text.String()
}
