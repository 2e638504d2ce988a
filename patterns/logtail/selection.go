package logtail

import (
	"errors"
	"fmt"
	"os/user"
	"regexp"
	"slices"
	"strings"

	"github.com/nftward/nftward/patterns/internal/trust"
)

// A selection is the checked form of [Journal.Matches]: its alternatives, each
// with its matches in order of field.
type selection [][]string

var matchSyntax = regexp.MustCompile(`^_?[A-Z0-9][A-Z0-9_]*=`)

func parseSelection(matches []string, senders Senders) (selection, error) {
	if len(matches) == 0 && senders == SendersMatched {
		return nil, errors.New("no journal match is given; add one such as _UID=0")
	}
	untrustedError := func(match string) error {
		return fmt.Errorf("%q is not a match on a trusted journal field, nor beside one; add one that starts with _, such as _UID=0", match)
	}
	s := selection{nil}
	for i, match := range matches {
		switch last := len(s) - 1; {
		case match == "+" && len(s[last]) > 0 && i < len(matches)-1:
			s = append(s, nil)
		case matchSyntax.MatchString(match):
			s[last] = append(s[last], withUserID(match))
		default:
			return nil, untrustedError(match)
		}
	}
	for i, group := range s {
		switch level, untrusted := trust.Of(group); {
		case senders != SendersMatched:
		case level == trust.None:
			return nil, untrustedError(group[0])
		case level == trust.Weak && untrusted:
			s[i] = append(group, "_UID=0")
		}
		slices.Sort(s[i])
	}
	return s, nil
}

// withUserID resolves a user's name. An unknown one stays, and matches nothing:
// that daemon is not installed.
func withUserID(match string) string {
	if name, ok := strings.CutPrefix(match, "_UID="); ok && strings.Trim(name, "0123456789") != "" {
		if u, err := user.Lookup(name); err == nil {
			return "_UID=" + u.Uid
		}
	}
	return match
}

func fieldOf(match string) string {
	field, _, _ := strings.Cut(match, "=")
	return field
}

// args returns the selection as journalctl takes it.
func (s selection) args() (args []string) {
	for i, group := range s {
		if len(group) == 0 { // it takes every entry
			return nil
		}
		if i > 0 {
			args = append(args, "+")
		}
		args = append(args, group...)
	}
	return args
}

// takes judges an entry as journalctl does. It also reports whether an alternative
// that takes it names a container.
func (s selection) takes(e *entry) (taken, container bool) {
	for _, group := range s {
		if satisfies(e, group) {
			taken = true
			container = container || slices.ContainsFunc(group, func(match string) bool { return strings.HasPrefix(match, "CONTAINER_") })
		}
	}
	return taken, container
}

// satisfies asks for one match on each of a group's fields.
func satisfies(e *entry, group []string) bool {
	var found bool
	for i, match := range group {
		found = found || e.has(match)
		if i == len(group)-1 || fieldOf(group[i+1]) != fieldOf(match) {
			if !found {
				return false
			}
			found = false
		}
	}
	return true
}
