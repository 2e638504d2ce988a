package envelope

import (
	"bytes"
	"unicode/utf8"
)

const isoDate, clock = "9999-99-99", "99:99:99"

// TrimDate removes the date with which a daemon begins a message, in the forms
// "2026-01-31 10:00:00", "2026/01/31 10:00:00", "Jan 31 10:00:00", "Sat Jan 31
// 10:00:00 2026", any time in square brackets, and the kernel's "[ 12.345]". A
// fraction and a numeric zone go with the date. So do a terminal's colour before
// the message, and its reset at the end.
func TrimDate(message []byte) []byte {
	if isLetter(at(message, 0)) && at(message, len("Jan")) != ' ' { // as most are
		return message
	}
	if rest, coloured := cutColour(message); coloured {
		for message = rest; coloured; {
			message, coloured = cutColour(message)
		}
		message = bytes.TrimSuffix(bytes.TrimSuffix(message, []byte("\x1b[0m")), []byte("#033[0m"))
	}
	var rest []byte
	var ok bool
	switch first := at(message, 0); {
	case first == '[':
		rest, ok = cutBracketedTime(message)
	case isDigit(first):
		rest, ok = cutNumericDate(message)
	case at(message, len("Jan")) == ' ':
		if rest, ok = cutMonthFirst(message); !ok {
			rest, ok = cutWeekdayFirst(message)
		}
	}
	if ok {
		return trimSpaces(rest)
	}
	return message
}

// cutColour takes an escape sequence that sets a colour off text. Syslog spells the escape #033.
func cutColour(text []byte) ([]byte, bool) {
	rest, ok := cutEither(text, "\x1b[", "#033[")
	if ok {
		rest, ok = cutPrefix(bytes.TrimLeft(rest, "0123456789;"), "m")
	}
	if !ok {
		return text, false
	}
	return rest, true
}

func isISODate(text []byte) bool {
	return len(text) > len(isoDate) && text[4] == '-' && text[7] == '-' &&
		isDigit(text[0]) && isDigit(text[3]) && isDigit(text[6]) && isDigit(text[9])
}

// cutNumericDate takes a date that starts with its year off text, with a space after it.
func cutNumericDate(text []byte) ([]byte, bool) {
	if !isISODate(text) && !hasShape(text, "9999/99/99 ") || text[len(isoDate)] != 'T' && text[len(isoDate)] != ' ' {
		return nil, false
	}
	rest, ok := cutClock(text[len(isoDate)+1:])
	if sign := at(rest, 0); ok && (sign == '+' || sign == '-') && (hasShape(rest[1:], "9999 ") || hasShape(rest[1:], "99:99 ")) {
		_, rest, _ = bytes.Cut(rest, space)
	}
	return rest, ok
}

// inClock has the bytes that may follow a time's seconds: its fraction and zone.
var inClock = byteSet("0123456789.,:+-Z")

func byteSet(members string) (set [256]bool) {
	for _, c := range []byte(members) {
		set[c] = true
	}
	return set
}

// cutClock takes a time of day off text, with a space after it. MariaDB pads the hour with a space.
func cutClock(text []byte) ([]byte, bool) {
	if len(text) <= len(clock) || text[2] != ':' || text[5] != ':' ||
		!isDigit(text[0]) && text[0] != ' ' || !isDigit(text[1]) || !isDigit(text[4]) || !isDigit(text[7]) {
		return nil, false
	}
	end := len(clock) + span(text[len(clock):], &inClock)
	if at(text, end) != ' ' {
		return nil, false
	}
	return text[end+1:], true
}

// cutDayAndClock takes " 5 10:00:00 " off text.
func cutDayAndClock(text []byte) ([]byte, bool) {
	text = trimSpaces(text)
	switch {
	case !isDigit(at(text, 0)):
		return nil, false
	case at(text, 1) == ' ':
		return cutClock(text[2:])
	case isDigit(at(text, 1)) && at(text, 2) == ' ':
		return cutClock(text[3:])
	}
	return nil, false
}

// cutMonthFirst takes "Jan  5 10:00:00 " off text.
func cutMonthFirst(text []byte) ([]byte, bool) {
	if at(text, 3) != ' ' || !isEnglishMonth(text[:3]) {
		return nil, false
	}
	return cutDayAndClock(text[4:])
}

func isEnglishMonth(name []byte) bool {
	switch string(name) {
	case "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec":
		return true
	}
	return false
}

// cutWeekdayFirst takes "Mon Jan  5 10:00:00 2026 " off text.
func cutWeekdayFirst(text []byte) ([]byte, bool) {
	if at(text, 3) == ' ' && isEnglishWeekday(text[:3]) {
		if rest, ok := cutMonthFirst(text[4:]); ok && hasShape(rest, "9999 ") {
			return rest[len("9999 "):], true
		}
	}
	return nil, false
}

func isEnglishWeekday(name []byte) bool {
	switch string(name) {
	case "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun":
		return true
	}
	return false
}

// cutOtherTime takes off text the times that syslog-ng and journalctl write on request:
// "2026 Jan  5 10:00:00 ", "Mon 2026-01-05 10:00:00 CET ", "1767607200.123 " and "[ 12.345] ".
func cutOtherTime(text []byte) ([]byte, bool) {
	switch {
	case hasShape(text, "9999 "):
		return cutMonthFirst(text[len("9999 "):])
	case hasShape(text, "9999999999"):
		seconds, rest, ok := bytes.Cut(text, space)
		return rest, ok && (len(seconds) == 10 || isSeconds(seconds))
	case at(text, 0) == '[':
		seconds, rest, ok := bytes.Cut(text[1:], []byte("] "))
		return rest, ok && isSeconds(seconds)
	case at(text, 3) == ' ' && isEnglishWeekday(text[:3]) && hasShape(text[4:], isoDate+" "+clock+" "):
		_, rest, ok := bytes.Cut(text[len("Mon "+isoDate+" "+clock+" "):], space)
		return rest, ok
	}
	return nil, false
}

// cutForeignMonthFirst is cutMonthFirst for any language.
func cutForeignMonthFirst(text []byte) ([]byte, bool) {
	const longestMonth = 40 // bytes
	for end := 1; end < min(len(text), longestMonth); end++ {
		if text[end] != ' ' {
			continue
		}
		if rest, ok := cutDayAndClock(text[end:]); ok {
			return rest, isMonth(text[:end])
		}
	}
	return nil, false
}

// isMonth reports whether name could be a month: "juil.", "3月", "Thg 3". It takes
// no two words in ASCII, which could be a daemon's words before a client's text.
func isMonth(name []byte) bool {
	if hasShape(name, "Thg 9") {
		return len(name) <= len("Thg 12")
	}
	var foreign, letters, others bool
	for _, c := range name {
		switch {
		case c >= utf8.RuneSelf:
			foreign = true
		case isLetter(c):
			letters = true
		case isDigit(c) || c == ' ' || c == '-':
			others = true
		case c != '.' && c != '\'':
			return false
		}
	}
	return letters && !others || foreign && !letters
}

var inBracketedTime = byteSet("0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ .,:/+-")

// cutBracketedTime takes a time in square brackets off text, with any colon after it.
func cutBracketedTime(text []byte) ([]byte, bool) {
	const longest = 48
	end := 1
	for end < longest && inBracketedTime[at(text, end)] {
		end++
	}
	if at(text, end) != ']' {
		return nil, false
	}
	inside := text[1:end]
	ok := isSeconds(inside)
	for i := 0; i < len(inside) && !ok; i++ {
		ok = hasShape(inside[i:], clock) && bytes.IndexByte(inside[:i], ':') < 0 // an IPv6 address has colons before
	}
	rest, _ := cutPrefix(text[end+1:], ":")
	return rest, ok
}

// isSeconds reports whether text is a number with a fraction.
func isSeconds(text []byte) bool {
	whole, fraction, _ := bytes.Cut(trimSpaces(text), []byte("."))
	isNumber := func(digits []byte) bool { return len(digits) > 0 && len(bytes.TrimLeft(digits, "0123456789")) == 0 }
	return isNumber(whole) && isNumber(fraction)
}
