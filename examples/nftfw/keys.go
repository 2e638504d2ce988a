//go:build linux

package main

import (
	"log/slog"
	"log/syslog"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/examples/internal/ini"
	"github.com/nftward/nftward/examples/internal/share"
	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/ruledir"
	"github.com/nftward/nftward/internal/textfile"
)

const (
	day      = 24 * time.Hour
	maxDays  = 36500
	maxCount = 1<<31 - 1

	dnsblSection = "Nftfwedit" // its keys are the user's own
)

// A key is one setting of config.ini.
type key struct {
	section, name string
	preset        string
	help          string // a comment above it in a new file
	set           setter // nil if the key has no effect of its own
}

type setter func(ini.Entry) error

// retired are keys of the original that mean nothing here, and are not listed.
var retired = []string{
	"ini_file", "nft_select", "use_incron", "owner", "group",
	"whitelist_set_auto_merge", "blacklist_set_auto_merge", "blacknets_set_auto_merge",
	"incoming_set_auto_merge", "outgoing_set_auto_merge",
}

// keys returns the settings, in the order of a new file, bound to c's fields.
func (c *config) keys() []key {
	keys := []key{
		{"Locations", "root", "", "Relative paths start from this file's directory.", nil},
		{"Locations", "sysetc", "${root}/etc/nftfw", "", requiredPath(&c.Dir)},
		{"Locations", "sysvar", "${root}/var/lib/nftfw", "", requiredPath(&c.StateDir)},
		{"Locations", "nftfw_init", "${sysetc}/nftfw_init.nft", "", optionalPath(&c.Template)},
		{"Locations", "nftables_conf", "${sysetc}/nftables.conf", "Kept equal to the running firewall. nftables.service loads /etc/nftables.conf at boot.", optionalPath(&c.Conf)},
		{"Locations", "never_ban", "", "Addresses that are never banned. Empty means /etc/nftward/never-ban.nets.", optionalPath(&c.NeverBanFile)},
		{"Locations", "journal_dir", "", "A directory of journal files. Empty means the system's journal.", optionalPath(&c.JournalDir)},
		{"Locations", "geoip", "", "Country and AS databases for listings. Empty looks where geoipupdate puts them.", paths(&c.geoip)},
	}
	keys = append(keys, c.sectionKeys()...)
	return append(keys, []key{
		{"Logging", "loglevel", "INFO", "DEBUG, INFO, WARNING, ERROR or CRITICAL.", oneOf(&c.log.level, levels)},
		{"Logging", "logprint", "True", "", boolean(&c.log.print)},
		{"Logging", "logsyslog", "True", "", boolean(&c.log.syslog)},
		{"Logging", "logfacility", "daemon", "", oneOf(&c.log.facility, facilities)},
		{"Logging", "logfmt", "", "The form of printed lines, such as %(asctime)s %(levelname)s %(message)s.", text(&c.log.format)},

		{"Whitelist", "wtmp_file", "", "Where logins are recorded: utmp or a path. Empty means wtmp and wtmpdb.", loginFile(&c.Logins)},
		{"Whitelist", "whitelist_expiry", "10", "Days for which a login's address stays.", days(&c.WhitelistExpiry, 1)},
		{"Whitelist", "whitelist_ipv6_mask", "", "An IPv6 login whitelists its network of this length. Empty means default_ipv6_mask.", optional(number(&c.WhitelistIPv6Mask, 16, 128), &c.WhitelistIPv6Mask)},

		{"Blacklist", "block_after", "10", "Matches before a ban on the pattern's ports, and on all ports.", number(&c.BlockAfter, 0, maxCount)},
		{"Blacklist", "block_all_after", "100", "", number(&c.BlockAllAfter, 0, maxCount)},
		{"Blacklist", "expire_after", "10", "Days from the last incident to the end of a ban.", days(&c.ExpireAfter, 1)},
		{"Blacklist", "sync_check", "50", "Scans between checks for missing ban files. 0 means never.", number(&c.SyncCheck, 0, maxCount)},
		{"Blacklist", "clean_before", "90", "Days until tidy forgets an address. 0 means never.", days(&c.CleanBefore, 0)},
		{"Blacklist", "clean_by_count", "0", "The same for one with no more than so many incidents and matches.", days(&c.CleanByCount, 0)},
		{"Blacklist", "incidents_le", "1", "", number(&c.CleanIncidents, 0, maxCount)},
		{"Blacklist", "matchct_le", "3", "", number(&c.CleanMatches, 0, maxCount)},
		{"Blacklist", "default_ipv6_mask", "112", "An IPv6 offender is banned with its network of this length.", number(&c.IPv6Mask, 16, 128)},
		{"Blacklist", "max_bans", "1000000", "The service adds no bans beyond this many.", number(&c.MaxBans, 1, maxCount)},
		{"Blacklist", "ban_private", "False", "Whether private and carrier-NAT addresses can be banned.", boolean(&c.BanPrivate)},

		{"Run", "metrics", "", "Where \"nftfw run\" serves Prometheus metrics. A port alone is on loopback.", text(&c.metrics)},
		{"Run", "fleet", "", "The URL of a Redis server through which hosts share their bans.", fleetURL(&c.fleet)},
		{"Run", "notify", "", "A webhook's URL, or a program, that hears of bans, lifts and problems.", text(&c.notify)},

		{"Nftfwls", "date_fmt", "%d-%m-%Y %H:%M", "", text(&c.dateFormat)},
		{"Nftfwls", "pattern_split", "No", "", boolean(&c.splitPatterns)},
	}...)
}

func (c *config) sectionKeys() []key {
	var rules, counters, logs []key
	for _, s := range []struct {
		section   firewall.Section
		to        *ruledir.Settings
		rule, log string
	}{
		{firewall.Incoming, &c.Incoming, "accept", ""},
		{firewall.Outgoing, &c.Outgoing, "reject", ""},
		{firewall.Whitelist, &c.Whitelist, "accept", ""},
		{firewall.Blacklist, &c.Blacklist, "reject", "Blacklist"},
		{firewall.Blacknets, &c.Blacknets, "drop", ""},
	} {
		name := s.section.String()
		rules = append(rules, key{"Rules", name, s.rule, "", text(&s.to.Rule)})
		counters = append(counters, key{"Nft", name + "_counter", "True", "", boolean(&s.to.Counter)})
		logs = append(logs, key{"Nft", name + "_logging", s.log, "", text(&s.to.Log)})
	}
	rules[0].help = "The rule for each list, and for rule files named after a port or service."
	logs[0].help = "A prefix for the kernel's log. Empty logs nothing."
	return slices.Concat(rules, counters, logs)
}

var levels = map[string]slog.Level{
	"debug": slog.LevelDebug, "info": slog.LevelInfo, "warn": slog.LevelWarn, "warning": slog.LevelWarn,
	"error": slog.LevelError, "critical": slog.LevelError + 4,
}

var facilities = map[string]syslog.Priority{
	"auth": syslog.LOG_AUTH, "authpriv": syslog.LOG_AUTHPRIV, "cron": syslog.LOG_CRON, "daemon": syslog.LOG_DAEMON,
	"ftp": syslog.LOG_FTP, "kern": syslog.LOG_KERN, "lpr": syslog.LOG_LPR, "mail": syslog.LOG_MAIL,
	"news": syslog.LOG_NEWS, "security": syslog.LOG_AUTH, "syslog": syslog.LOG_SYSLOG, "user": syslog.LOG_USER,
	"uucp": syslog.LOG_UUCP, "local0": syslog.LOG_LOCAL0, "local1": syslog.LOG_LOCAL1, "local2": syslog.LOG_LOCAL2,
	"local3": syslog.LOG_LOCAL3, "local4": syslog.LOG_LOCAL4, "local5": syslog.LOG_LOCAL5,
	"local6": syslog.LOG_LOCAL6, "local7": syslog.LOG_LOCAL7,
}

func text(to *string) setter {
	return func(e ini.Entry) error {
		*to = e.Text()
		return nil
	}
}

// boolean takes a key without a value as off, as the original does.
func boolean(to *bool) setter {
	return func(e ini.Entry) (err error) {
		if *to = false; e.Text() != "" {
			*to, err = e.Bool()
		}
		return err
	}
}

func number(to *int, least, most int) setter {
	return func(e ini.Entry) (err error) {
		*to, err = e.Int(least, most)
		return err
	}
}

// optional takes a key without a value as zero.
func optional(set setter, to *int) setter {
	return func(e ini.Entry) error {
		if *to = 0; e.Text() == "" {
			return nil
		}
		return set(e)
	}
}

func days(to *time.Duration, least int) setter {
	return func(e ini.Entry) error {
		n, err := e.Int(least, maxDays)
		*to = time.Duration(n) * day
		return err
	}
}

func oneOf[T any](to *T, values map[string]T) setter {
	return func(e ini.Entry) error {
		value, ok := values[strings.ToLower(e.Text())]
		if !ok {
			return e.Invalid("one of " + strings.Join(slices.Sorted(maps.Keys(values)), ", "))
		}
		*to = value
		return nil
	}
}

// absolute resolves a path against the directory of the file that names it. For
// -o, whose entries have no directory, that is the working one.
func absolute(e ini.Entry, path string) (string, error) {
	if !filepath.IsAbs(path) {
		path = filepath.Join(filepath.Dir(e.File), path)
	}
	return filepath.Abs(path)
}

func optionalPath(to *string) setter {
	return func(e ini.Entry) (err error) {
		if *to = ""; e.Text() != "" {
			*to, err = absolute(e, e.Text())
		}
		return err
	}
}

func requiredPath(to *string) setter {
	return func(e ini.Entry) error {
		if e.Text() == "" {
			return e.Invalid("a directory")
		}
		return optionalPath(to)(e)
	}
}

func paths(to *[]string) setter {
	return func(e ini.Entry) error {
		for item := range strings.SplitSeq(e.Text(), ",") {
			if item = textfile.Trim(item); item == "" {
				continue
			}
			path, err := absolute(e, item)
			if err != nil {
				return err
			}
			*to = append(*to, path)
		}
		return nil
	}
}

func fleetURL(to *string) setter {
	return func(e ini.Entry) error {
		*to = e.Text()
		if err := share.Check(*to); err != nil {
			return e.Problem("fleet: "+err.Error(), "")
		}
		return nil
	}
}

func loginFile(to *string) setter {
	return func(e ini.Entry) error {
		switch strings.ToLower(e.Text()) {
		case "utmp":
			e.Value = "/var/run/utmp"
		case "wtmp":
			e.Value = ""
		}
		return optionalPath(to)(e)
	}
}
