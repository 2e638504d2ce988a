//go:build linux

package main

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftfw"
	"github.com/nftward/nftward/internal/diag"
)

func (a *app) explainCommand() *cobra.Command {
	var to, arrival string
	cmd := &cobra.Command{
		Use:   "explain ADDRESS [PORT]",
		Short: "Say why an address is let in or blocked",
		Long: `Say what happens to a new connection from ADDRESS, and which file decides. For a
ban it adds the evidence, its end and how to lift it.

PORT is a number or a service, with /udp after it if it is not TCP, or "ping".
Without one, the answer is for all ports, grouped by what happens.

The connection is for this host unless --to names another, and arrives on the
interface that leads to ADDRESS unless --interface names another.`,
		Example: "  nftfw explain 192.0.2.7\n  nftfw explain 192.0.2.7 ssh\n  nftfw explain 2001:db8::7 53/udp\n  nftfw explain 192.168.1.20 443 --to 198.51.100.4",
		Args:    cobra.RangeArgs(1, 2),
		RunE: a.withFirewall(func(cmd *cobra.Command, fw *nftfw.Firewall, args []string) error {
			c, what, err := parseConnection(fw, args)
			if err != nil {
				return cli.Usagef("%w", err)
			}
			if c.Interface = arrival; to != "" {
				if c.To, err = netip.ParseAddr(to); err != nil || c.To.Unmap().Is4() != c.From.Unmap().Is4() {
					return cli.Usagef("--to: %s is not an address of the same family", diag.Quote(to))
				}
				what += " at " + c.To.String()
			}
			a.startProgress("reading the firewall")
			e, err := fw.Explain(cmd.Context(), c)
			if a.stopProgress(); err != nil {
				return err
			} else if a.json {
				return result(a, e)
			}
			return a.writeExplanation(what, e)
		}),
	}
	cmd.Flags().StringVar(&to, "to", "", "the destination `ADDRESS`")
	cmd.Flags().StringVar(&arrival, "interface", "", "the `NAME` of the interface where it arrives")
	return cmd
}

func parseConnection(fw *nftfw.Firewall, args []string) (c firewall.Connection, what string, err error) {
	if c.From, err = netip.ParseAddr(args[0]); err != nil {
		return c, "", fmt.Errorf("%s is not an IP address", diag.Quote(args[0]))
	}
	what = c.From.String()
	if len(args) == 1 {
		return c, what, nil
	}
	port, protocol, _ := strings.Cut(strings.ToLower(args[1]), "/")
	switch {
	case port == "ping" || port == "icmp":
		c.Protocol = firewall.ICMP
		return c, "A ping from " + what, nil
	case protocol == "udp":
		c.Protocol = firewall.UDP
	case protocol == "tcp" || protocol == "":
		c.Protocol = firewall.TCP
	default:
		return c, "", fmt.Errorf("%s is neither tcp nor udp", diag.Quote(protocol))
	}
	ports, err := fw.ParsePorts(port)
	for first := range ports.Ranges() {
		c.Port = first
	}
	if err == nil && (ports.IsAll() || ports != firewall.Port(c.Port)) {
		err = fmt.Errorf("%s is not one port", diag.Quote(port))
	}
	return c, fmt.Sprintf("%s to port %d/%v", what, c.Port, c.Protocol), err
}

func verdict(action firewall.Action) string {
	switch action {
	case firewall.Accept:
		return "let in"
	case firewall.Drop:
		return "blocked (dropped)"
	case firewall.Reject:
		return "blocked (rejected)"
	}
	return "uncertain"
}

func cause(d nftfw.PortDecision) string {
	switch {
	case d.Origin.File == "":
		return d.Section
	case d.Origin.File == d.NAT.Origin.File:
		d.Section = "a forward"
	case d.Policy:
		d.Section = "the template's policy"
	case d.Section == "" && d.Origin.Line == 0:
		d.Section = "the system"
	}
	return cmp.Or(d.Section, "the template") + ", " + d.Origin.String()
}

// translation says where a connection is sent, or returns "".
func translation(nat firewall.Translation) (text string) {
	switch {
	case nat.To.IsValid() && nat.Port != 0:
		return "to " + netip.AddrPortFrom(nat.To, nat.Port).String()
	case nat.To.IsValid():
		return "to " + nat.To.String()
	case nat.Port != 0:
		return fmt.Sprint("to port ", nat.Port, " of this host")
	}
	return ""
}

// headline sums up an explanation, also one that differs by port.
func headline(e nftfw.Explanation) string {
	var banned, open []firewall.Ports
	for _, d := range e.Ports {
		if d.Action == firewall.Accept {
			open = append(open, d.Ports)
		} else if d.Section == firewall.Blacklist.String() {
			banned = append(banned, d.Ports)
		}
	}
	on := func(groups []firewall.Ports) string {
		ports := groups[0].Union(groups[1:]...).String()
		if strings.ContainsAny(ports, ",-") {
			return " on ports " + ports
		}
		return " on port " + ports
	}
	rest := verdict(e.Action)
	switch {
	case len(open) > 0 && e.Action != firewall.Accept:
		rest = "let in" + on(open)
	case len(banned) > 0, e.Action == firewall.Accept && len(e.Ports) > len(open):
		rest += " on other ports"
	}
	if len(banned) > 0 {
		return "banned" + on(banned) + ", and " + rest
	}
	return rest
}

func (a *app) writeExplanation(what string, e nftfw.Explanation) error {
	var s sheet
	uncertain := e.Uncertain
	for _, d := range e.Ports {
		s.add("TCP "+d.Ports.String(), strings.TrimSuffix(verdict(d.Action)+" by "+cause(d)+"; "+translation(d.NAT), "; "))
		for _, origin := range d.Uncertain {
			if !slices.Contains(uncertain, origin) {
				uncertain = append(uncertain, origin)
			}
		}
	}
	rest := nftfw.PortDecision{Section: e.Section, Origin: e.Origin, Policy: e.Policy, NAT: e.NAT}
	if len(e.Ports) > 0 {
		s.add("Other ports", verdict(e.Action)+" by "+cause(rest))
	} else {
		s.add("By", cause(rest))
	}
	s.add("Forwarded", translation(e.NAT))
	if s.add("Country", string(e.Country)); e.AS != 0 {
		s.add("Network", e.AS.String())
	}
	for _, origin := range uncertain {
		s.add("Uncertain", origin.String()+" may decide otherwise")
	}
	s.add("Kernel", e.Kernel...)
	if e.Record != nil {
		s.add("Ban", cmp.Or(strings.Join(e.Record.Files, ", "), "none"))
		a.addRecord(&s, *e.Record)
	}
	s.add("Log", e.Lines...)
	s.add("To lift", e.Lift)
	s.addReport(e.Report)
	caveat := ""
	if len(e.Kernel) > 0 {
		caveat = " by the files, but the kernel differs from them"
	}
	summary := headline(e)
	if len(uncertain) > 0 && e.Action != 0 {
		summary = "uncertain; without what is listed below, it would be " + summary
	}
	fmt.Fprintf(a.stdout, "%s is %s%s.\n", what, summary, caveat)
	return s.write(a.stdout)
}
