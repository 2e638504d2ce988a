package ruledir

import (
	"fmt"
	"strings"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/internal/textfile"
)

// stockRule returns one of the rules that need no script, or nil.
func (d *Dir) stockRule(name string) Func {
	const v4, v6 = firewall.IPv4, firewall.IPv6
	switch name {
	case "accept":
		return stock(firewall.Accept, nil)
	case "drop":
		return stock(firewall.Drop, nil)
	case "reject":
		return stock(firewall.Reject, nil)
	case "dryrundrop":
		return stock(firewall.Accept, func(r *firewall.Rule) { r.Log = "DRYRUN DROP" })
	case "established":
		return stock(firewall.Accept, func(r *firewall.Rule) { r.State = firewall.StateEstablished })
	case "related":
		return stock(firewall.Accept, func(r *firewall.Rule) { r.State = firewall.StateRelated })
	case "syn-ack-flood-protection":
		return stock(firewall.Drop, func(r *firewall.Rule) { r.State = firewall.StateInvalid })
	case "allowtcpreset":
		return stock(firewall.Accept, func(r *firewall.Rule) {
			r.Protocol, r.RawMatch = firewall.TCP, "tcp flags & (fin | syn | rst | ack) == rst"
			r.State = firewall.StateEstablished | firewall.StateRelated | firewall.StateInvalid // a reset never opens a connection
		})
	case "www_limit":
		return stock(firewall.Drop, func(r *firewall.Rule) {
			r.Protocol, r.Ports, r.Log = firewall.TCP, firewall.Port(80, 443), "HTTP Overlimit"
			r.Over = firewall.Rate{Count: 90, Per: time.Minute, Burst: 30}
		})
	case "collector":
		return acceptTCP(firewall.Port(1919))
	case "imager":
		return acceptTCP(firewall.Port(5000))
	case "ping":
		return acceptICMP(icmpTypes{v4, []uint8{8}}, icmpTypes{v6, []uint8{128}})
	case "icmp":
		return acceptICMP(icmpTypes{family: v4})
	case "icmpv6":
		return acceptICMP(icmpTypes{family: v6})
	case "essential-icmpv6":
		// The four errors, and router and neighbour discovery, whose hop limit
		// the kernel checks itself.
		return acceptICMP(icmpTypes{v6, []uint8{1, 2, 3, 4, 133, 134, 135, 136}})
	case "ftp-helper":
		return ftpHelper
	case "ftp-passive":
		return d.ftpPassive
	case "reject-www-data":
		return rejectWebServer
	}
	return nil
}

// stock returns a Func that gives one rule: the match, adjusted, with an action.
func stock(action firewall.Action, adjust func(*firewall.Rule)) Func {
	return func(c Call) ([]firewall.Rule, error) {
		c.Match.Action = action
		if adjust != nil {
			adjust(&c.Match)
		}
		return []firewall.Rule{c.Match}, nil
	}
}

func acceptTCP(ports firewall.Ports) Func {
	return stock(firewall.Accept, func(r *firewall.Rule) { r.Protocol, r.Ports = firewall.TCP, ports })
}

type icmpTypes struct {
	family firewall.Family
	types  []uint8 // nil for all
}

func acceptICMP(all ...icmpTypes) Func {
	return func(c Call) (rules []firewall.Rule, _ error) {
		for _, icmp := range all {
			if rule, ok := narrow(c.Match, icmp.family); ok {
				rule.Protocol, rule.ICMPTypes, rule.Action = firewall.ICMP, icmp.types, firewall.Accept
				rules = append(rules, rule)
			}
		}
		return rules, nil
	}
}

// ftpHelper makes FTP's data connections count as related. It has a chain of its
// own, so that it works whichever rule lets the control connection in.
func ftpHelper(c Call) (rules []firewall.Rule, _ error) {
	const text = `add ct helper %[1]s ftp_helper { type "ftp" protocol tcp; }
add chain %[1]s ftp_helper { type filter hook prerouting priority 0; }
flush chain %[1]s ftp_helper
add rule %[1]s ftp_helper fib daddr type local tcp dport 21 ct helper set "ftp_helper"`
	for _, f := range []firewall.Family{firewall.IPv4, firewall.IPv6} {
		if _, ok := narrow(c.Match, f); ok && c.Section != firewall.Outgoing {
			rules = append(rules, firewall.Rule{Raw: fmt.Sprintf(text, f.String()+" "+c.Table), Action: firewall.Continue})
		}
	}
	return rules, nil
}

// ftpPassive opens the ports that pure-ftpd offers for passive transfers.
func (d *Dir) ftpPassive(c Call) ([]firewall.Rule, error) {
	path := d.passivePortsFile()
	failed := func(cause string) error {
		return Problem{Cause: path + " " + cause, Remedy: "for another FTP server, name the file after its ports, like 10-30000-30100"}
	}
	f, err := regular.Open(path)
	if err != nil {
		return nil, failed(unreadable(path, err).Cause)
	}
	defer f.Close()
	var bounds []string
	_, _, err = scanContent(path, f, func(text string, _ *textfile.Scanner) bool {
		bounds = append(bounds, textfile.Fields(text)...)
		return true
	})
	ports, parseErr := firewall.ParsePorts(strings.Join(bounds, "-"))
	if err != nil || parseErr != nil || ports.IsAll() {
		return nil, failed("does not hold a first and a last port")
	}
	return acceptTCP(ports)(c)
}

// rejectWebServer lets the user www-data reach DNS and the file's addresses only.
func rejectWebServer(c Call) ([]firewall.Rule, error) {
	if c.Section != firewall.Outgoing {
		return nil, nil
	}
	listed := c.Match
	listed.User, listed.Action = "www-data", firewall.Accept
	dns, rest := listed, listed
	dns.To, dns.Ports = nil, firewall.Port(53)
	rest.To, rest.Action = nil, firewall.Reject
	if listed.To == nil {
		return []firewall.Rule{dns, rest}, nil
	}
	return []firewall.Rule{dns, listed, rest}, nil
}
