package jailconf

import "strings"

// jailDefaults stand for jail.conf where there is none. They are fail2ban's.
var jailDefaults = map[string]string{
	"bantime": "10m", "findtime": "10m", "maxretry": "5", "usedns": "warn", "backend": "auto", "mode": "normal",
	"filter": "%(__name__)s[mode=%(mode)s]", "port": allPorts, "protocol": "tcp", "chain": "<known/chain>",
	"banaction": "nftables-multiport", "banaction_allports": "nftables-allports", "action": "%(action_)s",
	"action_":          `%(banaction)s[port="%(port)s", protocol="%(protocol)s", chain="%(chain)s"]`,
	"fail2ban_version": "1.1.0",
}

const allPorts = "0:65535"

// missingDefault stands for the keys of fail2ban's paths-*.conf, which people's jails refer to.
// Without a path, a shipped pattern finds its log by itself.
func missingDefault(key string) (string, bool) {
	switch {
	case strings.HasSuffix(key, "_backend"):
		return "auto", true
	case strings.HasSuffix(key, "_log"):
		return "", true
	}
	return "", false
}

func escapePercent(text string) string { return strings.ReplaceAll(text, "%", "%%") }

// jailKeys are those that mean something in a jail.
var jailKeys = strings.Fields(`enabled filter mode logpath backend journalmatch logtimezone logencoding usedns
	maxretry maxmatches findtime bantime port protocol chain action banaction banaction_allports
	prefregex failregex ignoreregex datepattern maxlines ignoreip ignoreself ignorecommand ignorecache
	skip_if_nologs systemd_if_nologs bantime.increment bantime.factor bantime.formula bantime.multipliers
	bantime.maxtime bantime.rndtime bantime.overalljails`)
