package address

import (
	"net/netip"
	"slices"
)

const maxZone = 32

// ipv6 is an address read so far.
type ipv6 struct {
	bytes [16]byte
	n     int // of bytes filled
	gap   int // where "::" stood, or -1
}

// complete reports whether the address may end here. A bare "::" is more
// often punctuation, and is nobody's address.
func (a *ipv6) complete() bool {
	if a.gap < 0 {
		return a.n == 16
	}
	return 0 < a.n && a.n < 16
}

func (a *ipv6) addr() netip.Addr {
	b := a.bytes
	if a.gap >= 0 {
		clear(b[a.gap:])
		copy(b[16-(a.n-a.gap):], a.bytes[a.gap:a.n])
	}
	return netip.AddrFrom16(b).Unmap()
}

func (r *Readings) readIPv6(line []byte, pos int) int {
	const firstGroup = len("ffff:")
	if !slices.Contains(line[pos:min(pos+firstGroup, len(line))], ':') || continuesIPv6(line, pos) {
		return 0
	}
	found := r[:0]
	a := ipv6{gap: -1}
	for more := true; more; {
		var end int
		if end, more = a.readPart(line, pos); end == pos {
			break
		}
		if pos = end; a.complete() && endsIPv6(line, pos) {
			found = append(found, Reading{a.addr(), pos})
			if end := skipZone(line, pos); end > pos {
				found = append(found, Reading{a.addr(), end})
			}
		}
	}
	slices.Reverse(found)
	return len(found)
}

// readPart takes "::", or a group or dotted quad with the colon before it. It
// returns pos if there is none, and whether another part may follow.
func (a *ipv6) readPart(line []byte, pos int) (end int, more bool) {
	if at(line, pos) == ':' && at(line, pos+1) == ':' && a.gap < 0 {
		a.gap = a.n
		return pos + 2, true
	}
	start := pos
	if a.n > 0 && a.gap != a.n {
		if at(line, pos) != ':' {
			return pos, false
		}
		start++
	}
	group, end := parseGroup(line, start)
	if end == start {
		return pos, false
	}
	if at(line, end) == '.' && a.n <= 12 {
		if octets, end, ok := parseIPv4(line, start); ok {
			a.n += copy(a.bytes[a.n:], octets[:])
			return end, false
		}
	}
	a.bytes[a.n], a.bytes[a.n+1] = byte(group>>8), byte(group)
	a.n += 2
	return end, a.n < 16
}

func parseGroup(line []byte, pos int) (group uint16, end int) {
	for end = pos; end < pos+4 && isHex(at(line, end)); end++ {
		c := line[end]
		group = group<<4 | uint16(c&0xf+9*(c>>6))
	}
	return group, end
}

// continuesIPv6 reports whether pos follows "::" or a group and its colon. A
// label such as "IPv6:" is no group.
func continuesIPv6(line []byte, pos int) bool {
	if at(line, pos-1) != ':' {
		return false
	}
	digits := hexBefore(line, pos-1)
	before := at(line, pos-2-digits)
	if digits == 0 {
		return before == ':'
	}
	return !isWord(before)
}

// endsIPv6 reports whether what follows at pos is no more of the address, or
// could be a port.
func endsIPv6(line []byte, pos int) bool {
	if at(line, pos) != ':' {
		return endsToken(line, pos)
	}
	_, end := parseGroup(line, pos+1)
	next := at(line, end)
	if end == pos+1 {
		return next != ':'
	}
	isOtherWord := isWord(next) && !isHex(next)
	return isOtherWord || isPort(line, pos+1)
}

func isPort(line []byte, pos int) bool {
	end := pos
	for end < pos+5 && isDigit(at(line, end)) {
		end++
	}
	goesOn := at(line, end) == ':' && (at(line, end+1) == ':' || isHex(at(line, end+1)))
	return end > pos && endsToken(line, end) && !goesOn
}

// skipZone returns the end of a zone such as "%eth0.5", or pos if there is none.
func skipZone(line []byte, pos int) int {
	if at(line, pos) != '%' || !isWord(at(line, pos+1)) {
		return pos
	}
	for end := pos + 2; end <= pos+1+maxZone; end++ {
		if endsToken(line, end) {
			return end
		}
	}
	return pos
}
