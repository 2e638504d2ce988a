package envelope

import (
	"bytes"
	"slices"
	"strings"
)

// A header is what a syslog daemon writes before a message.
type header struct {
	host, program []byte
	pid           int
	facility      bool
	message       []byte
}

// read reports whether line has a header. In a log that is not known to be syslog's,
// any word could be a foreign month, and a client's text the rest of the header.
func (h *header) read(line []byte, foreignMonths bool) bool {
	line, hasPriority := cutPriority(line)
	if rest, ok := cutPrefix(line, "1 "); ok && (isISODate(rest) || hasPriority && hasShape(rest, "- ")) {
		return h.readRFC5424(rest)
	}
	// Daemons begin their own lines with two of these dates too, so those need more proof.
	if isISODate(line) {
		rest, ok := cutNumericDate(line)
		return ok && h.readWords(rest) && (line[len(isoDate)] == 'T' || h.host != nil && h.pid != 0)
	}
	if rest, ok := cutMonthFirst(line); ok {
		return h.readWords(rest)
	}
	if rest, ok := cutWeekdayFirst(line); ok {
		if after, precise := cutBracketedTime(rest); precise && rest[0] == '[' { // logread -t
			rest = trimSpaces(after)
		}
		return h.readWords(rest) && (h.facility || h.host != nil && h.pid != 0)
	}
	if rest, ok := cutOtherTime(line); ok {
		return h.readWords(rest) && h.host != nil && (h.pid != 0 || string(h.program) == "kernel")
	}
	if foreignMonths {
		if rest, ok := cutForeignMonthFirst(line); ok {
			return h.readWords(rest)
		}
	}
	return hasPriority && h.readWords(line)
}

// cutPriority takes "<38>" off line.
func cutPriority(line []byte) ([]byte, bool) {
	if at(line, 0) != '<' {
		return line, false
	}
	if n, rest, ok := cutNumber(line[1:]); ok && n <= 191 && at(rest, 0) == '>' {
		return rest[1:], true
	}
	return line, false
}

// inName has the bytes of hosts' and programs' names, and inPlainName those that need no further look.
var inName, inPlainName = bytesBut(`:[]"=,`), bytesBut(`:[]"=,.<(/`)

func bytesBut(others string) (set [256]bool) {
	for c := range set {
		set[c] = c > ' ' && strings.IndexByte(others, byte(c)) < 0
	}
	return set
}

// readWords reads "HOST FACILITY.LEVEL PROGRAM[PID]: ", where only the program is required.
func (h *header) readWords(text []byte) bool {
	for {
		plain := span(text, &inPlainName)
		end := plain
		// A colon inside a word is an IPv6 host's.
		for end < len(text) && (inName[text[end]] || text[end] == ':' && at(text, end+1) > ' ') {
			end++
		}
		switch word := text[:end]; {
		case end == 0 || end == len(text):
			return false
		case text[end] != ' ':
			h.program = word
			return h.readTagEnd(text, end)
		case end > plain && !h.facility && isFacility(word):
			h.facility = true
		case h.host == nil && !slices.Contains(word[plain:], '('):
			h.host = word
		default:
			return false
		}
		text = trimSpaces(text[end+1:])
	}
}

// readTagEnd reads "[PID]: " or ": " from text[i:]. ProFTPD leaves out the colon after the pid.
func (h *header) readTagEnd(text []byte, i int) bool {
	hasPID := text[i] == '['
	if hasPID {
		pid, rest, ok := cutNumber(text[i+1:])
		if !ok || at(rest, 0) != ']' {
			return false
		}
		h.pid, i = pid, len(text)-len(rest)+1
	}
	ok := at(text, i) == ':'
	if ok {
		i++
	}
	if at(text, i) == ' ' {
		i, ok = i+1, ok || hasPID
	}
	h.message = text[i:]
	return ok
}

var (
	facilities = []string{
		"auth", "authpriv", "console", "cron", "daemon", "ftp", "kern", "local0", "local1", "local2", "local3", "local4",
		"local5", "local6", "local7", "lpr", "mail", "mark", "news", "ntp", "security", "syslog", "user", "uucp",
	}
	levels = []string{"alert", "crit", "debug", "emerg", "err", "error", "info", "none", "notice", "panic", "warn", "warning"}
)

// isFacility reports whether word is like "auth.info", or the BSDs' "<auth.info>".
func isFacility(word []byte) bool {
	if word[0] == '<' && word[len(word)-1] == '>' {
		return true
	}
	for i, c := range word[:min(len(word), len("authpriv."))] {
		if c == '.' {
			return slices.Contains(levels, string(word[i+1:])) && slices.Contains(facilities, string(word[:i]))
		}
	}
	return false
}

// readRFC5424 reads "TIME HOST PROGRAM PID TYPE DATA MESSAGE".
func (h *header) readRFC5424(text []byte) bool {
	var fields [5][]byte
	for i := range fields {
		var ok bool
		if fields[i], text, ok = bytes.Cut(text, space); !ok || len(fields[i]) == 0 {
			return false
		}
	}
	h.host, h.program = fields[1], fields[2]
	h.pid, _, _ = cutNumber(fields[3])
	text, ok := cutStructuredData(text)
	h.message = bytes.TrimPrefix(bytes.TrimPrefix(text, space), []byte("\ufeff"))
	return ok && (len(text) == 0 || text[0] == ' ')
}

// cutStructuredData takes "-" off text, or elements such as [id name="value"].
func cutStructuredData(text []byte) ([]byte, bool) {
	if rest, none := cutPrefix(text, "-"); none || at(text, 0) != '[' {
		return rest, none
	}
	quoted := false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\' && quoted:
			i++
		case c == '"':
			quoted = !quoted
		case c == ']' && !quoted && at(text, i+1) != '[':
			return text[i+1:], true
		}
	}
	return nil, false
}
