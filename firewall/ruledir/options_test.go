package ruledir_test

import (
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/ruledir"
	"github.com/nftward/nftward/internal/mmdbtest"
)

func geoDatabase(newZealand string) string {
	return string(mmdbtest.Bytes(mmdbtest.Network{Prefix: newZealand, Country: "NZ"}, mmdbtest.Network{Prefix: "198.51.100.0/24", Country: "IS"}))
}

func TestOptionsAsPeopleSaveThem(t *testing.T) {
	want := []string{
		`add rule ip nftfw incoming iifname "wg*" ip saddr 192.0.2.0/24 udp dport 53 accept`,
	}
	for _, text := range []string{
		"protocol = udp\ninterface = wg*\n192.0.2.0/24\n",
		"\ufeff# DNS\r\n192.0.2.0/24\r\n  Protocol=UDP # only\r\n\tINTERFACE = \"wg*\" \r\n",
		"protocol = 17\ninterface = wg*\nlist = ../office.nets",
	} {
		tr := newTree(t, files{"incoming.d/20-53": text, "office.nets": "192.0.2.0/25 ; one\n192.0.2.128/25\n"})
		assert.Equal(t, want, statements(t, tr.read(), firewall.Incoming), text)
	}
}

func TestRatesAndForwards(t *testing.T) {
	tr := newTree(t, files{
		"incoming.d/10-22":   "# for everyone\nprotocol = tcp\nrate = 10 / Minute",
		"incoming.d/20-8443": "forward = 10.0.0.2:443\nrate = 2/second burst 9\ninterface = eth0\n192.0.2.7",
		"incoming.d/30-80":   "forward = :8080",
	})
	res := tr.read()
	rs := res.Ruleset
	require.Len(t, rs.Incoming, 2)
	assert.Equal(t, firewall.Rate{Count: 10, Per: time.Minute, Burst: 10}, rs.Incoming[0].Over)
	assert.Equal(t, []firewall.PortForward{{
		Interface: "eth0", Source: firewall.InPrefixes(netip.MustParsePrefix("192.0.2.7/32")), Ports: firewall.Port(8443),
		To: netip.MustParseAddr("10.0.0.2"), ToPort: 443, DropOver: firewall.Rate{Count: 2, Per: time.Second, Burst: 9},
		Origin: firewall.Origin{File: tr.at("incoming.d/20-8443")},
	}}, rs.PortForwards)
	assert.Equal(t, []firewall.Redirect{{Ports: firewall.Port(80), ToPort: 8080, Origin: firewall.Origin{File: tr.at("incoming.d/30-80")}}}, rs.Redirects)

	c := connection("192.0.2.7:8443")
	c.Interface = "eth0"
	assert.Equal(t, firewall.Origin{File: tr.at("incoming.d/20-8443"), Line: 4}, res.Explain(c).Origin)
}

func TestAMistakeInAnOptionStopsTheLoad(t *testing.T) {
	for text, want := range map[string]string{
		"proto = tcp":                           "is not an option",
		"protocol = tcp, udp":                   "is not one protocol",
		"protocol = tcp\nprotocol = udp":        "set twice",
		"interface =":                           "no interface",
		`interface = x" accept "`:               "cannot name an interface",
		"rate = 10":                             "is not a rate",
		"rate = 0/hour":                         "is not a rate",
		"forward = 8080":                        "nowhere to forward to",
		"forward = [2001:db8::1]:80":            "nowhere to forward to",
		"forward = 10.0.0.2:80-90":              "nowhere to forward to",
		"protocol = tcp\n# 192.0.2.7":           "only in comments",
		"protocol = tcp\n# list = ../good.nets": "only in comments",
		"protocol = tcp; 192.0.2.7":             "only in comments",
		"protocol = tcp\n# office: 2001:db8::7": "only in comments",
		"forward = 127.0.0.1:22":                "nowhere to forward to",
		"list = ../blacknets.d/link.nets":       "among the block lists",
		"all\nlist = ../good.nets":              `both "all"`,
		"list = missing.nets":                   "missing.nets cannot be read",
		"list = ../bad.nets":                    "192.0.2",
		"countries = NZ":                        "need each other",
		"database = ../geo.mmdb":                "need each other",
		"database = ../geo.mmdb\ncountries =":   "no country",
		"database = ../geo.mmdb\ncountries=AQ":  "no addresses for AQ",
		"database = ../bad.nets\ncountries=NZ":  "cannot be used",
		// A download never lets anyone in.
		"list = https://example.org/a.txt": "not a local file",
		"list = ../blacknets.d/a.feed":     "not a local file",
		"list = ../blacknets.d/a.nets":     "among the block lists",
		"list = ../link.nets":              "among the block lists",
	} {
		downloads := t.TempDir()
		tr := newTree(t, files{
			"incoming.d/10-22": text, "good.nets": "192.0.2.7", "bad.nets": "192.0.2.7\n192.0.2.1/2\n", "blacknets.d/a.nets": "192.0.2.7",
			"geo.mmdb": geoDatabase("203.0.113.0/24"),
		}, ruledir.Options{DownloadDirs: []string{downloads}})
		require.NoError(t, os.WriteFile(downloads+"/a.nets", []byte("192.0.2.7"), 0o644))
		require.NoError(t, os.Symlink(downloads+"/a.nets", tr.at("link.nets")))
		require.NoError(t, os.Symlink(tr.at("good.nets"), tr.at("blacknets.d/link.nets")))
		p := tr.refused()
		assert.Contains(t, p.Cause, want, text)
		assert.NotEmpty(t, p.Remedy, text)
	}
	for name, text := range map[string]string{
		"incoming.d/05-ping": "protocol = tcp", "incoming.d/05-drop": "rate = 1/hour", "incoming.d/05-accept": "forward = 10.0.0.2",
		"incoming.d/06-drop": "all\niface = eth7", "outgoing.d/05-80": "forward = 10.0.0.2", "incoming.d/05-ftp-helper": "interface = eth0",
	} {
		assert.Equal(t, name, newTree(t, files{name: text}).refused().File)
	}
}

func TestARemarkAfterAnAddressIsNoOption(t *testing.T) {
	res, _ := newTree(t, files{"incoming.d/05-drop": "203.0.113.5 reason=spam", "incoming.d/10-22": ""}).readPartly()
	assert.Equal(t, firewall.Drop, action(res, "203.0.113.5:22"))
	assert.Equal(t, firewall.Accept, action(res, "203.0.113.6:22"))
}

// The original's installations have their stock rules as scripts in rule.d.
func TestScriptsNeverIgnoreOptions(t *testing.T) {
	const script = `echo "add rule $PROTO $TABLE $CHAIN th dport $PORTS accept"`
	tr := newTree(t, files{"rule.d/accept.sh": script, "incoming.d/10-22": "protocol = tcp\n192.0.2.7"})
	assert.Equal(t, []string{"add rule ip nftfw incoming ip saddr 192.0.2.7 tcp dport 22 accept"}, statements(t, tr.read(), firewall.Incoming))
	tr.write(files{"local.d/accept.sh": script})
	assert.Contains(t, tr.refused().Cause, "cannot obey options")
	assert.Contains(t, newTree(t, files{"rule.d/voip.sh": script, "incoming.d/10-voip": "interface = eth0"}).refused().Cause, "cannot obey options")
}

func TestAnEmptyListLetsNobodyIn(t *testing.T) {
	res := newTree(t, files{"incoming.d/10-22": "list = ../admins.nets", "incoming.d/20-80": "forward = 10.0.0.2\nlist = ../admins.nets", "admins.nets": "# none yet\n"}).read()
	assert.Empty(t, statements(t, res, firewall.Incoming))
	assert.Len(t, res.Notes, 2)
}

func TestNamedFilesAreFollowed(t *testing.T) {
	tr := newTree(t, files{
		"incoming.d/10-22": "list = ../admins.nets\ndatabase = ../geo.mmdb\ncountries = nz", "admins.nets": "192.0.2.7", "geo.mmdb": geoDatabase("203.0.113.0/25"),
	})
	res := tr.read()
	for from, want := range map[string]firewall.Action{"192.0.2.7:22": firewall.Accept, "203.0.113.5:22": firewall.Accept, "198.51.100.4:22": firewall.Drop} {
		assert.Equal(t, want, action(res, from), from)
	}
	for name, text := range (files{"admins.nets": "192.0.2.8", "geo.mmdb": geoDatabase("203.0.113.128/25")}) {
		same, err := tr.ReadChanged(t.Context(), res.Stamps)
		require.NoError(t, err)
		require.Empty(t, same.Sections)
		tr.write(files{name: text})
		changed, err := tr.Changed(firewall.Incoming, res.Stamps[firewall.Incoming])
		require.NoError(t, err)
		assert.True(t, changed, name)
		res, err = tr.ReadChanged(t.Context(), res.Stamps)
		require.NoError(t, err)
		assert.Equal(t, []firewall.Section{firewall.Incoming}, res.Sections, name)
	}
	assert.Equal(t, firewall.Drop, action(res, "192.0.2.7:22"))
	assert.Equal(t, firewall.Drop, action(res, "203.0.113.5:22"))
}

func TestAFileThatAcceptsEverythingMeansIt(t *testing.T) {
	rendered, err := newTree(t, files{"incoming.d/99-accept": ""}).read().Render()
	require.NoError(t, err)
	assert.Empty(t, rendered.Notes())
}
