// Package fail2ban finds failures in log lines with fail2ban's filters. Use it to
// keep filters that you have. For new ones, package patterns is simpler and faster.
//
// [Load] reads a filter from its files, or you can fill in a [Filter]. A [Detector]
// runs it, and package ipdb/jail turns what it finds into bans.
//
// Expressions are Python's. A crafted line makes none of them slow, unless it has
// back-references or a look-ahead inside a repeat. [Options.OnTimeout] says what
// happens then.
//
// Nothing of fail2ban is in this package.
package fail2ban
