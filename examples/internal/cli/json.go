package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

// JSON prints value the way every --json does.
func JSON[T any](w io.Writer, value T) error { return writeJSON(w, value, "  ") }

// JSONLine is [JSON] on one line, for a command that prints many values.
func JSONLine[T any](w io.Writer, value T) error { return writeJSON(w, value, "") }

func writeJSON[T any](w io.Writer, value T, indent string) error {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetIndent("", indent)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	_, err := w.Write(escapeUnprintable(text.Bytes()))
	return err
}

// escapeUnprintable spells out what encoding/json lets through and a terminal
// obeys, such as U+009B and the marks that reverse text.
func escapeUnprintable(text []byte) []byte {
	unprintable := func(r rune) bool { return r > '~' && !strconv.IsPrint(r) }
	var escaped []byte
	for i := bytes.IndexFunc(text, unprintable); i >= 0; i = bytes.IndexFunc(text, unprintable) {
		r, size := utf8.DecodeRune(text[i:])
		escaped, text = append(escaped, text[:i]...), text[i+size:]
		for _, unit := range utf16.AppendRune(nil, r) {
			escaped = fmt.Appendf(escaped, `\u%04x`, unit)
		}
	}
	if escaped == nil {
		return text
	}
	return append(escaped, text...)
}
