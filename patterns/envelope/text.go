package envelope

var space, newline = []byte(" "), []byte("\n")

// cutPrefix tries the first byte by itself, which spares most lines a call.
func cutPrefix(text []byte, prefix string) (rest []byte, ok bool) {
	if len(text) >= len(prefix) && text[0] == prefix[0] && string(text[:len(prefix)]) == prefix {
		return text[len(prefix):], true
	}
	return text, false
}

// at returns text[i], or zero past its end.
func at(text []byte, i int) byte {
	if uint(i) < uint(len(text)) {
		return text[i]
	}
	return 0
}

// span returns the number of bytes of set at the start of text.
func span(text []byte, set *[256]bool) (n int) {
	for n < len(text) && set[text[n]] {
		n++
	}
	return n
}

func isDigit(c byte) bool  { return c-'0' < 10 }
func isLetter(c byte) bool { return c|0x20-'a' < 26 }

// cutNumber takes one to nine digits off text.
func cutNumber(text []byte) (n int, rest []byte, ok bool) {
	i := 0
	for ; i < len(text) && isDigit(text[i]); i++ {
		n = n*10 + int(text[i]-'0')
	}
	if i == 0 || i > 9 {
		return 0, text, false
	}
	return n, text[i:], true
}

func trimSpaces(text []byte) []byte {
	for at(text, 0) == ' ' {
		text = text[1:]
	}
	return text
}

// hasShape reports whether text starts as shape does, in which 9 stands for any digit.
func hasShape(text []byte, shape string) bool {
	if len(text) < len(shape) {
		return false
	}
	for i, c := range text[:len(shape)] {
		if c != shape[i] && (shape[i] != '9' || !isDigit(c)) {
			return false
		}
	}
	return true
}
