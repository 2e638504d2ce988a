package fail2ban

import (
	"bytes"
	"net/netip"
	"slices"
	"time"
)

// A Failure is a line, or several, that a filter holds against someone. It is
// valid only until the next one.
type Failure struct {
	// Expr is the index in [Filter.Fail] of the expression that matched.
	Expr int
	// NoFail means that the line has <F-NOFAIL>, but no session. A jail counts it all the same,
	// while fail2ban-regex does not.
	NoFail bool

	detector *Detector
	earlier  []byte // the lines before this one that belong to it, each with its newline
	users    []string
}

// ID returns who failed: the text of <F-ID>, or else the address, network or host's name.
func (f *Failure) ID() string { return string(f.AppendID(nil)) }

// AppendID appends [Failure.ID] to b.
func (f *Failure) AppendID(b []byte) []byte {
	v := f.detector.values
	switch prefix, ok := f.Prefix(); {
	case ok && prefix.IsSingleIP():
		return prefix.Addr().AppendTo(b)
	case ok:
		return prefix.AppendTo(b)
	}
	return append(b, v.firstOf(fieldID, fieldIP4, fieldIP6, fieldDNS)...)
}

func (v values) firstOf(fields ...field) []byte {
	for _, field := range fields {
		if len(v[field]) > 0 {
			return v[field]
		}
	}
	return nil
}

// Prefix returns [Failure.ID] as an address or network. It is false if that is other text.
func (f *Failure) Prefix() (netip.Prefix, bool) {
	v := f.detector.values
	text := v.firstOf(fieldID, fieldIP4, fieldIP6, fieldDNS)
	addr, err := netip.ParseAddr(string(text))
	if err != nil {
		if bytes.IndexByte(text, '/') < 0 {
			return netip.Prefix{}, false
		}
		prefix, err := netip.ParsePrefix(string(text))
		return prefix.Masked(), err == nil && !prefix.Addr().Is4In6()
	}
	addr = addr.Unmap().WithZone("")
	bits := addr.BitLen()
	if n := len(v[fieldCIDR]); n > 0 && n <= 3 && len(v[fieldID]) == 0 {
		bits = min(bits, number(v[fieldCIDR]))
	}
	prefix, err := addr.Prefix(bits)
	return prefix, err == nil
}

// IsName reports whether [Failure.ID] is a host's name, which stands for its addresses.
func (f *Failure) IsName() bool {
	v := f.detector.values
	if f.detector.hosts == HostsRaw || len(v.firstOf(fieldID, fieldIP4, fieldIP6)) > 0 {
		return false
	}
	_, isAddress := f.Prefix()
	return !isAddress
}

// Time returns the date of the line. One without a date takes that of the line
// before, if that is less than a minute old. Otherwise it is the zero time.
func (f *Failure) Time() time.Time { return f.detector.clock.time() }

// Lines returns the evidence: the line, after those of its session that led up to it.
func (f *Failure) Lines() (lines []string) {
	for line := range bytes.Lines(f.earlier) {
		lines = append(lines, string(line[:len(line)-1]))
	}
	return append(lines, string(f.detector.line))
}

// Users returns the different texts of <F-USER> in the failure's session, up to 16.
func (f *Failure) Users() []string { return slices.Clone(f.users) }

// Fields returns what the tags have captured, by names in lower case: "user" for
// <F-USER>, "fid" and "fport" for <F-ID> and <F-PORT>, "ip4", "ip6" and "dns" for <HOST>.
func (f *Failure) Fields() map[string]string {
	fields := map[string]string{}
	for i, text := range f.detector.values {
		if text != nil && field(i) != fieldContent && field(i) != fieldSkipped {
			fields[f.detector.names[i]] = string(text)
		}
	}
	return fields
}
