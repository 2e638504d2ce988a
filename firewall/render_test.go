package firewall_test

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go4.org/netipx"

	"github.com/nftward/nftward/firewall"
)

func prefixes(texts ...string) (all []netip.Prefix) {
	for _, text := range texts {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

func entries(ports firewall.Ports, texts ...string) (all []firewall.Entry) {
	for _, p := range prefixes(texts...) {
		all = append(all, firewall.Entry{Prefix: p, Ports: ports})
	}
	return all
}

func bulk(tb testing.TB, ranges ...string) *netipx.IPSet {
	var b netipx.IPSetBuilder
	for _, r := range ranges {
		b.AddRange(netipx.MustParseIPRange(r))
	}
	set, err := b.IPSet()
	require.NoError(tb, err)
	return set
}

func script(tb testing.TB, rs *firewall.Ruleset) firewall.File {
	tb.Helper()
	rendered, err := rs.Render()
	require.NoError(tb, err)
	return rendered.Script()
}

func TestListFiles(t *testing.T) {
	rs := firewall.Ruleset{Blacklist: firewall.List{
		Entries: slices.Concat(
			entries(firewall.Port(22), "2001:db8::5/112"),
			entries(firewall.Ports{}, "198.51.100.4/32", "::ffff:198.51.100.4/128", "198.51.100.0/25", "198.51.100.0/24"),
		),
		Bulk:   bulk(t, "192.0.2.1-192.0.2.9"),
		Action: firewall.Reject, Counter: true,
	}}
	rendered, err := rs.Render(firewall.Blacklist)
	require.NoError(t, err)
	var text strings.Builder
	for _, f := range rendered.Parts[0].Files() {
		text.WriteString("-- " + f.Name + "\n" + string(f.Text))
	}
	assert.Equal(t, `-- blacklist_sets_init.nft
add set ip nftfw blacklist_all { type ipv4_addr; }
add set ip nftfw blacklist_all_nets { type ipv4_addr; flags interval; }
add set ip nftfw blacklist_all_bulk { type ipv4_addr; flags interval; }
add set ip6 nftfw blacklist_all_bulk { type ipv6_addr; flags interval; }
add set ip6 nftfw blacklist_22_nets { type ipv6_addr; flags interval; }
-- blacklist_sets.nft
add element ip nftfw blacklist_all {
198.51.100.4,
}
add element ip nftfw blacklist_all_nets {
198.51.100.0/24,
}
add element ip nftfw blacklist_all_bulk {
192.0.2.1-192.0.2.9,
}
add element ip6 nftfw blacklist_22_nets {
2001:db8::/112,
}
-- blacklist.nft
flush chain ip nftfw blacklist
flush chain ip6 nftfw blacklist
add rule ip nftfw blacklist ip saddr @blacklist_all counter jump rejectcounter
add rule ip nftfw blacklist ip saddr @blacklist_all_nets counter jump rejectcounter
add rule ip nftfw blacklist ip saddr @blacklist_all_bulk counter jump rejectcounter
add rule ip6 nftfw blacklist ip6 saddr @blacklist_all_bulk counter jump rejectcounter
add rule ip6 nftfw blacklist ip6 saddr @blacklist_22_nets meta l4proto { tcp, udp } th dport 22 counter jump rejectcounter
`, text.String())

	before := script(t, &rs).Text
	slices.Reverse(rs.Blacklist.Entries)
	assert.Equal(t, before, script(t, &rs).Text, "the order of entries must not matter")
}

func TestEveryLineIsTraced(t *testing.T) {
	template, err := firewall.ReadTemplate("mine.nft", strings.NewReader("first\n  include \"incoming.nft\"; # rules\ninclude \"other.nft\"\n"))
	require.NoError(t, err)
	scripted := firewall.Origin{File: "07-ssh\nflush ruleset", Line: 3, Script: "ssh.sh"}
	f := script(t, &firewall.Ruleset{Template: template, Incoming: []firewall.Rule{
		{Raw: "one\ntwo\n", Origin: scripted},
		{Family: firewall.IPv4, Action: firewall.Accept},
	}})
	lines := strings.Split(string(f.Text), "\n")
	for text, want := range map[string]firewall.Origin{
		"first":                              {File: "mine.nft", Line: 1},
		"flush chain ip6 filter incoming":    {File: "incoming.nft", Line: 2},
		"two":                                scripted,
		"add rule ip filter incoming accept": {File: "incoming rule 2"},
		`include "other.nft"`:                {File: "mine.nft", Line: 3},
	} {
		assert.Equal(t, want, f.Origin(slices.Index(lines, text)+1), text)
	}
	assert.NotContains(t, lines, "flush ruleset:3 (ssh.sh)", "a file's name must stay inside its comment")
}

func TestBadRulesAreRefused(t *testing.T) {
	for name, rule := range map[string]firewall.Rule{
		"empty addresses":  {From: []netip.Prefix{}},
		"has host bits":    {From: []netip.Prefix{netip.MustParsePrefix("192.0.2.1/2")}},
		"invalid prefix":   {To: []netip.Prefix{{}}},
		"mixed families":   {From: prefixes("192.0.2.0/24"), To: prefixes("::/0")},
		"ports with ESP":   {Protocol: firewall.ESP, Ports: firewall.Port(1)},
		"ports with ICMP":  {Protocol: firewall.ICMP, Ports: firewall.Port(1)},
		"types, no family": {Protocol: firewall.ICMP, ICMPTypes: []uint8{8}},
		"odd period":       {Over: firewall.Rate{Count: 1, Per: time.Millisecond}},
		"incoming user":    {User: "root"},
		"set, no family":   {FromSet: "x"},
		"set name":         {Family: firewall.IPv4, FromSet: "x accept"},
		"interface":        {Interface: `eth0" accept #`},
		"quote":            {Log: `" accept #`},
		"variable":         {Log: "$LAN"},
		"new line":         {Comment: "a\nflush ruleset"},
		"long prefix":      {Log: strings.Repeat("x", 127)},
	} {
		rule.Action, rule.Origin = firewall.Accept, firewall.Origin{File: "rules", Line: 4}
		_, err := (&firewall.Ruleset{Incoming: []firewall.Rule{rule}}).Render()
		var p firewall.Problem
		require.ErrorAs(t, err, &p, name)
		assert.Equal(t, 4, p.Line, name)
		assert.NotEmpty(t, p.Remedy, name)
	}
	_, err := (&firewall.Ruleset{Outgoing: []firewall.Rule{{}}}).Render()
	assert.ErrorContains(t, err, "outgoing rule 1: the rule has no Action")
	_, err = (&firewall.Ruleset{Whitelist: firewall.List{Entries: []firewall.Entry{{}}}}).Render()
	assert.ErrorContains(t, err, "whitelist entry 1")
}
