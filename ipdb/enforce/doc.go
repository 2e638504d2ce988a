// Package enforce puts an ipdb.Engine's bans into force with nftables. It works
// through netlink, needs CAP_NET_ADMIN but not the nft program, and exists only
// on Linux.
//
// Use a Table, from Open, unless you have a reason not to. It is a table of its
// own beside whatever firewall the host has, needs no setup, and can also drop a
// block list. Use Sets, from OpenSets, where the host's firewall has sets for
// bans and its own rules decide what they mean.
//
// Both leave the bans in force when they are closed, and restore them when
// another program flushes them. Only one process writes a table or set, or several
// whose engines have the same store; any other gets [ErrClaimed].
package enforce
