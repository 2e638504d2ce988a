// Package patterns finds offenders' addresses in log lines: bytes in,
// addresses out. Use it to run nftfw's .patterns files, or any regular
// expressions that mark the address with __IP__. To get the lines from growing
// files or the journal, see the logtail package below this one.
//
// Expressions have the syntax of Python's re module. They ignore case, and
// match anywhere in a line unless anchored. __IP__ matches one whole IPv4 or
// IPv6 address, never a part of a longer number, name or address.
//
// A file that names its programs matches only their messages, whether those are
// in syslog's files, the journal, a container's log or the daemon's own.
//
// Log text is hostile, so the time spent on a line is linear in its length.
// The exceptions are expressions with look-around, atomic groups, possessive
// repeats, back-references or conditionals, which run under a time limit.
package patterns

import "github.com/nftward/nftward/internal/diag"

// A Problem is one thing wrong with an input. Its fields are File, Line (from
// 1; 0 means the whole file), Cause and Remedy.
type Problem = diag.Problem

// Problems is an error that lists every [Problem] found, in input order.
type Problems = diag.Problems
