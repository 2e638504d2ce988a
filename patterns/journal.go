package patterns

import (
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/textfile"
	"github.com/nftward/nftward/patterns/internal/trust"
)

// A JournalMatch asks that a field of a journal entry have a value.
type JournalMatch struct {
	Field string // such as "_SYSTEMD_UNIT"
	Value string
}

// A Journal is the value of a "journal =" setting. As in journalctl, it
// selects the entries that satisfy any of its groups. Within a group, matches
// on different fields must all hold, and matches on one field are alternatives.
type Journal [][]JournalMatch

// Args returns j as arguments for journalctl: "FIELD=value" for each match,
// and "+" between groups.
func (j Journal) Args() []string {
	var args []string
	for i, group := range j {
		if i > 0 {
			args = append(args, "+")
		}
		for _, match := range group {
			args = append(args, match.Field+"="+match.Value)
		}
	}
	return args
}

// String returns j as a pattern file has it.
func (j Journal) String() string { return strings.Join(j.Args(), " ") }

func parseJournal(value string) (Journal, *Problem) {
	journal := Journal{nil}
	for _, word := range textfile.Fields(value) {
		if word == "+" {
			journal = append(journal, nil)
			continue
		}
		match, problem := parseJournalMatch(word)
		if problem != nil {
			return nil, problem
		}
		last := len(journal) - 1
		journal[last] = append(journal[last], match)
	}
	for _, group := range journal {
		if len(group) == 0 {
			return nil, &Problem{Cause: `"+" lacks a match on one side`, Remedy: "write _FIELD=value on both"}
		}
		if level, _ := trust.Of(Journal{group}.Args()); level == trust.None {
			return nil, &Problem{
				Cause:  "journald does not vouch for the field " + diag.Quote(group[0].Field) + ", so any local user could forge it and have an address banned",
				Remedy: "put _UID=0, the daemon's own _UID or its _SYSTEMD_UNIT beside it",
			}
		}
	}
	return journal, nil
}

func parseJournalMatch(word string) (JournalMatch, *Problem) {
	const fieldChars = "ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_"
	field, value, _ := strings.Cut(word, "=")
	field, value = strings.ToUpper(field), unquote(value)
	if value == "" || strings.ContainsAny(value, "\"'\x00") ||
		strings.Trim(field, "_") == "" || strings.Trim(field, fieldChars) != "" || strings.HasPrefix(field, "__") {
		return JournalMatch{}, &Problem{
			Cause:  diag.Quote(word) + " is not a journal match",
			Remedy: `write _FIELD=value without spaces, and " + " between alternatives`,
		}
	}
	return JournalMatch{field, value}, nil
}

// doubt returns a warning if a group does not tell who sent its entries.
func (j Journal) doubt() *Problem {
	for _, group := range j {
		switch level, untrusted := trust.Of(Journal{group}.Args()); {
		case level == trust.Sender:
		case untrusted:
			return &Problem{Cause: "any local user could write such entries, so only root's are read", Remedy: "add _UID=0, or the daemon's own _UID"}
		case !slices.ContainsFunc(group, func(m JournalMatch) bool { return m.Field != "_COMM" && m.Field != "_CMDLINE" }):
			return &Problem{Cause: "any local user can give a program that name", Remedy: "add _UID=0, or match on _SYSTEMD_UNIT"}
		}
	}
	return nil
}
