// Package trust says which selections of journal entries a local user could forge.
package trust

import "strings"

// A Level says how far one alternative of a selection can be believed.
type Level uint8

// The levels, lowest first.
const (
	// None has only fields that the sender chooses.
	None Level = iota
	// Weak has a field that journald sets, but any local process can get that value.
	Weak
	// Sender has a field that tells who sent the entry.
	Sender
)

// IsTrusted reports whether journald sets a field itself.
func IsTrusted(field string) bool { return strings.HasPrefix(field, "_") }

// Of returns the level of matches, each "FIELD=value", and whether any is on a
// field that the sender chooses.
func Of(matches []string) (level Level, untrusted bool) {
	kernelOnly, transports := true, false
	for _, match := range matches {
		switch field, value, _ := strings.Cut(match, "="); field {
		case "_UID", "_GID", "_PID", "_EXE", "_SYSTEMD_UNIT", "_SYSTEMD_CGROUP", "_SYSTEMD_SLICE", "_SYSTEMD_OWNER_UID", "_SELINUX_CONTEXT":
			level = Sender
		case "_TRANSPORT":
			level, transports, kernelOnly = max(level, Weak), true, kernelOnly && (value == "kernel" || value == "audit")
		default:
			if IsTrusted(field) {
				level = max(level, Weak)
			} else {
				untrusted = true
			}
		}
	}
	if transports && kernelOnly {
		level = Sender
	}
	return level, untrusted
}
