// Package jail runs several named rules on one engine, each with its own log, limit,
// ban time and ports. Use it where one [ipdb.Threshold] for everything is not enough.
//
// Describe each rule as a [Jail], give them to [Open], and call [Group.Run]. Each jail
// counts by itself, so one line can count in several. Their bans go into one nftables
// table, beside whatever firewall the host has.
//
// Jails count as fail2ban's do: see [ipdb.Rate]. Package jailconf makes them from
// fail2ban's configuration.
package jail
