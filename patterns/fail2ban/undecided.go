package fail2ban

import (
	"bytes"
	"net/netip"

	"github.com/nftward/nftward/patterns/internal/address"
)

// capturesOnlyAddress reports whether the last, loose match of an expression is safe to
// count. Only with no other address in the text can its author not have named a stranger.
func (d *Detector) capturesOnlyAddress(x *expression, text []byte) bool {
	if !x.has(fieldID, fieldIP4, fieldIP6, fieldDNS) {
		return true
	}
	v := make(values, len(d.values))
	v.take(x, &d.searcher, text)
	accused, err := netip.ParseAddr(string(v.firstOf(fieldID, fieldIP4, fieldIP6)))
	if err != nil {
		return false
	}
	var readings address.Readings
	for pos := range text {
		if bytes.IndexByte([]byte(address.Starts), text[pos]) < 0 {
			continue
		}
		for _, r := range readings[:readings.Read(text, pos)] {
			if r.Addr != accused.Unmap() {
				return false
			}
		}
	}
	return true
}
