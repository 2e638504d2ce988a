package accesslog

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/patterns/envelope"
)

var (
	proxies   = []netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")}
	theSame   = Request{Entry: Entry{ip("203.0.113.1"), noon, "/a", 404, "Bot/1"}, Method: "GET"}
	agentless = Request{Entry: Entry{ip("203.0.113.1"), noon, "/a", 404, ""}, Method: "GET", AgentUnknown: true}
)

func requests(t *testing.T, p Parser, text string) (found []Request) {
	var log envelope.Log
	for line := range log.Lines([]byte(text)) {
		if r, err := p.Parse(log.Format, line); err == nil {
			found = append(found, r)
		} else {
			t.Log(err)
		}
	}
	return found
}

func inDocker(stream, line string) string {
	return fmt.Sprintf(`{"log":%q,"stream":%q,"time":"2026-01-31T12:00:00Z"}`+"\n", line+"\n", stream)
}

func TestKnownFormatsInEachEnvelope(t *testing.T) {
	local := noon.Local().Format("02/Jan/2006:15:04:05.000")
	const rest = ` "GET /a?b HTTP/1.1" 404 5 "-" "Bot/1"`
	for line, want := range map[string]Request{
		`203.0.113.1 - - ` + stamp + ` "GET /a HTTP/1.1" 404 5`:                                                  agentless,
		`203.0.113.1 - - ` + stamp + rest + ` 80 0.002 [default-web-80] [] 10.0.0.1:80 5 0.002 404 3b5f`:         theSame, // ingress-nginx
		`203.0.113.1 - - ` + stamp + rest + ` "192.0.2.1"`:                                                       theSame,
		`198.51.100.9 - - ` + stamp + rest + ` "192.0.2.1, 203.0.113.1, 198.51.100.8"`:                           theSame,
		`192.0.2.1, 203.0.113.1,198.51.100.8 - - ` + stamp + rest + ` 7 "web@docker" "http://172.17.0.2:80" 5ms`: theSame, // Traefik

		stamp + ` - 502, 404 404 - GET https a.example "/a?b" [Client 203.0.113.1] [Length 5] [Gzip -] [Sent-to 10.0.0.1] "Bot/1" "-"`: theSame,
		stamp + ` 404 - GET http a.example "/a" [Client 203.0.113.1] [Length 5] [Gzip 1.2] "Bot/1" "[Client 192.0.2.1]"`:               theSame,

		`::ffff:203.0.113.1:4711 [` + local + `] web~ app/s1 0/0/1/2/3 404 5 - - ---- 1/1/0/0/0 0/0 {a b|#22} "GET https://a.example/a?b HTTP/2.0"`: agentless,

		`{"ClientHost":"192.0.2.1, 203.0.113.1, 198.51.100.8","StartUTC":"2026-01-31T12:00:00Z","RequestMethod":"GET","RequestPath":"/a",` +
			`"DownstreamStatus":404,"request_Path":"/other","request_Method":"DELETE"}`: agentless,
		`{"remote_addr":"198.51.100.9","http_x_forwarded_for":"203.0.113.1","time":"2026-01-31 13:00:00 +0100","method":"GET","url":"/a","status":404,"agent":"Bot/1"}`: theSame,
		`{"remoteIP":"203.0.113.1","time":"` + stamp + `","method":"GET","request":"/a","status":"404","userAgent":"Bot/1"}`:                                            theSame,
		`{"@timestamp":1769860800000,"client":{"ip":"203.0.113.1"},"url":{"original":"/a"},"user_agent":{"original":"Bot/1"},` +
			`"http":{"request":{"method":"GET"},"response":{"status_code":404}}}`: theSame,
	} {
		for _, log := range []string{
			line, inDocker("stdout", line), "Jan 31 13:00:00 host web[7]: " + line, "<190>1 2026-01-31T12:00:00Z host web - - - " + line,
			"2026-01-31T12:00:00Z stdout P " + line[:9] + "\n2026-01-31T12:00:00Z stdout F " + line[9:],
		} {
			assert.Equal(t, []Request{want}, requests(t, Parser{Proxies: proxies}, log), log)
		}
	}
}

func TestOnlyCaddyIsBelievedOnStandardError(t *testing.T) {
	caddy := inDocker("stderr", `{"level":"info","ts":1769860800,"logger":"http.log.access","request":{"remote_ip":"203.0.113.1",`+
		`"method":"GET","uri":"/a","headers":{"User-Agent":["Bot/1"]}},"status":404}`)
	require.Equal(t, []Request{theSame}, requests(t, Parser{}, caddy))
	nginxError := inDocker("stderr", `2026/01/31 12:00:00 [error] 7#7: *1 open() "/srv/`)
	require.Empty(t, requests(t, Parser{}, nginxError+caddy+inDocker("stderr", sameRequest["combined"])))
}

func TestGivenFormats(t *testing.T) {
	for format, line := range map[string]string{
		`log_format main '$remote_addr - $remote_user [$time_local] "$request" '
			'$status $body_bytes_sent "$http_user_agent"';`: `203.0.113.1 - a [b] c ` + stamp + ` "GET /a HTTP/1.1" 404 5 "Bot/1"`,
		`$time_iso8601 $host: ${request_method} $uri$is_args$args $status $upstream_addr $remote_addr "$http_user_agent"`: `2026-01-31T13:00:00+01:00 a.example: GET /a?b 404 10.0.0.1:80, 10.0.0.2:80 203.0.113.1 "Bot/1"`,
		`"$http_user_agent" "$request" "$status" "$msec" "$remote_addr" "$http_x_forwarded_for"`:                          `"Bot/1" "GET /a HTTP/1.1" "404" "1769860800.000" "198.51.100.9" "203.0.113.1"`,
		`log_format j escape=json '{"a":"$remote_addr","t":"$msec","r":"$request","s":$status,"u":"$http_user_agent"}';`:  `{"a":"203.0.113.1","t":"1769860800.0","r":"GET /a HTTP/1.1","s":404,"u":"Bot/1"}`,
		`LogFormat "%v:%p %h %l %u %t \"%r\" %>s %O \"%{Referer}i\" \"%{User-Agent}i\"" vhost_combined`:                   `a.example:443 203.0.113.1 - a b ` + stamp + ` "GET /a HTTP/1.1" 404 5 "\"" "Bot/1"`,
		`%{%Y-%m-%d %T}t.%{msec_frac}t %{%z}t\t%a\t%m\t%U%q\t%>s\t%400,501{Cookie}i\t%{User-agent}i`:                      "2026-01-31 13:00:00.000 +0100\t203.0.113.1\tGET\t/a?b\t404\t-\tBot/1",
		`%{X-Forwarded-For}i %l %u %t "%r" %>s "%{User-Agent}i"`:                                                          `192.0.2.1, 203.0.113.1 - - ` + stamp + ` "GET /a HTTP/1.1" 404 "Bot/1"`,
	} {
		compiled, err := ParseFormat(format)
		require.NoError(t, err, format)
		for _, log := range []string{line, inDocker("stdout", line)} {
			if strings.HasPrefix(log, "{\"log") && strings.Contains(format, "$host:") {
				continue // its start is a syslog header
			}
			assert.Equal(t, []Request{theSame}, requests(t, Parser{Format: compiled, Proxies: proxies}, log), format)
		}
	}
}

func TestNoHeaderShiftsTheClient(t *testing.T) {
	const forged, own = "x|192.0.2.1|1769860800|404|/a|x", "|203.0.113.1|1769860800|404|/a"
	for _, c := range []struct {
		format, line string
		isRead       bool
	}{
		{`$http_user_agent|$remote_addr|$msec|$status|$request_uri|$http_referer`, "Bot 1" + own + "|-", true},
		{`$http_user_agent|$remote_addr|$msec|$status|$request_uri|$http_referer`, forged + own + "|-", false},
		{`$http_user_agent|$remote_addr|$msec|$status|$request_uri|$http_referer`, "x" + own + "|" + forged, false},
		{`$http_user_agent|$remote_addr|$msec|$status|"$request_uri"`, forged + `|203.0.113.1|1769860800|404|"/a"`, true},
		{`$http_x_forwarded_for - $remote_user $msec $status "$uri"`, `203.0.113.1 - x, 192.0.2.1 - y 1769860800 404 "/a"`, false},
		{`$http_x_forwarded_for,$remote_user,$msec,$status,"$uri"`, `203.0.113.1, 192.0.2.1,y,1769860800,404,"/a"`, false},
	} {
		format, err := ParseFormat(c.format)
		require.NoError(t, err)
		found := requests(t, Parser{Format: format}, c.line)
		require.Equal(t, c.isRead, len(found) == 1, c.line)
		if c.isRead {
			require.Equal(t, ip("203.0.113.1"), found[0].Addr)
		}
	}
}

func TestAFormatPastedWithNoBreakSpaces(t *testing.T) {
	format, err := ParseFormat("$remote_addr\u00a0$msec $status $request_method $uri")
	require.NoError(t, err)
	require.Equal(t, []Request{agentless}, requests(t, Parser{Format: format}, "203.0.113.1 1769860800 404 GET /a"))
}

func TestBadFormats(t *testing.T) {
	for format, cause := range map[string]string{
		"combined":                            "no client",
		`$remote_addr $status "$request"`:     "no time",
		`%h %t "%r"`:                          "no status",
		`$remote_addr [$time_local] $status`:  "no path",
		`log_format a escape=none '$request'`: "escape=none",
		strings.Repeat("$a ", 3000):           "8 KiB",
	} {
		_, err := ParseFormat(format)
		require.ErrorContains(t, err, cause)
	}
}

func FuzzFormat(f *testing.F) {
	f.Add(`%h %u %t \"%r\" %>s`, `203.0.113.1 - `+stamp+` "GET /a" 404`)
	f.Add(`log_format a '$http_x_real_ip|$msec' "|$status|$uri";`, `203.0.113.1|1769860800|404|/a`)
	f.Fuzz(func(t *testing.T, text, line string) {
		if format, err := ParseFormat(text); err == nil {
			for _, r := range requests(t, Parser{Format: format, Proxies: proxies}, line) {
				require.True(t, r.Addr.IsValid())
			}
		}
	})
}

func TestLogsThatPeopleHave(t *testing.T) {
	for name, want := range map[string]botguard.State{
		"web-docker-json": botguard.Ban, "json-zone": botguard.Ban, "json-url-key": botguard.Ban,
		"web-traefik-list": botguard.Grey, "traefik-no-agent": botguard.Grey,
	} {
		report := replay(t, fixture(t, name), ReplayOptions{})
		require.Zero(t, report.BadLines, name)
		require.Len(t, report.Punished, 1, name)
		assert.Equal(t, []any{"203.0.113.7/32", want}, []any{report.Punished[0].Source.String(), report.Punished[0].State}, name)
	}
	assert.Empty(t, replay(t, fixture(t, "web-webdav-delete"), ReplayOptions{}).Punished)

	guardOpts, server := withDNS(t)
	server.Host("203.0.113.19", "rate-limited-proxy-203-0-113-19.google.com")
	guardOpts.Crawlers = nil
	report := replay(t, fixture(t, "web-adsbot-404"), ReplayOptions{Guard: guardOpts, DNS: true})
	require.Empty(t, report.Punished)
	require.Equal(t, "GOOGLEBOT", report.Verified[0].Crawler)
}

func TestALogWithoutPathsIsAnError(t *testing.T) {
	for cause, log := range map[string]string{
		"the line has no path":         strings.ReplaceAll(fixture(t, "json-url-key"), `"url"`, `"wanted"`),
		"no line has a request's path": inDocker("stderr", "started") + inDocker("stdout", strings.TrimSpace(request("203.0.113.1", time.Second, "?", 200))),
	} {
		_, err := Replay(t.Context(), "log", strings.NewReader(log), ReplayOptions{})
		require.ErrorContains(t, err, cause)
	}
}
