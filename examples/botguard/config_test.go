package main

import (
	"bytes"
	"encoding/binary"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/botguard/accesslog"
	"github.com/nftward/nftward/botguard/fcrdns"
	"github.com/nftward/nftward/botguard/ranges"
)

func parseConfig(text string) (*config, error) {
	entries, err := readMainConf("/conf/main.conf", strings.NewReader(text))
	if err != nil {
		return nil, err
	}
	return newConfig(entries)
}

func TestEveryKey(t *testing.T) {
	text, err := os.ReadFile("testdata/every-key.conf")
	require.NoError(t, err)
	c, err := parseConfig(string(text))
	require.NoError(t, err)
	require.Len(t, c.values, len(c.setters()))

	limit := func(count int, per time.Duration, burst int) botguard.Limit {
		return botguard.Limit{Rate: botguard.Rate{Count: count, Per: per}, Burst: burst}
	}
	require.NotNil(t, c.guard.DNS.Resolver)
	require.NotNil(t, c.logFormat)
	c.guard.DNS.Resolver, c.logFormat, c.values = nil, nil, nil
	require.Equal(t, &config{
		guard: botguard.Options{
			Interval: 30 * time.Second, PressureInterval: 20 * time.Second, NoAutoTune: true,
			Requests: botguard.Limits{Suspect: limit(20, time.Second, 200)},
			Budget: botguard.Budget{
				Site: limit(40, time.Second, 800), Paths: []botguard.PathCost{{Pattern: "/healthz$"}, {Pattern: "/*?s=", Cost: 2.5}}, NoChallenge: true,
				Pass: limit(3, time.Second, 33), NewPasses: limit(30, time.Minute, 9), PassTTL: 7 * 24 * time.Hour, KeyFile: "/data/key",
			},
			Thresholds:  botguard.Thresholds{Trip: 90, Clear: 80, Emergency: 400},
			Connections: botguard.Limits{Suspect: limit(31, time.Second, 61), Grey: limit(6, time.Minute, 11), Pending: limit(16, time.Hour, 32)},
			TTLs: botguard.TTLs{
				Suspect: 6 * time.Minute, Allow: 48 * time.Hour, Ban: 36 * time.Hour, Grey: 90 * time.Minute, Emergency: 10 * time.Minute, Pending: 45 * time.Second,
			},
			DNS: fcrdns.Options{Workers: 4, Rate: 7, Timeout: 2 * time.Second, CacheTTL: 12 * time.Hour, NegativeTTL: 20 * time.Minute},
		},
		allowedFile: filepath.FromSlash("/conf/good.conf"), deniedFile: "/etc/bad.conf", banPrivate: true, resolver: netip.MustParseAddrPort("127.0.0.1:53"),
		proxies: proxySources{
			[]netip.Prefix{netip.MustParsePrefix("192.0.2.1/32"), netip.MustParsePrefix("198.51.100.0/24")}, []string{filepath.FromSlash("/conf/more.nets")}, []ranges.CDN{ranges.Fastly},
		},
		authListen: "127.0.0.1:9181", pageFile: "/data/page.html", asnDatabase: "/data/asn.mmdb", robotsFiles: map[string]string{"": "/srv/robots.txt", "b.example": "/srv/b.txt"},
		ports: []uint16{443, 8443}, table: "web", nftbanSets: true,
		signalFile: "/data/signals.jsonl", signalPoll: 5 * time.Minute, accessLogs: []string{"/logs/a.log", "/logs/*.json"},
		detector: accesslog.Options{BanBrowsers: true},
		logDir:   "/logs/guard", logLevel: slog.LevelWarn, metrics: "9100", notify: "problems /usr/bin/true",
	}, c)
}

// The packaged file has each key, commented out, with its default.
func TestPackagedConfigShowsTheDefaults(t *testing.T) {
	t.Setenv("STATE_DIRECTORY", "")
	t.Setenv("LOGS_DIRECTORY", "")
	text, err := os.ReadFile("../../packaging/botguard/etc/botguard/main.conf")
	require.NoError(t, err)
	shown, err := parseConfig(strings.ReplaceAll(string(text), "#HTTP_BOT", "HTTP_BOT"))
	require.NoError(t, err)
	defaults, err := parseConfig(string(text))
	require.NoError(t, err)
	require.Empty(t, defaults.values)
	manual, err := os.ReadFile("../../docs/botguard.md")
	require.NoError(t, err)
	budgets, err := os.ReadFile("../../docs/botguard-budgets.md")
	require.NoError(t, err)
	for key := range shown.setters() {
		require.Contains(t, string(text), key+"=")
		require.Contains(t, string(manual)+string(budgets), "`"+key+"`")
	}

	require.Equal(t, fcrdns.Options{Workers: 8, Rate: 10, Timeout: 3 * time.Second, CacheTTL: 24 * time.Hour, NegativeTTL: time.Hour}, shown.guard.DNS)
	shown.values, shown.guard.DNS, shown.signalPoll = defaults.values, defaults.guard.DNS, 0 // zero stands for these
	shown.guard, defaults.guard = shown.guard.WithDefaults(), defaults.guard.WithDefaults()
	require.Equal(t, defaults, shown)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const clean = "HTTP_BOT_TRIP_CONN=\"90\"\nHTTP_BOT_GREY_RATE=\"6/minute\"\n"
	want, err := parseConfig(clean)
	require.NoError(t, err)
	var wide bytes.Buffer
	require.NoError(t, binary.Write(&wide, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+clean))))
	for _, text := range []string{
		"\ufeff" + clean, wide.String(), strings.ReplaceAll(clean, "\n", "\r\n"), strings.ToLower(clean),
		"  export HTTP_BOT_TRIP_CONN = 90 # a comment\n\nHTTP_BOT_GREY_RATE=' 6/Minute ' # it's slow",
		"HTTP_BOT_TRIP_CONN=bad\nHTTP_BOT_BAN_TTL=5\n" + clean + "HTTP_BOT_BAN_TTL=\"\"\nOTHER=$x",
	} {
		got, err := parseConfig(text)
		require.NoError(t, err, text)
		require.Equal(t, want.guard, got.guard, text)
	}
}

func TestBadSettings(t *testing.T) {
	for text, want := range map[string]string{
		"HTTP_BOT_TRIP_CONN 200":          "is not a setting",
		`HTTP_BOT_TRIP_CONN="200`:         "stray or missing quote",
		"HTTP_BOT_TRIP_CONN=“200”":        "straight quotes",
		`HTTP_BOT_TRIP_CONN="2" "00"`:     "stray or missing quote",
		"HTTP_BOT_TRIP_CONN=0":            "from 1 to",
		"HTTP_BOT_LOG_DIR=${BASE}/x":      "no shell reads this file",
		"HTTP_BOT_BAN_TTL=-5":             "write seconds",
		"HTTP_BOT_BAN_TTL=9999d":          "write seconds",
		"HTTP_BOT_BAN_TTL=1d5":            "write seconds",
		"HTTP_BOT_PORTS=80,http":          "port numbers",
		"HTTP_BOT_TABLE='inet nftban'":    "without its family",
		"HTTP_BOT_RESOLVER=dns.example":   "an address",
		"HTTP_BOT_ACCESS_LOGS=/logs/[a":   "paths",
		"HTTP_BOT_LOG_FORMAT=combined":    "no client",
		"HTTP_BOT_PROXIES=192.0.2.1/2":    "addresses or prefixes",
		"HTTP_BOT_PROXIES=cdn.example":    "addresses or prefixes",
		"HTTP_BOT_AUTH_LISTEN=http://a:1": "a port, address:port",
		"HTTP_BOT_AUTH_LISTEN=0":          "a port, address:port",
		"HTTP_BOT_SITE_PATHS=/search":     "paths with their costs",
		"HTTP_BOT_ROBOTS_FILES=/a,/b":     "one file for all hosts",
		"HTTP_BOT_LOG_LEVEL=loud":         "DEBUG, INFO",
		"HTTP_BOTGUARD_ENABLED=sometime":  "True or False",
	} {
		_, err := parseConfig("# first\n" + text)
		require.ErrorContains(t, err, "main.conf:2: ", text)
		require.ErrorContains(t, err, want, text)
	}
	_, err := parseConfig(strings.Repeat("A=1\n", maxAssignments+1))
	require.ErrorContains(t, err, "more than 1,000")
}

func FuzzMainConf(f *testing.F) {
	f.Add("export HTTP_BOT_BAN_TTL='1d2h' # x\nHTTP_BOT_PORTS=\"80, 443\"\nX=\x1b")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := parseConfig(text)
		if err != nil {
			require.NotContains(t, err.Error(), "\x1b")
			return
		}
		require.GreaterOrEqual(t, c.guard.TTLs.Ban, time.Duration(0))
		require.NotContains(t, c.ports, uint16(0))
	})
}
