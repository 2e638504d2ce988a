package main

import (
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/ipdb/netban/elastic"
)

func read(text string) (*config, error) { return readConfig("c.ini", strings.NewReader(text)) }

const originalKeys = `[general]
debug=True
[local]
set-name=inet filter localban
file=/var/log/secure
db=3
timeout=600
limit=4
[net]
set-name=inet filter netban
elastic-host=search.example:9200
elastic-index=logs-*
distance=2w
limit=20
aggregate=a.b
cardinality=c.d
filter-field=e
filter-term=F
buckets=15
interval=1800
retry-interval=300
`

func TestEveryKeyOfTheOriginal(t *testing.T) {
	c, err := read(originalKeys)
	require.NoError(t, err)
	assert.True(t, c.debug)
	assert.Equal(t, "redis://localhost:6379/3", c.fleet)
	assert.Equal(t, "inet filter localban, inet filter netban", c.local.place.ipv4.String()+", "+c.net.place.ipv4.String())
	assert.Equal(t, &localConfig{place: c.local.place, files: []string{"/var/log/secure"}, redisDB: 3, timeout: 10 * time.Minute, limit: 4}, c.local)
	assert.Equal(t, &netConfig{
		place: c.net.place, host: "search.example:9200", index: "logs-*", distance: 14 * day, limit: 20, buckets: 15,
		fields:   elastic.Fields{AS: "a.b", Addr: "c.d", Filter: "e", Term: "F"},
		interval: 30 * time.Minute, retry: 5 * time.Minute, capIPv4: 8, capIPv6: 20, prefixes: fromRIPEstat,
	}, c.net)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	c, err := read("\ufeff[DEFAULT]\r\nLimit: 7\r\n[ Local ]\r\nTimeout = 2 H # why\r\ndb =\r\n[NET]\r\nelastic-host = \"a\"\r\n" +
		"never-ban = as1, AS 2\r\n  3 4,\r\ndistance = 1M\r\n")
	require.NoError(t, err)
	assert.Equal(t, []int{7, 7}, []int{c.local.limit, c.net.limit})
	assert.Equal(t, []time.Duration{2 * time.Hour, 30 * day}, []time.Duration{c.local.timeout, c.net.distance})
	assert.Equal(t, []asn.Number{1, 2, 3, 4}, c.net.neverBan)
	assert.Empty(t, c.fleet)
}

func TestProblems(t *testing.T) {
	const net = "[net]\nelastic-host = a\n"
	for text, want := range map[string]string{
		"":                                                          "neither a [local] nor a [net]",
		"[locale]":                                                  `c.ini:1: unknown section "locale"`,
		"[local]\nfleet = redis://a":                                "c.ini:2: unknown key \"fleet\" in [local]; move it to [general]",
		"[local]\nlimit = 0":                                        `c.ini:2: limit cannot be "0"`,
		"[local]\nlimit":                                            "limit has no value",
		"[local]\ntimeout = 1.5h":                                   "timeout cannot be",
		"[local]\ntimeout = 99999999999999999y":                     "timeout cannot be",
		"[local]\nset-name = localban":                              "c.ini:2:",
		"[local]\nset-name6 = inet a b":                             "c.ini:2: set-name6 is there without set-name",
		"[local]\npatterns = ssh":                                   "openssh",
		"[local]\n[net]":                                            "nothing to rank networks by",
		"[net]\nasn-database = a":                                   "no offences to rank",
		net + "never-bann = 1":                                      "did you mean never-ban?",
		net + "never-ban = 1, Example":                              `c.ini:3: "Example" is not an AS number`,
		net + "never-ban = 192.0.2.0/24":                            "never-ban.nets",
		net + "distance = 7":                                        "a unit too",
		net + "max-space = 24":                                      "from /1 to /32",
		net + "prefixes = database":                                 "set asn-database",
		net + "ripestat-url = a":                                    "not an http or https URL",
		net + "ship-index = netban":                                 "ship-index needs",
		net + "ship-index = netban-*":                               "without a *",
		net + "elastic-password = secret":                           "no user",
		net + "elastic-password = a\n  secret!":                     "goes on in the next line",
		"[net]\nelastic-host = ftp://u:secret@a":                    "c.ini:2: elastic-host:",
		"[local]\n[general]\nfleet = http://u:secret@a":             "c.ini:3:",
		"[DEFAULT]\nset-name = inet a b\n[local]\n" + net:           "set inet a b is named twice",
		net + "elastic-user = a\nelastic-api-key = secret\n[local]": "keep one",
	} {
		_, err := read(text)
		if assert.ErrorContains(t, err, want, text) {
			assert.NotContains(t, err.Error(), "secret")
		}
	}
}

func TestSampleReadsWithAndWithoutItsComments(t *testing.T) {
	sample, err := os.ReadFile("../../packaging/netban/etc/netban/netban.ini")
	require.NoError(t, err)
	c, err := read(string(sample))
	require.NoError(t, err)
	assert.Nil(t, c.net)
	c, err = read(regexp.MustCompile(`(?m)^# (\[|[a-z6-]+ = )`).ReplaceAllString(string(sample), "$1"))
	require.NoError(t, err)
	assert.Equal(t, "netban-*", c.net.index)
}

func TestEveryKeyIsDocumented(t *testing.T) {
	manual, err := os.ReadFile("../../docs/netban.md")
	require.NoError(t, err)
	for _, section := range []settings{new(config).settings(), new(localConfig).settings(), new(netConfig).settings()} {
		for key := range section {
			assert.True(t, strings.Contains(string(manual), "`"+key+"`"), key)
		}
	}
}

func TestWhichLogsAreRead(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{"a": "file = /log/a\njournal = _UID=0\n", "b": "file = /log/b\n"} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text+"ports = all\nfrom __IP__$\n"), 0o600))
	}
	a, b := filepath.Join(dir, "a"), filepath.Join(dir, "b")
	for want, c := range map[string]localConfig{
		"/log/a or journal: _UID=0, /log/b": {patterns: []string{a, b}},
		"/other/a or journal: _UID=0":       {patterns: []string{a}, files: []string{"/other/a"}},
		"/log/c":                            {patterns: []string{a}, files: []string{"/log/c"}},
		"/log/a":                            {patterns: []string{a, b}, files: []string{"/log/a"}},
	} {
		logs, err := c.logs(slog.New(slog.DiscardHandler))
		require.NoError(t, err)
		assert.Equal(t, want, logs.String())
	}
}

func FuzzReadConfig(f *testing.F) {
	f.Add(originalKeys + "never-ban = AS1, 2\nmax-space = /9\n")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(strings.ToLower(text), "fleet") {
			return // its URL can name files to read
		}
		c, err := read(text)
		if err != nil {
			require.NotContains(t, err.Error(), "\x1b")
			return
		}
		require.True(t, c.local == nil || c.local.timeout > 0 && c.local.limit > 0)
		require.True(t, c.net == nil || c.net.distance > 0 && c.net.interval > 0)
	})
}
