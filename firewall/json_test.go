package firewall_test

import (
	"encoding/json"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/fixture"
)

func toJSON[T any](tb testing.TB, value T) string {
	data, err := json.Marshal(value)
	require.NoError(tb, err)
	return string(data)
}

func requireRoundTrip(t *testing.T, rs *ruleset) {
	t.Helper()
	text := toJSON(t, *rs)
	read, err := firewall.ReadRuleset("rules.json", strings.NewReader("\ufeff"+text+"\r\n"))
	require.NoError(t, err)
	require.Equal(t, rs, read)
	var plain ruleset
	require.NoError(t, json.Unmarshal([]byte(text), &plain))
	require.Equal(t, rs, &plain)
}

func TestJSONRoundTripIsExact(t *testing.T) {
	m := &maker{Rand: rand.New(rand.NewPCG(1, 0))}
	for range 50 {
		requireRoundTrip(t, m.ruleset())
	}
	latin1, err := firewall.ReadTemplate("t.nft", strings.NewReader("# caf\xe9\ntable ip wall { chain incoming {} }\ninclude \"incoming.nft\""))
	require.NoError(t, err)
	requireRoundTrip(t, &ruleset{
		Template: latin1, Sets: firewall.AddressSets{}, Blacklist: firewall.List{Rules: []rule{}, Bulk: bulk(t)},
		Incoming: []rule{{From: []netip.Prefix{}, ICMPTypes: []uint8{}, Ports: firewall.NoPorts(), Source: firewall.InNamedSet(""), Destination: firewall.Addresses{}.Not()}},
	})
}

// releasedRules has only what the first release had.
func releasedRules() *ruleset {
	return &ruleset{
		Blacklist: firewall.List{Entries: entries(firewall.Port(22), "192.0.2.7/32"), Action: firewall.Reject, Reserve: []firewall.Ports{{}}},
		Incoming: []rule{{
			Family: firewall.IPv4, Protocol: firewall.TCP, Ports: firewall.Port(22), From: prefixes("198.51.100.0/24"), State: firewall.StateNew,
			Over: firewall.Rate{Count: 3, Per: time.Minute}, Action: firewall.Drop, Origin: firewall.Origin{File: "ui", Line: 2},
		}},
	}
}

func TestJSONOfEachVersionOpens(t *testing.T) {
	router := homeRouter(bulk(t, "198.51.100.0-198.51.100.255"))
	router.Blacknets.Bulk = bulk(t, "203.0.113.0-203.0.113.9")
	for name, want := range map[string]*ruleset{"format1": releasedRules(), "format2": router} {
		text := fixture.Text(t, name, "ruleset.json", func() string { return toJSON(t, want) })
		read, err := firewall.ReadRuleset(name, strings.NewReader(text))
		require.NoError(t, err)
		assert.Equal(t, want, read)
		assert.JSONEq(t, text, strings.Replace(toJSON(t, read), map[string]string{"format1": `"version":2,`}[name], "", 1), "the keys stay")
	}
}

func TestJSONThatIsRefused(t *testing.T) {
	const newer = `{"version": 3, "Incoming": 7}`
	_, err := firewall.ReadRuleset("rules.json", strings.NewReader(newer))
	assert.ErrorIs(t, err, firewall.ErrNewerFormat)
	assert.ErrorIs(t, json.Unmarshal([]byte(newer), new(ruleset)), firewall.ErrNewerFormat)

	for text, want := range map[string]string{
		`{"Incoming": [{"Sorce": {"Named": "x"}, "Action": "accept"}]}`: `unknown field "Sorce"`,
		`{"Incoming": [{"Source": {"Name": "x"}}]}`:                     `unknown field "Name"`,
		`{"Incoming": [{"Action": "allow"}]}`:                           "is not an action",
		`{"Template": {"Table": "x; flush ruleset"}}`:                   "cannot name a table",
		"{\n\n\"Incoming\": [,]}":                                       "rules.json:3",
		"{} {}":                                                         "rules.json:1",
		"null":                                                          "no ruleset",
		"":                                                              "rules.json",
	} {
		_, err := firewall.ReadRuleset("rules.json", strings.NewReader(text))
		assert.ErrorContains(t, err, want, text)
	}
}

func TestJSONThatOtherProgramsWrite(t *testing.T) {
	var r rule
	require.NoError(t, json.Unmarshal([]byte(`{"Action": 1, "Family": 2, "Source": {"Prefixes": null}}`), &r))
	assert.Equal(t, rule{Action: firewall.Accept, Family: firewall.IPv6, Source: firewall.InPrefixes()}, r)

	type settings struct {
		firewall.Ruleset
		Hostname string
	}
	assert.Contains(t, toJSON(t, settings{Hostname: "gw"}), `"Hostname":"gw"`, "a struct that embeds a ruleset keeps its own fields")
}

func FuzzReadRuleset(f *testing.F) {
	f.Add(toJSON(f, homeRouter(nil)))
	f.Add(toJSON(f, releasedRules()))
	f.Fuzz(func(t *testing.T, text string) {
		rs, err := firewall.ReadRuleset("rules.json", strings.NewReader(text))
		if err != nil {
			return
		}
		again, err := firewall.ReadRuleset("rules.json", strings.NewReader(toJSON(t, rs)))
		require.NoError(t, err)
		first, firstErr := rs.Render()
		if _, err := again.Render(); firstErr == nil && assert.NoError(t, err) {
			require.Equal(t, first.Script().Text, script(t, again).Text)
		}
		rs.Explain(firewall.Connection{From: netip.MustParseAddr("192.0.2.1"), Port: 8443})
	})
}
