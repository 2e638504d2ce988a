package jailconf

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/f2bconf"
	"github.com/nftward/nftward/internal/services"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/enforce"
)

// A firewall is a family of stock actions.
type firewall uint8

const (
	iptables firewall = iota
	nftables
	firewalld
	ufw
	route
)

var stockActions = map[firewall]string{
	iptables: "iptables iptables-multiport iptables-allports iptables-new iptables-ipset " +
		"iptables-ipset-proto4 iptables-ipset-proto6 iptables-ipset-proto6-allports",
	nftables:  "nftables nftables-multiport nftables-allports",
	firewalld: "firewallcmd-allports firewallcmd-ipset firewallcmd-multiport firewallcmd-new firewallcmd-rich-rules",
	ufw:       "ufw",
	route:     "route",
}

func firewallOf(action string) (firewall, bool) {
	for kind, names := range stockActions {
		if slices.Contains(strings.Fields(names), action) {
			return kind, true
		}
	}
	return 0, false
}

// A native is a stock action that is being read.
type native struct {
	*reader
	name  string
	kind  firewall
	scope f2bconf.Scope
}

// readNative adds what a stock action blocks to the jail. If it cannot, it says why.
func (r *reader) readNative(call f2bconf.Call, kind firewall, scope f2bconf.Scope) (reason string) {
	n := native{r, call.Name, kind, scope.ForFamily("inet4")}
	answer, known := n.answer()
	answer6, known6 := native{r, call.Name, kind, scope.ForFamily("inet6")}.answer()
	chain := strings.ToUpper(n.setting("chain", "INPUT").Text)
	if kind == nftables {
		chain = strings.ToUpper(n.setting("chain_hook", "input").Text)
	}
	switch {
	case !known || !known6:
		return "its blocktype is not a plain reject or drop"
	case strings.Contains(chain, "OUTPUT") || strings.Contains(chain, "POSTROUTING"):
		return "it filters what the host sends"
	case kind == ufw && (n.setting("application", "").Text != "" || n.setting("destination", "any").Text != "any"):
		return "it names an application or a destination"
	case bansOtherThanItCounts(r.jail.Filter):
		return "the filter counts an <F-ID>, and not the address that it bans"
	}
	if reason := n.changes(); reason != "" {
		return reason
	}
	routed := kind == route || slices.ContainsFunc([]string{"FORWARD", "DOCKER", "PREROUTING"}, func(word string) bool { return strings.Contains(chain, word) })
	for _, t := range n.traffic() {
		if t.Routed, t.Answer = routed, answer; answer6 != answer {
			t.IPVersion = 4
			r.jail.Block = append(r.jail.Block, t)
			t.IPVersion, t.Answer = 6, answer6
		}
		r.jail.Block = append(r.jail.Block, t)
	}
	if strings.HasSuffix(n.name, "-new") || kind == firewalld || kind == ufw {
		r.differs("its bans cut open connections too, unlike those of %s", n.name)
	}
	if routed && kind != route && !strings.Contains(chain, "INPUT") {
		r.differs("its bans apply to the host's own ports too, beside %s", chain)
	}
	return ""
}

// setting gives the fallback also for a tag that nothing has replaced.
func (n native) setting(key, fallback string) f2bconf.Value {
	v, _, err := n.scope.Get(key)
	if n.report(err); v.Text == "" || strings.HasPrefix(v.Text, "<known/") {
		v.Text = fallback
	}
	v.Text = v.Word()
	return v
}

func (n native) blocktype() string {
	if n.name == "firewallcmd-rich-rules" {
		return n.setting("rich-blocktype", "reject").Text
	}
	if n.kind == route {
		return n.setting("blocktype", "unreachable").Text
	}
	return n.setting("blocktype", "reject").Text
}

var rejections = []struct {
	words  *regexp.Regexp
	answer enforce.Answer
}{
	{regexp.MustCompile(`^reject$|port-unreach`), enforce.PortUnreachable},
	{regexp.MustCompile(`tcp[- ](?:reset|rst)`), enforce.Reset},
	{regexp.MustCompile(`prohib`), enforce.Prohibited},
	{regexp.MustCompile(`(?:host|addr)-unreach`), enforce.HostUnreachable},
	{regexp.MustCompile(`net-unreach|no-route`), enforce.NoRoute},
}

func (n native) answer() (enforce.Answer, bool) {
	text := strings.TrimPrefix(strings.ToLower(n.blocktype()), "counter ")
	if n.kind == route { // whatever the route's type, no answer gets back to the offender
		return enforce.Drop, slices.Contains([]string{"unreachable", "blackhole", "prohibit"}, text)
	}
	for _, r := range rejections {
		if strings.HasPrefix(text, "reject") && r.words.MatchString(text) {
			return r.answer, true
		}
	}
	return enforce.Drop, text == "drop" || text == "deny"
}

func (n native) traffic() (all []enforce.Traffic) {
	kind := n.setting("type", "multiport").Text
	if n.kind == ufw || n.kind == route || n.name == "firewallcmd-allports" || kind == "custom" {
		return []enforce.Traffic{{}}
	}
	everyPort := kind == "allports" || strings.HasSuffix(n.name, "allports") || !strings.Contains(n.setting("actiontype", "dport").Text, "dport")
	v := n.setting("protocol", "tcp")
	for _, word := range words(strings.ToLower(v.Text)) {
		protocol, known := protocols[word]
		if number, err := strconv.ParseUint(word, 10, 8); err == nil {
			protocol, known = ipdb.Protocol(number), true
		}
		t, hasPorts := enforce.Traffic{Protocol: protocol}, true
		switch {
		case !known:
			n.report(n.blame(v).Problem("there is no protocol "+diag.Quote(word), "write tcp, udp or all"))
			continue
		case !everyPort && protocol != protocols["icmp"] && protocol != protocols["icmpv6"]:
			t.Ports, hasPorts = n.ports()
		}
		if hasPorts {
			all = append(all, t)
		}
	}
	return all
}

var protocols = map[string]ipdb.Protocol{
	"all": 0, "any": 0, "icmp": 1, "tcp": ipdb.TCP, "udp": ipdb.UDP, "dccp": 33, "gre": 47, "esp": 50, "ah": 51,
	"icmpv6": 58, "ipv6-icmp": 58, "sctp": 132, "udplite": 136,
}

// blame returns the jail's key of the same name, if that is where an argument came from.
func (n native) blame(arg f2bconf.Value) f2bconf.Value {
	if own, _, _ := n.jail.scope.Get(arg.Key); own.Word() == arg.Text {
		return own
	}
	return arg
}

// ports returns none for all. It leaves out those that it cannot read, and is false if that is all of them.
func (n native) ports() (ranges []enforce.PortRange, ok bool) {
	system, err := n.config.services()
	n.report(err)
	port := func(word string) (uint16, bool) {
		if number, err := strconv.ParseUint(word, 10, 16); err == nil {
			return uint16(number), true
		}
		if number, known := cmp.Or(system, services.Builtin()).Port(word, ""); known {
			return number, true
		}
		return services.Builtin().Port(word, "")
	}
	v := n.setting("port", "ssh")
	for _, word := range words(strings.ToLower(strings.Trim(v.Text, `"'`))) {
		low, known := port(word)
		high := low
		if i := strings.IndexAny(word, ":-"); !known && i >= 0 {
			var knownHigh bool
			low, known = port(cmp.Or(word[:i], "0"))
			high, knownHigh = port(cmp.Or(word[i+1:], "65535"))
			known = known && knownHigh && low <= high
		}
		switch {
		case word == "all" || word == "any" || known && low <= 1 && high == 65535:
			return nil, true
		case known:
			ranges = append(ranges, enforce.PortRange{Low: low, High: high})
		default:
			n.report(n.blame(v).Problem("there is no port "+diag.Quote(word)+", so it is not blocked", "write a number, LOW:HIGH, or a name from /etc/services"))
		}
	}
	return ranges, len(ranges) > 0
}
