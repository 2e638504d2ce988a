package envelope

import (
	"bytes"
	"encoding/json"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

// A dockerReader reads lines such as
//
//	{"log":"TEXT\n","stream":"stdout","time":"2026-01-31T10:00:00.1Z"}
//
// The text of each fragment but a line's last lacks the newline.
type dockerReader struct{ decoded []byte }

func (d *dockerReader) read(line []byte) (record, bool) {
	if r, ok := d.readAsWritten(line); ok {
		return r, true
	}
	var fields struct {
		Log          *string
		Stream, Time string
	}
	if len(line) == 0 || line[0] != '{' || json.Unmarshal(line, &fields) != nil || fields.Log == nil || fields.Time == "" {
		return record{}, false
	}
	stderr, rest, ok := cutStream([]byte(fields.Stream))
	text, last := bytes.CutSuffix([]byte(*fields.Log), newline)
	return record{text: spellNewlines(text), stderr: stderr, last: last}, ok && len(rest) == 0
}

// readAsWritten is many times faster than package json, and takes the keys only
// in Docker's order.
func (d *dockerReader) readAsWritten(line []byte) (r record, ok bool) {
	rest, ok := cutTextKey(line)
	if !ok || line[len(line)-1] != '}' {
		return r, false
	}
	if r.text, r.last, rest, ok = d.cutText(rest); !ok {
		return r, false
	}
	if rest, ok = cutEither(rest, `,"stream":"`, `, "stream": "`); !ok {
		return r, false
	}
	r.stderr, rest, ok = cutStream(rest)
	return r, ok && len(rest) > 2 && string(rest[:2]) == `",`
}

func cutTextKey(line []byte) ([]byte, bool) { return cutEither(line, `{"log":"`, `{"log": "`) }

func cutEither(text []byte, one, other string) ([]byte, bool) {
	if rest, ok := cutPrefix(text, one); ok {
		return rest, true
	}
	return cutPrefix(text, other)
}

// startsLikeDocker judges a line that is cut short. A JSON log of another kind has
// another key after "log".
func startsLikeDocker(start []byte) bool {
	rest, ok := cutTextKey(start)
	if !ok {
		return false
	}
	_, _, rest, _ = new(dockerReader).cutText(rest)
	const next = `,"stream":"std`
	return bytes.HasPrefix([]byte(next), rest[:min(len(rest), len(next))])
}

// cutText decodes a JSON string whose opening quote is gone, and takes a final newline off it.
func (d *dockerReader) cutText(in []byte) (text []byte, last bool, rest []byte, ok bool) {
	quote := bytes.IndexByte(in, '"')
	if quote < 0 {
		return nil, false, nil, false
	}
	// Most lines have no escape but their newline, and need no copy.
	plain := bytes.IndexByte(in[:quote], '\\')
	switch {
	case plain < 0:
		return in[:quote], false, in[quote+1:], true
	case plain == quote-2 && in[plain+1] == 'n':
		return in[:plain], true, in[quote+1:], true
	}
	out := d.decoded[:0]
	for {
		out, in = append(out, in[:plain]...), in[plain:]
		if len(in) < 2 {
			return nil, false, nil, false
		}
		if last = len(in) > 2 && string(in[:3]) == `\n"`; last {
			in = in[2:]
		}
		if in[0] == '"' {
			d.decoded = out
			return out, last, in[1:], true
		}
		if out, in, ok = appendEscape(out, in); !ok {
			return nil, false, nil, false
		}
		for plain = 0; plain < len(in) && in[plain] != '\\' && in[plain] != '"'; {
			plain++
		}
	}
}

var escapes = [256]byte{'"': '"', '\\': '\\', '/': '/', 'b': '\b', 'f': '\f', 'n': '\n', 'r': '\r', 't': '\t'}

// appendEscape decodes the escape that in starts with.
func appendEscape(out, in []byte) (_, rest []byte, ok bool) {
	r, rest := rune(escapes[in[1]]), in[2:]
	if r == 0 {
		if r, rest, ok = cutCodeUnit(in); !ok {
			return nil, nil, false
		}
	}
	if utf16.IsSurrogate(r) {
		low, after, _ := cutCodeUnit(rest)
		if r = utf16.DecodeRune(r, low); r != utf8.RuneError {
			rest = after
		}
	}
	if r == '\n' {
		return append(out, speltNewline...), rest, true
	}
	return utf8.AppendRune(out, r), rest, true
}

func cutCodeUnit(in []byte) (unit rune, rest []byte, ok bool) {
	const size = len(`\u0000`)
	if len(in) < size || string(in[:2]) != `\u` {
		return 0, in, false
	}
	n, err := strconv.ParseUint(string(in[2:size]), 16, 16)
	return rune(n), in[size:], err == nil
}

// speltNewline is how rsyslog writes a newline. Docker itself never leaves one inside a text.
const speltNewline = "#012"

func spellNewlines(text []byte) []byte { return bytes.ReplaceAll(text, newline, []byte(speltNewline)) }
