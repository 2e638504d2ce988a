package logtail

import (
	"cmp"
	"regexp"
	"strconv"
	"strings"
)

// A cursor names a journal entry: "s=SERIES;i=NUMBER;b=BOOT;m=UPTIME;t=TIME;x=HASH".
type cursor string

// beginning lies before every entry.
const beginning cursor = "t=1"

var cursorSyntax = regexp.MustCompile(`^[a-z]=[0-9a-f]+(?:;[a-z]=[0-9a-f]+)*$`)

func (c cursor) encode() []byte {
	return append([]byte{positionVersion, kindJournal}, c...)
}

// decodeCursor returns "" for a first start.
func decodeCursor(position []byte) (cursor, error) {
	body, ok, err := positionBody(position, kindJournal)
	switch {
	case !ok:
		return "", err
	case !cursorSyntax.Match(body):
		return "", ErrDamaged
	}
	return cursor(body), nil
}

// split separates an entry's place in its series from the rest of its name.
func (c cursor) split() (series string, number uint64, rest string) {
	series, rest, _ = strings.Cut(string(c), ";i=")
	digits, rest, _ := strings.Cut(rest, ";")
	number, _ = strconv.ParseUint(digits, 16, 64)
	return series, number, rest
}

// covers reports whether other is known to be c's entry, or an earlier one.
func (c cursor) covers(other cursor) bool {
	series, number, rest := c.split()
	otherSeries, otherNumber, otherRest := other.split()
	if series == otherSeries {
		return otherNumber <= number
	}
	// An entry gets a new series when it is flushed from /run to /var.
	return rest != "" && rest == otherRest
}

// compare orders entries as journalctl does: by number within a series, by uptime
// within a boot, and else by the clock.
func (c cursor) compare(other cursor) int {
	by := func(key string) int {
		a, _ := strconv.ParseUint(c.part(key), 16, 64)
		b, _ := strconv.ParseUint(other.part(key), 16, 64)
		return cmp.Compare(a, b)
	}
	switch {
	case c.part("s") == other.part("s"):
		return by("i")
	case c.part("b") == other.part("b"):
		return by("m")
	}
	return by("t")
}

func (c cursor) part(key string) string {
	_, rest, _ := strings.Cut(";"+string(c), ";"+key+"=")
	value, _, _ := strings.Cut(rest, ";")
	return value
}
