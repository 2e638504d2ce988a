package envelope

import "bytes"

// readCRI reads "TIME STREAM TAGS TEXT". The first tag is F for the last fragment
// of a line, and P for any other.
func readCRI(line []byte) (r record, ok bool) {
	if !isISODate(line) || line[len(isoDate)] != 'T' {
		return r, false
	}
	_, rest, _ := bytes.Cut(line[len(isoDate):], space)
	if r.stderr, rest, ok = cutStream(rest); !ok || len(rest) < 2 || rest[0] != ' ' || rest[1] != 'F' && rest[1] != 'P' {
		return r, false
	}
	r.last, rest = rest[1] == 'F', rest[2:]
	switch {
	case len(rest) == 0:
	case rest[0] == ' ':
		r.text = rest[1:]
	case rest[0] == ':':
		_, r.text, _ = bytes.Cut(rest, space)
	default:
		return r, false
	}
	return r, true
}

func cutStream(text []byte) (stderr bool, rest []byte, ok bool) {
	const size = len("stdout")
	if len(text) < size {
		return false, text, false
	}
	stderr = string(text[:size]) == "stderr"
	return stderr, text[size:], stderr || string(text[:size]) == "stdout"
}
