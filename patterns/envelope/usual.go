package envelope

import "encoding/binary"

// openUsual is a quick way to open "DATE HOST PROGRAM[PID]: TEXT" with either of
// rsyslog's dates. If it is false, m is unchanged and the line may still have a header.
func (m *Message) openUsual(line []byte) bool {
	host := usualDateLength(line)
	if host == 0 {
		return false
	}
	start := host + span(line[host:], &inPlainName) + 1
	if start == host+1 || at(line, start-1) != ' ' {
		return false
	}
	end := start + span(line[start:], &inPlainName)
	if end == start || at(line, end) != '[' || isContainerID(line[start:end]) {
		return false
	}
	const tagEnd = "]: "
	pid, rest, ok := cutNumber(line[end+1:])
	if !ok || len(rest) <= len(tagEnd) || string(rest[:len(tagEnd)]) != tagEnd {
		return false
	}
	text := rest[len(tagEnd):]
	if text[0] <= ' ' || text[0] == 0xef || text[0] == 'm' { // it may be indented, or a repeat
		return false
	}
	m.Text, m.Program, m.PID, m.Count = text, line[start:end], pid, 1
	return true
}

// usualDateLength counts the space after the date too. It is 0 for any other start.
func usualDateLength(line []byte) int {
	const short, long = len("Jan  5 10:00:00 "), len("2026-01-05T10:00:00.123456+01:00 ")
	switch {
	case len(line) <= long:
	case line[3] == ' ':
		if isEnglishMonth(line[:3]) && (line[4] == ' ' || isDigit(line[4])) && isDigit(line[5]) && line[6] == ' ' &&
			clockShape.at(line[7:]) && line[short-1] == ' ' {
			return short
		}
	case dateShape.at(line) && isDigit(line[8]) && isDigit(line[9]) && line[10] == 'T' && clockShape.at(line[11:]) &&
		fractionShape.at(line[18:]) && (line[26] == '+' || line[26] == '-') && isZone(line[27:]):
		return long
	}
	return 0
}

func isZone(text []byte) bool {
	return isDigit(text[0]) && isDigit(text[1]) && text[2] == ':' && isDigit(text[3]) && isDigit(text[4]) && text[5] == ' '
}

var dateShape, clockShape, fractionShape = newShape("9999-99-"), newShape(clock), newShape("9.999999")

// A shape compares eight bytes at once, as hasShape does one by one.
type shape struct {
	want uint64
	// slack, added to a byte's difference from want, sets its top bit if that is too large.
	slack uint64
}

func newShape(text string) (s shape) {
	for i, c := range []byte(text) {
		want, slack := uint64(c), uint64(0x7f)
		if c == '9' {
			want, slack = '0', 0x7f-9
		}
		s.want, s.slack = s.want|want<<(8*i), s.slack|slack<<(8*i)
	}
	return s
}

func (s shape) at(text []byte) bool {
	difference := binary.LittleEndian.Uint64(text) ^ s.want
	return (difference+s.slack|difference)&0x8080808080808080 == 0
}
