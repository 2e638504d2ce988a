package firewall_test

import (
	"fmt"
	"log"
	"net/netip"

	"github.com/nftward/nftward/firewall"
)

func Example() {
	office := []netip.Prefix{netip.MustParsePrefix("203.0.113.0/24")}
	rules := firewall.Ruleset{
		Incoming: []firewall.Rule{
			{Protocol: firewall.TCP, Ports: firewall.Port(22), From: office, Action: firewall.Accept},
			{Protocol: firewall.TCP, Ports: firewall.Port(80, 443), Action: firewall.Accept},
		},
	}
	rendered, err := rules.Render(firewall.Incoming)
	if err != nil {
		log.Fatal(err)
	}
	// rules.Render() renders every section, and Script joins them for "nft -f".
	fmt.Printf("%s", rendered.Parts[0].Rules.Text)
	// Output:
	// flush chain ip nftfw incoming
	// flush chain ip6 nftfw incoming
	// add rule ip nftfw incoming ip saddr 203.0.113.0/24 tcp dport 22 accept
	// add rule ip nftfw incoming tcp dport { 80, 443 } accept
	// add rule ip6 nftfw incoming tcp dport { 80, 443 } accept
}

func ExampleRuleset_Explain() {
	rules := firewall.Ruleset{
		Incoming: []firewall.Rule{{Ports: firewall.Port(22), Action: firewall.Accept}},
		Blacklist: firewall.List{Entries: []firewall.Entry{
			{Prefix: netip.MustParsePrefix("198.51.100.0/24"), Origin: firewall.Origin{File: "bans.txt", Line: 7}},
		}},
	}
	d := rules.Explain(firewall.Connection{From: netip.MustParseAddr("198.51.100.4"), Port: 22})
	fmt.Println(d.Action, d.Section, d.Origin)
	// Output: drop blacklist bans.txt:7
}

func ExampleIndex() {
	rules := firewall.Ruleset{Blacklist: firewall.List{Reserve: []firewall.Ports{firewall.Port(22)}}}
	index, err := rules.Index(firewall.Blacklist)
	if err != nil {
		log.Fatal(err)
	}
	edit, ok := index.Add(firewall.Entry{Prefix: netip.MustParsePrefix("192.0.2.7/32"), Ports: firewall.Port(22)})
	fmt.Println(ok, edit.Set, edit.Add[0].From())
	// Output: true ip nftfw blacklist_22 192.0.2.7
}

func ExampleNoPorts() {
	open := firewall.NoPorts() // the zero value would stay "all"
	fmt.Println(open)
	for _, port := range []uint16{80, 443} {
		open = open.Union(firewall.Port(port))
	}
	fmt.Println(open)
	// Output:
	// none
	// 80,443
}

func ExampleInPrefixes() {
	var admins []netip.Prefix // as From, this would mean everyone
	rules := firewall.Ruleset{Incoming: []firewall.Rule{
		{Source: firewall.InPrefixes(admins...), Ports: firewall.Port(22), Action: firewall.Accept},
	}}
	fmt.Println(rules.Explain(firewall.Connection{From: netip.MustParseAddr("198.51.100.4"), Port: 22}).Action)
	// Output: drop
}
