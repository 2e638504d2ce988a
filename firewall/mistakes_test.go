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

type (
	ruleset = firewall.Ruleset
	rule    = firewall.Rule
)

func TestWhatIsEmptyMatchesNothing(t *testing.T) {
	var none *netipx.IPSet
	rs := &ruleset{
		Sets: firewall.AddressSets{"empty": none},
		Whitelist: firewall.List{
			Entries: entries(firewall.NoPorts(), "192.0.2.7/32"), Reserve: []firewall.Ports{firewall.NoPorts()},
		},
		Incoming: []rule{
			{Ports: firewall.NoPorts()}, {SourcePorts: firewall.NoPorts()}, {Source: firewall.InSet(none)}, {Source: firewall.InSet(bulk(t))},
			{Source: firewall.InPrefixes()}, {Destination: firewall.InPrefixes()}, {Source: firewall.Addresses{}.Not()},
		},
	}
	for i := range rs.Incoming {
		rs.Incoming[i].Action = firewall.Accept
	}
	assert.NotContains(t, string(script(t, rs).Text), "add rule")
	rs.Incoming = append(rs.Incoming, rule{Source: firewall.InNamedSet("empty"), Action: firewall.Accept})
	d := rs.Explain(firewall.Connection{From: netip.MustParseAddr("192.0.2.7"), Port: 22})
	assert.Equal(t, firewall.Drop, d.Action)
	assert.Empty(t, d.Uncertain)

	index, err := rs.Index(firewall.Whitelist)
	require.NoError(t, err)
	edit, ok := index.Add(rs.Whitelist.Entries[0])
	assert.True(t, ok)
	assert.Empty(t, edit.Add)
}

func notes(t *testing.T, rs *ruleset) (all []string) {
	rendered, err := rs.Render()
	require.NoError(t, err)
	for _, note := range rendered.Notes() {
		all = append(all, note.File+": "+note.Cause)
	}
	return all
}

func TestAcceptWithoutAConditionDrawsANote(t *testing.T) {
	var ports firewall.Ports
	r := rule{Ports: ports.Union(firewall.Port(80)), From: slices.Collect(slices.Values([]netip.Prefix{})), Counter: true, Action: firewall.Accept}
	rs := homeRouter(nil)
	rs.Incoming, rs.Forwarding, rs.Outgoing, rs.Whitelist.Rules = []rule{r}, []rule{r}, []rule{r}, []rule{r}
	assert.Equal(t, []string{
		"whitelist rule 1: Whitelist.Rules[0] has no condition, so it accepts everything",
		"incoming rule 1: Incoming[0] has no condition, so it accepts everything",
		"Forwarding[0]: it has no condition, so it accepts everything",
		"outgoing rule 1: Outgoing[0] has no condition, so it accepts everything",
	}, notes(t, rs))
	assert.Len(t, notes(t, &ruleset{Incoming: []rule{{Source: firewall.InSet(nil).Not(), Action: firewall.Accept}}}), 1)
	r.Unconditional = true
	assert.Empty(t, notes(t, &ruleset{Incoming: []rule{r}}))
}

func TestHiddenRules(t *testing.T) {
	net, host := firewall.InPrefixes(prefixes("192.0.2.0/25", "192.0.2.128/25")...), firewall.InPrefixes(prefixes("192.0.2.127/32", "192.0.2.128/32")...)
	web, tcp := firewall.Port(80, 443), firewall.TCP
	for name, c := range map[string]struct {
		first, second rule
		hidden        bool
	}{
		"fewer ports":      {rule{Ports: web}, rule{Protocol: tcp, Ports: firewall.Port(443)}, true},
		"more ports":       {rule{Ports: web}, rule{Ports: firewall.PortRange(80, 443)}, false},
		"both protocols":   {rule{Protocol: tcp, Ports: web}, rule{Ports: web}, false},
		"SCTP":             {rule{Ports: web}, rule{Protocol: firewall.SCTP, Ports: web}, false},
		"fewer addresses":  {rule{Source: net}, rule{Source: host, Ports: web}, true},
		"released field":   {rule{From: prefixes("192.0.2.0/24")}, rule{Source: host}, true},
		"more addresses":   {rule{Source: host}, rule{Source: net}, false},
		"negated":          {rule{Source: host.Not()}, rule{Source: net.Not()}, true},
		"same set":         {rule{Source: firewall.InNamedSet("country")}, rule{Source: firewall.InNamedSet("country"), Ports: web}, true},
		"outside the set":  {rule{Source: firewall.InNamedSet("country")}, rule{Source: firewall.InNamedSet("country").Not()}, false},
		"a set may grow":   {rule{Source: net}, rule{Source: firewall.InNamedSet("country")}, false},
		"wildcard":         {rule{Interface: "eth*"}, rule{FromZone: "lan"}, true},
		"other zone":       {rule{FromZone: "wan"}, rule{FromZone: "lan"}, false},
		"one family":       {rule{Family: firewall.IPv4}, rule{Ports: web}, false},
		"only over a rate": {rule{Over: firewall.Rate{Count: 1, Per: time.Hour}}, rule{Ports: web}, false},
		"one state":        {rule{State: firewall.StateNew}, rule{Ports: web}, false},
	} {
		rs := homeRouter(nil)
		c.first.Action, c.second.Action = firewall.Drop, firewall.Accept
		rs.Incoming = []rule{c.first, c.second}
		if got := notes(t, rs); c.hidden {
			assert.Equal(t, []string{"incoming rule 2: Incoming[1] never applies, since Incoming[0] comes first and takes all that it would"}, got, name)
		} else {
			assert.Empty(t, got, name)
		}
	}

	rs := homeRouter(nil)
	rs.PortForwards = append(rs.PortForwards, rs.PortForwards[0])
	rs.PortForwards[1].DropOver = firewall.Rate{Count: 1, Per: time.Second}
	assert.Equal(t, []string{"PortForwards[1]: it never applies, since PortForwards[0] comes first and takes all that it would"}, notes(t, rs))
}

func TestMistakesNameTheValue(t *testing.T) {
	v6 := netip.MustParseAddr("2001:db8::1")
	for want, mistake := range map[string]func(*ruleset){
		`PortForwards[0]: it forwards to no zone`:          func(rs *ruleset) { rs.PortForwards[0].ToZone = "" },
		`PortForwards[0]: ToZone is "dmz", which names no`: func(rs *ruleset) { rs.PortForwards[0].ToZone = "dmz" },
		`PortForwards[0]: Hairpin[0] is "LAN"`:             func(rs *ruleset) { rs.PortForwards[0].Hairpin = []string{"LAN"} },
		`PortForwards[0]: there is no FromZone`:            func(rs *ruleset) { rs.PortForwards[0].FromZone = "" },
		`PortForwards[0]: there are no Ports`:              func(rs *ruleset) { rs.PortForwards[0].Ports = firewall.Ports{} },
		`PortForwards[0]: To has no address`:               func(rs *ruleset) { rs.PortForwards[0].To = netip.Addr{} },
		`PortForwards[0]: 2001:db8::1 is not an IPv4`:      func(rs *ruleset) { rs.PortForwards[0].To = v6 },
		`PortForwards[0]: 127.0.0.1 cannot be reached`:     func(rs *ruleset) { rs.PortForwards[0].To = netip.MustParseAddr("127.0.0.1") },
		`PortForwards[0]: it is limited to IPv6`:           func(rs *ruleset) { rs.PortForwards[0].Source = firewall.InPrefixes(netip.PrefixFrom(v6, 128)) },
		`PortForwards[0]: 192.0.2.1/2 has host bits`:       func(rs *ruleset) { rs.PortForwards[0].Source = firewall.InPrefixes(prefixes("192.0.2.1/2")...) },
		`Redirects[0]: there is no ToPort`:                 func(rs *ruleset) { rs.Redirects = []firewall.Redirect{{FromZone: "lan", Ports: firewall.Port(53)}} },
		`SourceNAT[0]: As has no address`:                  func(rs *ruleset) { rs.SourceNAT = []firewall.SourceNAT{{ToZone: "wan"}} },
		`Forwarding[0]: FromZone is "dmz"`:                 func(rs *ruleset) { rs.Forwarding[0].FromZone = "dmz" },
		`Forwarding[0]: there are no zones`:                func(rs *ruleset) { *rs = ruleset{Forwarding: []rule{{Action: firewall.Drop}}} },
		`Forwarding[0]: 192.0.2.1/2 has host bits`: func(rs *ruleset) {
			rs.Forwarding[0] = rule{Source: firewall.InPrefixes(prefixes("192.0.2.1/2")...).Not(), Action: firewall.Drop}
		},
		`incoming rule 1: "country" names no set (Incoming[0])`: func(rs *ruleset) { rs.Sets = nil },
		`incoming rule 1: a packet for the host has no ToZ`:     func(rs *ruleset) { rs.Incoming[0].ToZone = "lan" },
		`incoming rule 1: the rule has both From and Sourc`:     func(rs *ruleset) { rs.Incoming[0].From = prefixes("192.0.2.0/24") },
		`Sets: "x; flush ruleset" cannot name a set`:            func(rs *ruleset) { rs.Sets["x; flush ruleset"] = nil },
		`Zones[1]: a key of To is "dmz"`:                        func(rs *ruleset) { rs.Zones[1].To["dmz"] = firewall.Accept },
		`Zones[1]: Host is no policy`:                           func(rs *ruleset) { rs.Zones[1].Host = firewall.Continue },
		`Zones[1]: the zone has no Interfaces`:                  func(rs *ruleset) { rs.Zones[1].Interfaces = nil },
		`Zones[1]: "x\" accept" cannot name an interface`:       func(rs *ruleset) { rs.Zones[1].Interfaces = []string{`x" accept`} },
		`Zones[2]: the interface eth* is in the zone wan`:       func(rs *ruleset) { rs.Zones[2].Interfaces = []string{"eth*"} },
		`Zones[3]: an earlier zone is also named wan`:           func(rs *ruleset) { rs.Zones = append(rs.Zones, rs.Zones[0]) },
		`Template: the template was not made for Zones`:         func(rs *ruleset) { rs.Template, _ = firewall.RouterTemplate("eth0", "eth1") },
	} {
		rs := homeRouter(nil)
		mistake(rs)
		_, err := rs.Render()
		var p firewall.Problem
		if assert.ErrorAs(t, err, &p, want) {
			assert.True(t, strings.HasPrefix(p.Error(), want), "%v\nshould start with %s", p, want)
			assert.NotEmpty(t, p.Remedy, want)
		}
	}
}
