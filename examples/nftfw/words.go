//go:build linux

package main

import (
	"strings"
)

// shellWord quotes text for a command that the user may paste.
func shellWord(text string) string {
	if text != "" && !strings.ContainsAny(text, " \t'\"\\$`|&;<>()*?[]{}#~!") {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

// orEmpty keeps a JSON list from being null.
func orEmpty[S ~[]E, E any](s S) S {
	if s == nil {
		return S{}
	}
	return s
}
