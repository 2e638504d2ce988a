package firewall

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"

	"github.com/nftward/nftward/internal/diag"
)

// Ports is a set of port numbers. The zero value means all traffic, also of
// protocols that have no ports, so gather ports from [NoPorts]. Equal sets compare
// equal with ==.
type Ports struct {
	// Big-endian pairs of first and last port: sorted, and never touching. Less
	// than one pair means none.
	packed string
}

type portSpan struct{ first, last uint16 }

// NoPorts returns the empty set. A rule or a list entry with it matches nothing.
func NoPorts() Ports { return Ports{"-"} }

// Port returns the set of these ports.
func Port(port uint16, more ...uint16) Ports {
	spans := []portSpan{{port, port}}
	for _, p := range more {
		spans = append(spans, portSpan{p, p})
	}
	return packPorts(spans)
}

// PortRange returns the ports from a to b, both included.
func PortRange(a, b uint16) Ports { return packPorts([]portSpan{{min(a, b), max(a, b)}}) }

// ParsePorts reads "all", or a comma list of numbers and ranges such as
// "22,8000-8100". A range may also be written 8000:8100.
func ParsePorts(s string) (Ports, error) {
	if strings.EqualFold(strings.TrimSpace(s), "all") {
		return Ports{}, nil
	}
	var spans []portSpan
	for item := range strings.SplitSeq(s, ",") {
		from, to := item, item
		if i := strings.IndexAny(item, "-:"); i >= 0 {
			from, to = item[:i], item[i+1:]
		}
		first, err1 := strconv.ParseUint(strings.TrimSpace(from), 10, 16)
		last, err2 := strconv.ParseUint(strings.TrimSpace(to), 10, 16)
		if err1 != nil || err2 != nil || first > last {
			return Ports{}, fmt.Errorf("%s is not a port up to 65535, or a rising range of them", diag.Quote(item))
		}
		spans = append(spans, portSpan{uint16(first), uint16(last)})
	}
	return packPorts(spans), nil
}

func packPorts(spans []portSpan) Ports {
	if len(spans) == 0 {
		return NoPorts()
	}
	slices.SortFunc(spans, func(a, b portSpan) int { return cmp.Compare(a.first, b.first) })
	var packed []byte
	for len(spans) > 0 {
		run := spans[0]
		for spans = spans[1:]; len(spans) > 0 && int(spans[0].first) <= int(run.last)+1; spans = spans[1:] {
			run.last = max(run.last, spans[0].last)
		}
		packed = binary.BigEndian.AppendUint16(packed, run.first)
		packed = binary.BigEndian.AppendUint16(packed, run.last)
	}
	return Ports{string(packed)}
}

// IsAll reports whether p is the zero value.
func (p Ports) IsAll() bool { return p.packed == "" }

// IsNone reports whether p is [NoPorts].
func (p Ports) IsNone() bool { return p == NoPorts() }

// Ranges yields the first and last port of each run, lowest first. It yields
// nothing for the zero value, nor for [NoPorts].
func (p Ports) Ranges() iter.Seq2[uint16, uint16] {
	return func(yield func(first, last uint16) bool) {
		for s := p.packed; len(s) >= 4; s = s[4:] {
			if !yield(uint16(s[0])<<8|uint16(s[1]), uint16(s[2])<<8|uint16(s[3])) {
				return
			}
		}
	}
}

// Contains reports whether port is in p.
func (p Ports) Contains(port uint16) bool {
	for first, last := range p.Ranges() {
		if first <= port && port <= last {
			return true
		}
	}
	return p.IsAll()
}

// covers reports whether all that q matches, p does.
func (p Ports) covers(q Ports) bool {
	if p.IsAll() || q.IsAll() {
		return p.IsAll()
	}
	// Big-endian numbers compare as text.
	for own, other := p.packed, q.packed; len(other) >= 4; other = other[4:] {
		for len(own) >= 4 && own[2:4] < other[2:4] {
			own = own[4:]
		}
		if len(own) < 4 || own[:2] > other[:2] {
			return false
		}
	}
	return true
}

func (p Ports) single() (port uint16, ok bool) {
	for first := range p.Ranges() {
		return first, p == Port(first)
	}
	return 0, false
}

// Union returns the ports that are in p or in any of the others. With the zero
// value among them, that is all.
func (p Ports) Union(others ...Ports) Ports {
	var spans []portSpan
	for _, q := range append([]Ports{p}, others...) {
		if q.IsAll() {
			return Ports{}
		}
		for first, last := range q.Ranges() {
			spans = append(spans, portSpan{first, last})
		}
	}
	return packPorts(spans)
}

// String returns the form that [ParsePorts] reads, or "none".
func (p Ports) String() string {
	if p.IsAll() {
		return "all"
	} else if p.IsNone() {
		return "none"
	}
	var text []byte
	for first, last := range p.Ranges() {
		text = strconv.AppendUint(append(text, ','), uint64(first), 10)
		if last != first {
			text = strconv.AppendUint(append(text, '-'), uint64(last), 10)
		}
	}
	return string(text[1:])
}

// MarshalText returns [Ports.String].
func (p Ports) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText reads [Ports.String]. After an error, p is unchanged.
func (p *Ports) UnmarshalText(text []byte) error {
	if string(text) == NoPorts().String() {
		*p = NoPorts()
		return nil
	}
	parsed, err := ParsePorts(string(text))
	if err == nil {
		*p = parsed
	}
	return err
}
