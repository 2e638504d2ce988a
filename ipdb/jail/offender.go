package jail

import (
	"crypto/sha256"
	"net/netip"
	"strings"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/ipdb"
)

// An Offender is an address or network, or else an identity such as a user's name.
// Only a jail's actions can do anything about an identity.
type Offender struct {
	Prefix netip.Prefix `json:"prefix,omitzero"`
	ID     string       `json:"id,omitempty"` // if there is no Prefix; it is cut to 128 bytes
}

const maxID = 128 // as for a label in the store

// ParseOffender reads an address or network. Any other text is an identity.
func ParseOffender(text string) Offender {
	if addr, err := netip.ParseAddr(text); err == nil {
		return offenderAt(addr)
	}
	if prefix, err := netip.ParsePrefix(text); err == nil && !prefix.Addr().Is4In6() {
		return Offender{Prefix: prefix.Masked()}
	}
	return Offender{ID: text[:min(len(text), maxID)]}
}

func offenderAt(addr netip.Addr) Offender {
	addr = addr.Unmap().WithZone("")
	return Offender{Prefix: netip.PrefixFrom(addr, addr.BitLen())}
}

// String returns the address, the network, or the identity with its control characters spelt out.
func (o Offender) String() string {
	text, _ := o.AppendText(nil)
	return string(text)
}

// AppendText appends [Offender.String] to b. It never fails.
func (o Offender) AppendText(b []byte) ([]byte, error) {
	switch {
	case o.Prefix.IsSingleIP():
		return o.Prefix.Addr().AppendTo(b), nil
	case o.Prefix.IsValid():
		return o.Prefix.AppendTo(b), nil
	}
	return append(b, diag.Escape(o.ID)...), nil
}

// identities is where the store keeps those, each by its hash. No packet comes from this range.
var identities = netip.MustParsePrefix("100::/64")

// stored returns the prefix by which the store knows an offender, and the label that says the rest.
func (o Offender) stored() (_ netip.Prefix, label string) {
	if o.Prefix.IsValid() {
		return o.Prefix.Masked(), ""
	}
	label = o.ID[:min(len(o.ID), maxID)]
	addr, hash := identities.Addr().As16(), sha256.Sum256([]byte(label))
	copy(addr[8:], hash[:])
	return netip.PrefixFrom(netip.AddrFrom16(addr), 128), label
}

func isIdentity(p netip.Prefix) bool { return p.IsSingleIP() && identities.Contains(p.Addr()) }

const rulePrefix = "jail:"

// jailOf returns the name of the jail that a key belongs to, or "".
func jailOf(key ipdb.Key) string {
	if name, ok := strings.CutPrefix(key.Rule, rulePrefix); ok {
		return name
	}
	return ""
}
