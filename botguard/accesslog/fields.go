package accesslog

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/diag"
)

// A role is what a field of a log tells.
type role uint8

const (
	rolePeer      role = iota // an address that the server vouches for
	roleForwarded             // the X-Forwarded-For header, or one like it
	roleTime
	roleRequest // the request line
	roleTarget
	roleMethod
	roleStatus
	roleAgent
	roles
)

// fieldNames has the JSON keys and nginx's variables for each role, best first. They
// are compared without case and punctuation. A slash leads into an object.
var fieldNames = [roles]string{
	rolePeer: `remote_addr request/client_ip request/remote_ip request/remote_addr ClientHost client_ip remote_ip client_addr client
		client_address remote_address remote_host remote ip src_ip source_ip client/ip source/ip httpRequest/remoteIp
		downstream_remote_address proxy_protocol_addr realip_remote_addr`,
	roleForwarded: `http_x_forwarded_for x_forwarded_for forwarded_for xff request/headers/X-Forwarded-For proxy_add_x_forwarded_for
		http_cf_connecting_ip http_true_client_ip http_x_real_ip`,
	roleTime:    `msec time_iso8601 time_local ts StartUTC time timestamp StartLocal start_time datetime date`,
	roleRequest: `request request_line http_request req`,
	roleTarget: `request_uri request/uri RequestPath uri path url request_url http_uri http_path http_url url_path document_uri
		url/original url/path request/url request/path httpRequest/requestUrl`,
	roleMethod: `request_method request/method method http_method verb http/request/method httpRequest/requestMethod`,
	roleStatus: `status DownstreamStatus status_code response_status response_code http_status code response
		http/response/status_code response/status httpRequest/status`,
	roleAgent: `http_user_agent request/headers/User-Agent request_User-Agent user_agent agent ua user_agent/original httpRequest/userAgent`,
}

// A meaning is a role, and a name's place among those for it.
type meaning struct {
	role role
	rank int
}

var meanings = func() map[string]meaning {
	all := map[string]meaning{}
	for r, names := range fieldNames {
		for rank, name := range strings.Fields(names) {
			all[plainName(name)] = meaning{role(r), rank}
		}
	}
	return all
}()

func plainName(name string) string {
	return strings.Map(func(r rune) rune {
		if strings.ContainsRune("_-.@", r) {
			return -1
		}
		return r
	}, strings.ToLower(name))
}

// fields are the texts that one line has for each role.
type fields struct {
	text   [roles]string
	rank   [roles]int
	logged [roles]bool // the line has such a field, if only an empty one
}

func (f *fields) set(r role, text string) { f.offer(meaning{role: r}, text) }

// offer keeps the best name's text that is not empty.
func (f *fields) offer(m meaning, text string) {
	f.logged[m.role] = true
	if text != "" && text != "-" && (f.text[m.role] == "" || m.rank < f.rank[m.role]) {
		f.text[m.role], f.rank[m.role] = text, m.rank
	}
}

// request does not go by a forwarded header.
func (f *fields) request() (Request, error) {
	method, rest := cutField(f.text[roleRequest])
	target, _ := cutField(rest)
	if strings.HasPrefix(method, "/") { // a key "request" may hold the target alone
		method, target = "", method
	}
	r := Request{Method: cmp.Or(f.text[roleMethod], method), AgentUnknown: !f.logged[roleAgent]}
	r.Path, r.UserAgent = targetPath(cmp.Or(target, f.text[roleTarget])), f.text[roleAgent]
	clients := f.text[rolePeer]
	var errs [3]error
	r.Addr, errs[0] = parseAddr(strings.TrimSpace(clients[strings.LastIndexByte(clients, ',')+1:]))
	r.Time, errs[1] = parseTime(f.text[roleTime])
	r.Status, errs[2] = parseStatus(f.text[roleStatus])
	if err := cmp.Or(errs[:]...); err != nil {
		return Request{}, err
	}
	return r, nil
}

var errNoPath = errors.New("the line has no path, under a key such as request, request_uri or url")

func parseAddr(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	if err != nil {
		addrPort, err := netip.ParseAddrPort(text)
		if err != nil {
			return netip.Addr{}, fmt.Errorf("the client %s is not an IP address", diag.Quote(text))
		}
		addr = addrPort.Addr()
	}
	return addr.Unmap().WithZone(""), nil
}

const clfTime = "02/Jan/2006:15:04:05 -0700"

// timeLayouts all take a fraction after the seconds. Those without a zone are local.
var timeLayouts = func() []string {
	layouts := []string{clfTime, time.RFC3339}
	for _, clock := range []string{"02/Jan/2006:15:04:05", "2006-01-02T15:04:05", "2006-01-02 15:04:05", "2006/01/02 15:04:05", "02/Jan/2006 15:04:05"} {
		for _, zone := range []string{"", "Z0700", "Z07:00", "Z07", " Z0700", " Z07:00", " MST", " -0700 MST"} {
			layouts = append(layouts, clock+zone)
		}
	}
	return append(layouts, time.RFC1123, time.RFC1123Z)
}()

func parseTime(text string) (time.Time, error) {
	t := parseEpoch(text)
	for i := 0; i < len(timeLayouts) && t.IsZero(); i++ {
		t, _ = time.ParseInLocation(timeLayouts[i], strings.Trim(text, "[]"), time.Local)
	}
	if t.Year() < 1990 || t.Year() > 2100 {
		return time.Time{}, fmt.Errorf("%s is not a time from 1990 to 2100", diag.Quote(text))
	}
	return t.UTC(), nil
}

// parseEpoch reads seconds since 1970, or their thousandths, millionths or billionths.
func parseEpoch(text string) time.Time {
	if strings.Contains(text, ":") {
		return time.Time{}
	}
	seconds, err := strconv.ParseFloat(text, 64)
	if err != nil || !(seconds > 0 && seconds < 1e19) {
		return time.Time{}
	}
	for seconds >= 1e10 {
		seconds /= 1000
	}
	return time.UnixMilli(int64(seconds*1000 + 0.5))
}

func parseStatus(text string) (int, error) {
	status, err := strconv.Atoi(text)
	if err != nil || status < 0 || status > 999 {
		return 0, fmt.Errorf("%s is not an HTTP status", diag.Quote(text))
	}
	return status, nil
}

// targetPath drops the query, and the scheme and host that HAProxy logs for HTTP/2.
func targetPath(target string) string {
	path, _, _ := strings.Cut(target, "?")
	if scheme, rest, absolute := strings.Cut(path, "://"); absolute && (scheme == "http" || scheme == "https") {
		_, rest, _ = strings.Cut(rest, "/")
		return "/" + rest
	}
	return path
}
