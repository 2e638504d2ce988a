package firewall_test

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
)

func TestExplainSaysWhatItCannotKnow(t *testing.T) {
	rs := firewall.Ruleset{Incoming: []firewall.Rule{
		{Raw: "anything"},
		{Interface: "wg*", Action: firewall.Accept},
		{To: prefixes("192.0.2.1/32"), Action: firewall.Drop},
		{Over: firewall.Rate{Count: 1, Per: time.Second}, Action: firewall.Drop},
		{State: firewall.StateEstablished, Action: firewall.Accept},
		{Log: "seen", Action: firewall.Continue},
		{Action: firewall.Reject},
	}}
	c := firewall.Connection{From: netip.MustParseAddr("::ffff:198.51.100.1"), Port: 22}
	d := rs.Explain(c)
	assert.Equal(t, firewall.Reject, d.Action)
	assert.Equal(t, []firewall.Origin{{File: "incoming rule 1"}, {File: "incoming rule 2"}, {File: "incoming rule 3"}}, d.Uncertain)

	c.Interface, c.To = "eth0", netip.MustParseAddr("192.0.2.1")
	assert.Equal(t, firewall.Drop, rs.Explain(c).Action)
	c.Interface = "wg0"
	assert.Equal(t, firewall.Accept, rs.Explain(c).Action)
}

func TestPortGroups(t *testing.T) {
	rs := firewall.Ruleset{
		Blacklist: firewall.List{Entries: []firewall.Entry{
			{Prefix: netip.MustParsePrefix("192.0.2.0/24"), Ports: firewall.Port(22, 8050)},
			{Prefix: netip.MustParsePrefix("198.51.100.0/24")},
		}},
		Incoming: []firewall.Rule{
			{Ports: firewall.Port(22, 65535), Action: firewall.Accept},
			{Ports: firewall.PortRange(8000, 8100), Action: firewall.Accept},
			{Ports: firewall.Port(53), Protocol: firewall.UDP, Action: firewall.Accept},
		},
	}
	for from, want := range map[string]string{
		"192.0.2.1":    "[22,8050 8000-8049,8051-8100 65535]",
		"203.0.113.1":  "[22,65535 8000-8100]",
		"198.51.100.1": "[]",
	} {
		assert.Equal(t, want, fmt.Sprint(rs.PortGroups(firewall.Connection{From: netip.MustParseAddr(from)})), from)
	}
}

func TestExplainFollowsTheTemplate(t *testing.T) {
	host := string(firewall.Template{}.File().Text)
	const first = `iif "lo" accept` // line 13
	for name, c := range map[string]struct {
		inInput, atEnd string
		want           string // the action, its line, and the uncertain lines
	}{
		"as shipped":       {want: "drop 12 []"},
		"a plain rule":     {inInput: "ip saddr 198.51.100.0/24 tcp dport { 22, 8000-8999 } counter accept", want: "accept 13 []"},
		"another port":     {inInput: "tcp dport 22 accept; udp dport 8443 accept; ip saddr != 198.51.100.4 accept", want: "drop 12 []"},
		"a set":            {inInput: "ip saddr @admins accept", want: "drop 12 [13]"},
		"the same end":     {inInput: "ip saddr @bad drop", want: "drop 12 []"},
		"a concatenation":  {inInput: "ip saddr . tcp dport { 192.0.2.9 . 22 } accept", want: "drop 12 [13]"},
		"a limit":          {inInput: "tcp dport 8443 limit rate 1/second accept", want: "drop 12 [13]"},
		"a map":            {inInput: "tcp dport vmap { 22 : drop, 8443: accept }", want: "accept 13 []"},
		"a map of states":  {inInput: "ct state vmap { established : accept, invalid : drop }", want: "drop 12 []"},
		"a named map":      {inInput: "tcp dport vmap @ports", want: "drop 12 [13]"},
		"a variable":       {inInput: "define A = 192.0.2.9; redefine A = 198.51.100.4; ip saddr $A accept; redefine A = 192.0.2.9", want: "accept 13 []"},
		"no way out":       {inInput: `oifname "eth0" accept`, want: "drop 12 []"},
		"an index":         {inInput: "iif 2 accept", want: "drop 12 [13]"},
		"another port set": {inInput: "tcp dport 8443 tcp dport set 22", want: "drop 12 [13]"},
		"before tracking":  {inInput: "accept", atEnd: "table raw { chain c { type filter hook prerouting priority raw; ct state new drop; }; }", want: "accept 13 [1000]"},
		"one device":       {inInput: "accept", atEnd: "table netdev n { chain c { type filter hook ingress device eth9 priority 0; drop; }; }", want: "accept 13 [1000]"},
		"a later command":  {atEnd: "insert rule ip nftfw input tcp dport 8443 \\\n reject", want: "reject 1000 []"},
		"NAT":              {atEnd: "table nat { chain c { type nat hook prerouting priority dstnat; tcp dport 8443 dnat to 10.0.0.2:443; }; }", want: "drop 12 [1000]"},
		"other NAT":        {atEnd: "table nat { chain c { type nat hook prerouting priority dstnat; tcp dport 80 dnat to 10.0.0.2; }; }", want: "drop 12 []"},
		"another file":     {atEnd: `include "/etc/mine.nft"`, want: "drop 12 [1000]"},
	} {
		text := strings.Replace(host, first, cmp.Or(c.inInput, first), 1)
		text += strings.Repeat("\n", 999-strings.Count(text, "\n")) + c.atEnd
		template, err := firewall.ReadTemplate("t.nft", strings.NewReader(text))
		require.NoError(t, err)
		d := (&ruleset{Template: template}).Explain(firewall.Connection{From: netip.MustParseAddr("198.51.100.4"), Port: 8443})
		var lines []int
		for _, origin := range d.Uncertain {
			lines = append(lines, origin.Line)
		}
		assert.Equal(t, c.want, fmt.Sprint(d.Action, " ", d.Origin.Line, " ", lines), name)
	}
}

func TestAListBehindAnUnknownConditionStillDecides(t *testing.T) {
	text := strings.ReplaceAll(string(firewall.Template{}.File().Text), "counter jump blacklist", "ip saddr != @trusted jump blacklist")
	template, err := firewall.ReadTemplate("t.nft", strings.NewReader(text))
	require.NoError(t, err)
	rs := ruleset{Template: template, Incoming: []rule{{Ports: firewall.Port(22), Action: firewall.Accept}}}
	rs.Blacklist.Entries = entries(firewall.Ports{}, "192.0.2.7/32")
	d := rs.Explain(firewall.Connection{From: netip.MustParseAddr("192.0.2.7"), Port: 22})
	assert.Equal(t, firewall.Blacklist, d.Section)
	assert.Len(t, d.Uncertain, 1)
}

func TestATargetThatNftDoesNotPrintIsUncertain(t *testing.T) {
	rs := ruleset{Incoming: []rule{{Ports: firewall.Port(22), Action: firewall.Accept}}}
	c := firewall.Connection{From: netip.MustParseAddr("192.0.2.7"), Port: 22}
	c.OtherTables = "table ip filter {\n chain INPUT {\n type filter hook input priority filter; policy accept;\n tcp dport 22 counter packets 0 bytes 0 \n }\n}"
	assert.Equal(t, []firewall.Origin{{File: "chain INPUT of table ip filter"}}, rs.Explain(c).Uncertain)
}

func TestRawNATAfterTheDecidingRuleIsUncertain(t *testing.T) {
	rs := ruleset{Incoming: []rule{{Action: firewall.Drop}, {Raw: "add rule ip nat pre tcp dport 8443 dnat to 10.0.0.2"}}}
	assert.Equal(t, []firewall.Origin{{File: "incoming rule 2"}}, rs.Explain(firewall.Connection{From: netip.MustParseAddr("198.51.100.4"), Port: 8443}).Uncertain)
}

func TestPortGroupsFollowForwards(t *testing.T) {
	c := firewall.Connection{From: netip.MustParseAddr("203.0.113.9"), Interface: "eth0"}
	assert.Equal(t, "[8443]", fmt.Sprint(homeRouter(nil).PortGroups(c)))
}
