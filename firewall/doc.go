// Package firewall renders a typed ruleset as nft text. Use it to build a whole
// firewall for a host or a router from Go values, with no configuration directory
// and no shell. It does no I/O, and the same ruleset always gives the same text.
//
// A [Ruleset] has five sections, each a chain in one IPv4 and one IPv6 table.
// A packet for the host meets [Whitelist], [Blacknets], [Blacklist] and
// [Incoming] in that order; a packet from the host meets [Outgoing]. The
// [Template] declares the tables and chains, and includes the sections' files.
// With a [Zone] for each network it is a router, and can have a [PortForward].
//
// A field of a [Rule] that is left zero matches everything, so compute a
// condition with [NoPorts], [InPrefixes] or [InSet], which can match nothing.
//
// [Ruleset.Render] returns text in which every line can be traced to its
// [Origin], and the sets as data, so that a loader can change elements without
// touching rules. [Ruleset.Explain] says what happens to a new connection.
//
// Package firewall/install loads the result, and firewall/ruledir reads a
// ruleset from directories. docs/firewall.md is the manual.
package firewall
