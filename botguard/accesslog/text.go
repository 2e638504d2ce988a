package accesslog

import (
	"fmt"
	"strings"
	"sync"

	"github.com/nftward/nftward/internal/diag"
)

// proxyManagerFormats are those of Nginx Proxy Manager, for proxy hosts and for the others.
var proxyManagerFormats = sync.OnceValue(func() (formats []*Format) {
	const request = ` - $request_method $scheme $host "$request_uri" [Client $remote_addr] [Length $body_bytes_sent] [Gzip $gzip_ratio] `
	const headers = `"$http_user_agent" "$http_referer"`
	for _, text := range []string{
		`[$time_local] $upstream_cache_status $upstream_status $status` + request + `[Sent-to $server] ` + headers,
		`[$time_local] $status` + request + headers,
	} {
		format, _ := ParseFormat(text) // a test reads a line of each
		formats = append(formats, format)
	}
	return formats
})

// readText tells the formats apart by the start of a line, which no client writes.
func (f *fields) readText(line string) error {
	first, rest := cutField(line)
	switch {
	case strings.HasPrefix(rest, " [") && strings.Contains(first, ":"):
		return f.readHAProxy(first, rest[len(" ["):])
	case strings.HasPrefix(first, "[") && strings.Contains(first, "/"):
		for _, format := range proxyManagerFormats() {
			if format.read(f, line) == nil {
				return nil
			}
		}
		return fmt.Errorf("%s starts with a time, but is not in Nginx Proxy Manager's format", diag.Quote(line))
	}
	return f.readCommon(line)
}

func (f *fields) readCommon(line string) error {
	// The client chooses the user name before the time, but the server escapes
	// any quote in it, so this is the end of the real time.
	head, rest, ok := strings.Cut(line, `] "`)
	open := strings.LastIndexByte(head, '[')
	if !ok || open < 0 {
		return fmt.Errorf("%s has no [time] followed by a quoted request", diag.Quote(line))
	}
	f.set(rolePeer, clientsOf(head[:open]))
	f.set(roleTime, head[open+1:])
	request, rest := cutQuoted(rest)
	f.set(roleRequest, request)
	status, rest := cutField(rest)
	f.set(roleStatus, status)
	_, rest = cutField(rest)                                       // the size
	for _, r := range [...]role{roles, roleAgent, roleForwarded} { // the referrer has no role
		if rest, ok = strings.CutPrefix(strings.TrimLeft(rest, " \t"), `"`); !ok {
			break
		}
		var text string
		if text, rest = cutQuoted(rest); r != roles {
			f.set(r, text)
		}
	}
	return nil
}

// clientsOf prefers the second field, since a first one before an address is the
// virtual host, which the client may have chosen.
func clientsOf(head string) string {
	first, rest := cutList(head)
	if second, _ := cutList(rest); second != "-" {
		return second
	}
	return first
}

// cutList is cutField for a field that may have ", " in it.
func cutList(s string) (list, rest string) {
	s = strings.TrimLeft(s, " \t")
	for list, rest = cutField(s); strings.HasSuffix(list, ",") && rest != ""; {
		list, rest = cutField(rest)
	}
	return s[:len(s)-len(rest)], rest
}

// readHAProxy reads what follows "CLIENT:PORT [" in
//
//	192.0.2.1:4711 [31/Jan/2026:10:00:00.655] front back/server 0/0/1/2/3 404 150 - - ---- 1/1/0/0/0 0/0 {host} "GET / HTTP/1.1"
func (f *fields) readHAProxy(client, line string) error {
	when, rest, _ := strings.Cut(line, "]")
	var status string
	for range 4 {
		status, rest = cutField(rest)
	}
	_, rest, ok := strings.Cut(rest, ` "`) // captured headers have their quotes encoded
	if !ok {
		return fmt.Errorf("%s has no quoted request; give HAProxy \"option httplog\"", diag.Quote(line))
	}
	if status == "-1" { // the client left first
		status = "0"
	}
	request, _, _ := strings.Cut(rest, `"`)
	f.set(rolePeer, strings.Trim(client[:strings.LastIndexByte(client, ':')], "[]"))
	f.set(roleTime, when)
	f.set(roleStatus, status)
	f.set(roleRequest, request)
	return nil
}

func cutField(s string) (field, rest string) {
	s = strings.TrimLeft(s, " \t")
	if end := strings.IndexAny(s, " \t"); end >= 0 {
		return s[:end], s[end:]
	}
	return s, ""
}

// cutQuoted splits at the first quote that is not escaped. A line that was cut
// short ends the field too.
func cutQuoted(s string) (field, rest string) {
	for i := 0; i < len(s); i++ {
		switch s[i] {
		case '\\':
			i++
		case '"':
			return s[:i], s[i+1:]
		}
	}
	return s, ""
}
