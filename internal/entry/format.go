package entry

import "net/netip"

// Format writes a prefix as people do: a single address has no length.
func Format(p netip.Prefix) string {
	if p.IsSingleIP() {
		return p.Addr().String()
	}
	return p.String()
}
