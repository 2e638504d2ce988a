package fail2ban

import (
	"fmt"
	"regexp"
	"strings"
)

// copySuffix begins what tells apart the groups of a tag that an expression has twice.
const copySuffix = "__copy"

// tagTexts has what each tag stands for. Addresses go by their shape alone, as filters expect.
var tagTexts = map[string]string{
	"IP4":       `(?:::f{4,6}:)?(?P<ip4>\d{1,3}\.\d{1,3}\.\d{1,3}\.\d{1,3})`,
	"IP6":       `(?P<ip6>(?:[0-9A-Fa-f]{1,4}:{1,2}|::){1,7}(?:[0-9A-Fa-f]{1,4}|:))`,
	"DNS":       `(?P<dns>[\w.^-]*\w)`,
	"CIDR":      `(?P<cidr>\d+)`,
	"ADDR":      `(?:\[?(?:<IP4>|<IP6>)\]?)`,
	"HOST":      `(?:<ADDR>|<DNS>)`,
	"SUBNET":    `(?:\[?(?:<IP4>|<IP6>)(?:/<CIDR>)?\]?)`,
	"SKIPLINES": `\n(?P<skiplines>(?:.*\n)*?)`,
	"F-ID/":     `(?P<fid>\S+)`,
	"F-PORT/":   `(?P<fport>\w+)`,
}

var tagSyntax = regexp.MustCompile(`\(\?P<\w+>|</?[A-Z][\w-]*/?>`)

// replaceTags returns an expression in Python's syntax.
func replaceTags(text string, hosts Hosts) string {
	copies := map[string]int{}
	open := func(name string) string {
		if copies[name]++; copies[name] > 1 {
			name += fmt.Sprint(copySuffix, copies[name])
		}
		return "(?P<" + name + ">"
	}
	var replace func(string) string
	replace = func(match string) string {
		tag := match[1 : len(match)-1]
		if tag == "HOST" && hosts == HostsAddresses {
			tag = "ADDR"
		}
		switch {
		case match[0] == '(':
			return open(strings.TrimPrefix(tag, "?P<"))
		case tagTexts[tag] != "":
			return tagSyntax.ReplaceAllStringFunc(tagTexts[tag], replace)
		case strings.HasPrefix(tag, "/F-"):
			return ")"
		case tag == "F-ID", tag == "F-PORT":
			return open("f" + strings.ToLower(tag[2:]))
		case strings.HasPrefix(tag, "F-") && !strings.HasSuffix(tag, "/"):
			return open(strings.ToLower(tag[2:]))
		}
		return match
	}
	return tagSyntax.ReplaceAllStringFunc(text, replace)
}
