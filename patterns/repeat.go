package patterns

import "bytes"

// rsyslog folds a run of equal messages into one line:
//
//	Dec 24 22:00:05 host sshd[7]: message repeated 5 times: [ Failed ... ssh2]
//
// An attacker can put the same words in a user name or URL, to multiply a
// count, or to cut the start and end off a line so that an anchored expression
// sees text of his choice. So they count only as the very start of the message.
//
// This file serves the expressions that match whole lines. Package envelope knows
// more headers, but those expressions must go on seeing what they always have.
const repeatMarker = "message repeated "

// unwrapRepeat appends to buf the line that a folded line stands for, and
// returns how many of them. For any other line the count is 0.
func unwrapRepeat(buf, line []byte) (unwrapped []byte, count int) {
	message := syslogMessage(line)
	rest, ok := bytes.CutPrefix(message, []byte(repeatMarker))
	if !ok {
		return buf, 0
	}
	for ; len(rest) > 0 && isDigit(rest[0]); rest = rest[1:] {
		count = min(count*10+int(rest[0]-'0'), maxCount)
	}
	rest, opened := bytes.CutPrefix(rest, []byte(" times: ["))
	rest, closed := bytes.CutSuffix(rest, []byte("]"))
	if !opened || !closed {
		return buf, 0
	}
	buf = append(buf, line[:len(line)-len(message)]...)
	return append(buf, bytes.TrimPrefix(rest, []byte(" "))...), count
}

// syslogMessage returns what follows "TIME HOST TAG: ", or nil.
func syslogMessage(line []byte) []byte {
	const traditional, rfc3339 = "aaa _9 99:99:99", "9999-99-99T99:99:99"
	switch {
	case hasShape(line, traditional):
		line = line[len(traditional):]
	case hasShape(line, rfc3339):
		line = line[len(rfc3339):]
	default:
		return nil
	}
	space, colon := []byte(" "), []byte(":")
	_, line, _ = bytes.Cut(line, space) // a fraction and a time zone
	host, line, _ := bytes.Cut(line, space)
	tag, message, _ := bytes.Cut(line, space)
	// A host that ends like a tag is one, and the "tag" is then the sender's text.
	if bytes.HasSuffix(host, colon) || !bytes.HasSuffix(tag, colon) {
		return nil
	}
	return message
}

// hasShape reports whether text starts as shape does, where 9 stands for a
// digit, _ for a digit or space, and a for a letter.
func hasShape(text []byte, shape string) bool {
	if len(text) < len(shape) {
		return false
	}
	for i, c := range text[:len(shape)] {
		ok := c == shape[i]
		switch shape[i] {
		case '9':
			ok = isDigit(c)
		case '_':
			ok = isDigit(c) || c == ' '
		case 'a':
			ok = 'a' <= c|0x20 && c|0x20 <= 'z'
		}
		if !ok {
			return false
		}
	}
	return true
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }
