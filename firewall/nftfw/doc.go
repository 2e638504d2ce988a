// Package nftfw is the nftfw firewall manager as a library. Use it to run a
// firewall from nftfw's directories and databases inside your own program; for
// one part of that, use the package that it is made of.
//
// A [Firewall] has a call for each command: [Firewall.Load], the scanners
// [Firewall.Blacklist] and [Firewall.Whitelist], [Firewall.Tidy], and the edits
// such as [Firewall.Ban]. [Firewall.Run] does all of it continuously. Any number
// of processes may do so on the same directories, and take turns.
//
// The files in blacklist.d are the bans, whoever wrote them. The table
// "blacklist" in firewall.db is the evidence, in the original's format.
// An offence goes from the logs through one commit of that table to its file, and
// from there into the kernel. In a flood a service writes the files last.
//
// The package exists only on Linux.
package nftfw
