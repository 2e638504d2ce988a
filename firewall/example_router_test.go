package firewall_test

import (
	"fmt"
	"log"
	"net/netip"

	"go4.org/netipx"

	"github.com/nftward/nftward/firewall"
)

func homeRouter(country *netipx.IPSet) *firewall.Ruleset {
	const accept, reject = firewall.Accept, firewall.Reject
	type policies = map[string]firewall.Action
	return &firewall.Ruleset{
		Sets: firewall.AddressSets{"country": country},
		Zones: []firewall.Zone{
			{Name: "wan", Interfaces: []string{"eth0"}, Masquerade: true, ReversePath: true, ClampMSS: true},
			{Name: "lan", Interfaces: []string{"eth1"}, SkipLists: true, Host: accept, To: policies{"wan": accept, "guest": accept}},
			{Name: "guest", Interfaces: []string{"eth2"}, SkipLists: true, Host: reject, To: policies{"wan": accept, "lan": reject}},
		},
		Incoming: []firewall.Rule{
			{FromZone: "wan", Source: firewall.InNamedSet("country"), Protocol: firewall.TCP, Ports: firewall.Port(22), Action: accept, Counter: true},
			{FromZone: "guest", Ports: firewall.Port(53, 67, 547), Action: accept}, // DNS and DHCP
		},
		// The web server is behind NAT for IPv4, and has an address of its own for IPv6.
		PortForwards: []firewall.PortForward{{
			FromZone: "wan", Protocol: firewall.TCP, Ports: firewall.Port(8443),
			ToZone: "lan", To: netip.MustParseAddr("192.168.1.10"), ToPort: 443, Hairpin: []string{"lan"},
		}},
		Forwarding: []firewall.Rule{{
			FromZone: "wan", ToZone: "lan", Destination: firewall.InPrefixes(netip.MustParsePrefix("2001:db8:a::10/128")),
			Protocol: firewall.TCP, Ports: firewall.Port(443), Action: accept,
		}},
	}
}

func Example_router() {
	var b netipx.IPSetBuilder // package blacknets/asn reads a real country from a database
	b.AddPrefix(netip.MustParsePrefix("198.51.100.0/24"))
	country, _ := b.IPSet()
	rules := homeRouter(country)
	rendered, err := rules.Render() // for Load in package install
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(len(rendered.Notes()), "notes")
	d := rules.Explain(firewall.Connection{From: netip.MustParseAddr("203.0.113.9"), Interface: "eth0", Port: 8443})
	fmt.Println(d.Action, "by", d.Origin, "to", d.NAT.To, d.NAT.Port)
	// Output:
	// 0 notes
	// accept by PortForwards[0] to 192.168.1.10 443
}
