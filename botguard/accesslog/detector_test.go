package accesslog

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/botguard/fcrdns"
	"github.com/nftward/nftward/internal/dnstest"
)

const googlebot = "Mozilla/5.0 (compatible; Googlebot/2.1)"

// withDNS returns options by which 203.0.113.1 is Googlebot, and 203.0.113.66 says so.
func withDNS(t *testing.T) (botguard.Options, *dnstest.Server) {
	server := dnstest.Start(t)
	server.Host("203.0.113.1", "crawl.googlebot.com")
	server.Forge("203.0.113.66", "crawl.googlebot.com")
	return botguard.Options{DNS: fcrdns.Options{Resolver: server.Resolver(), Timeout: 30 * time.Second}}, server
}

func newDetector(t *testing.T, opts Options) (*Detector, *dnstest.Server) {
	guardOpts, server := withDNS(t)
	guard, err := botguard.New(guardOpts)
	require.NoError(t, err)
	return NewDetector(guard, opts), server
}

func brief(findings []Finding) (lines []string) {
	for _, f := range findings {
		lines = append(lines, fmt.Sprint(f.Action, " ", f.Reasons[0]))
	}
	return lines
}

// repeat observes e 200 times, with a count in its path.
func repeat(d *Detector, e Entry, gap time.Duration) (findings []Finding) {
	path := e.Path
	for i := range 200 {
		e.Time, e.Path = noon.Add(time.Duration(i)*gap), fmt.Sprintf(path, i)
		findings = append(findings, d.Observe(e)...)
	}
	return findings
}

func TestWhatCounts(t *testing.T) {
	flood, probe := []string{"grey 404_flood", "ban 404_flood"}, []string{"grey admin_probe", "ban admin_probe"}
	for name, c := range map[string]struct {
		path   string
		status int
		gap    time.Duration
		opts   Options
		want   []string
	}{
		"flood":                {path: "/p%d", status: 404, want: flood},
		"probes":               {path: "/%d/wp-admin/", status: 403, want: probe},
		"slow dead links":      {path: "/p%d", status: 404, gap: 3 * time.Second},
		"slow probes":          {path: "/%d/.env", status: 404, gap: 5 * time.Minute},
		"one page again":       {path: "/%d/../gone", status: 404},
		"a broken gallery":     {path: "/img/%d.JPG", status: 404},
		"a real administrator": {path: "/wp-admin/%d.php", status: 200},
		"asked to log in":      {path: "/wp-admin/%d.php", status: 401},
		"forbidden pages":      {path: "/p%d", status: 403},
		"a word within a name": {path: "/blog/%d-wp-admin-tips", status: 403},
		"own probes":           {path: "/Secret/%d", status: 403, opts: Options{Probes: []string{"/secret/"}}, want: probe},
		"no bans":              {path: "/p%d", status: 404, opts: Options{Flood: Rule{Ban: -1}}, want: flood[:1]},
	} {
		d, _ := newDetector(t, c.opts)
		require.Equal(t, c.want, brief(repeat(d, Entry{Addr: ip("203.0.113.9"), Path: c.path, Status: c.status}, c.gap)), name)
	}
	d, _ := newDetector(t, Options{})
	require.Empty(t, repeat(d, Entry{Addr: ip("10.0.0.1"), Path: "/p%d", Status: 404}, 0))
}

func TestAPageCannotGetItsReadersBanned(t *testing.T) {
	const (
		firefox = "Mozilla/5.0 (X11; Linux x86_64; rv:133.0) Gecko/20100101 Firefox/133.0"
		safari  = "Mozilla/5.0 (iPhone; CPU iPhone OS 18_1 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18.1 Mobile/15E148 Safari/604.1"
		robot   = "Mozilla/5.0 (Linux) AppleWebKit/537.36 (KHTML, like Gecko; compatible; Scanner/1.0)"
	)
	for path, reason := range map[string]string{"/%d/.env": ReasonProbe, "/p%d": ReasonFlood} {
		grey, ban := "grey "+reason, "ban "+reason
		observe := func(d *Detector, userAgent string) []string {
			return brief(repeat(d, Entry{Addr: ip("203.0.113.9"), Path: path, Status: 404, UserAgent: userAgent}, 0))
		}
		for userAgent, want := range map[string][]string{firefox: {grey}, safari: {grey}, robot: {grey, ban}, "Mozilla/5.0 zgrab/0.x": {grey, ban}} {
			d, _ := newDetector(t, Options{})
			require.Equal(t, want, observe(d, userAgent), userAgent)
		}
		d, _ := newDetector(t, Options{BanBrowsers: true})
		require.Equal(t, []string{grey, ban}, observe(d, firefox))

		d, _ = newDetector(t, Options{})
		observe(d, firefox)
		require.Empty(t, d.Observe(Entry{Addr: ip("203.0.113.9"), Time: noon, Path: fmt.Sprintf(path, -1), Status: 404, UserAgent: "curl/8"}))
	}
}

func TestFindingsWaitForAClaim(t *testing.T) {
	d, server := newDetector(t, Options{})
	server.SetMode(dnstest.Reverse("203.0.113.7"), dnstest.Failing)
	for _, addr := range []string{"203.0.113.1", "203.0.113.66", "203.0.113.7"} {
		require.Empty(t, repeat(d, Entry{Addr: ip(addr), Path: "/p%d", Status: 404, UserAgent: googlebot}, 0))
	}
	require.NoError(t, d.guard.Tick(t.Context()))
	impostor := d.Recheck(noon)
	require.Equal(t, []string{"grey fake_crawler", "grey 404_flood", "ban 404_flood"}, brief(impostor))
	require.Equal(t, ip("203.0.113.66"), impostor[2].Addr)

	staller := d.Recheck(noon.Add(grace))
	require.Equal(t, []string{"grey 404_flood", "ban 404_flood"}, brief(staller), "no answer is no proof of a fake")
	require.Equal(t, ip("203.0.113.7"), staller[0].Addr)
	require.Empty(t, repeat(d, Entry{Addr: ip("203.0.113.1"), Path: "/%d/.env", Status: 404}, 0), "anyone can send a crawler there")
}

func TestEntriesDatedAhead(t *testing.T) {
	now := noon
	guard, err := botguard.New(botguard.Options{NoDNS: true, Now: func() time.Time { return now }})
	require.NoError(t, err)
	d := NewDetector(guard, Options{})
	probe := func(addr, userAgent string, dates ...time.Time) (findings []Finding) {
		for i, date := range dates {
			findings = append(findings, d.Observe(Entry{Addr: ip(addr), Time: date, Path: fmt.Sprintf("/%d/.env", i), Status: 404, UserAgent: userAgent})...)
		}
		return findings
	}
	ahead, grey := noon.AddDate(10, 0, 0), []string{"grey admin_probe"}
	assert.Equal(t, grey, brief(probe("203.0.113.1", "", now, ahead, now)), "one does not make the others look old")

	require.Equal(t, grey, brief(probe("203.0.113.2", "", ahead, ahead, ahead)))
	now = now.Add(time.Hour)
	assert.Equal(t, grey, brief(probe("203.0.113.2", "", now, now, now)), "they do not silence a source for ten years")
	earlier := now.Add(-24 * time.Hour)
	assert.Equal(t, grey, brief(probe("203.0.113.2", "", earlier, earlier, earlier)), "nor does a clock that is set back")

	require.Empty(t, probe("203.0.113.3", googlebot, ahead, ahead, ahead))
	assert.Empty(t, d.Recheck(now), "a claim has its time to be verified")
}

func TestDetectorIsBounded(t *testing.T) {
	d, _ := newDetector(t, Options{MaxSources: 50})
	for i := range 2000 {
		addr := netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, byte(i >> 8), byte(i)})
		d.Observe(Entry{Addr: addr, Time: noon, Path: "/p", Status: 404, UserAgent: googlebot})
	}
	require.Len(t, d.tallies, 50)
	require.Len(t, d.claims, 50)
}
