package ruledir

import (
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/textfile"
)

// ruleOptions are the "key = value" lines of a rule file.
type ruleOptions struct {
	lines map[string]int // of each key that was read

	protocol  firewall.Protocol
	iface     string
	rate      firewall.Rate
	forwardTo netip.Addr // invalid for the host itself
	toPort    uint16

	lists, databases []namedFile
	countries        []asn.Country
}

// A namedFile is one that a line of a rule file names.
type namedFile struct {
	path string
	line int
}

// set takes a line of the rule file at path. Its error is a Problem without a place.
func (o *ruleOptions) set(key, value, path string, line int, ports *portParser) (err error) {
	key, value = strings.ToLower(textfile.Trim(key)), strings.Trim(textfile.Trim(value), `"'`)
	if o.lines[key] != 0 && !slices.Contains([]string{"list", "database", "countries"}, key) {
		return Problem{Cause: key + " is set twice", Remedy: "use a file for each"}
	}
	switch key {
	case "protocol":
		o.protocol, err = parseProtocol(value)
	case "interface":
		o.iface, err = value, checkInterface(value)
	case "rate":
		o.rate, err = parseRate(value)
	case "forward":
		o.forwardTo, o.toPort, err = parseForward(value, ports)
	case "list":
		o.lists, err = appendLocal(o.lists, value, path, line)
	case "database":
		o.databases, err = appendLocal(o.databases, value, path, line)
	case "countries":
		err = o.addCountries(value)
	default:
		err = Problem{Cause: diag.Quote(key) + " is not an option", Remedy: "use protocol, interface, rate, forward, list, database or countries"}
	}
	if err != nil {
		return err
	}
	if o.lines == nil {
		o.lines = map[string]int{}
	}
	o.lines[key] = line
	return nil
}

func parseProtocol(text string) (firewall.Protocol, error) {
	named := map[string]firewall.Protocol{"tcp": firewall.TCP, "udp": firewall.UDP, "gre": firewall.GRE, "esp": firewall.ESP, "ah": firewall.AH, "sctp": firewall.SCTP}
	if number, err := strconv.ParseUint(text, 10, 8); err == nil && number > 0 {
		return firewall.Protocol(number), nil
	} else if protocol, ok := named[strings.ToLower(text)]; ok {
		return protocol, nil
	}
	return 0, Problem{Cause: diag.Quote(text) + " is not one protocol", Remedy: "use tcp, udp, gre, esp, ah, sctp or a number; without the line, a port is both TCP and UDP"}
}

// checkInterface has the renderer vet the name.
func checkInterface(name string) error {
	if name == "" {
		return Problem{Cause: "no interface is named", Remedy: "name one, or remove the line"}
	}
	_, err := (&firewall.Ruleset{Incoming: []firewall.Rule{{Interface: name, Action: firewall.Drop}}}).Render(firewall.Incoming)
	return err
}

var rateText = regexp.MustCompile(`^([1-9]\d{0,8}) ?/ ?(second|minute|hour|day)(?:,? burst ([1-9]\d{0,8}))?$`)

func parseRate(text string) (firewall.Rate, error) {
	m := rateText.FindStringSubmatch(strings.ToLower(strings.Join(textfile.Fields(text), " ")))
	if m == nil {
		return firewall.Rate{}, Problem{Cause: diag.Quote(text) + " is not a rate", Remedy: "write it like 10/minute or 10/minute burst 20, with second, minute, hour or day"}
	}
	count, _ := strconv.Atoi(m[1]) // nine digits fit
	burst, err := strconv.Atoi(m[3])
	if err != nil {
		burst = count
	}
	per := map[string]time.Duration{"second": time.Second, "minute": time.Minute, "hour": time.Hour, "day": 24 * time.Hour}[m[2]]
	return firewall.Rate{Count: uint32(count), Per: per, Burst: uint32(burst)}, nil
}

// parseForward reads ADDRESS, ADDRESS:PORT or :PORT.
func parseForward(text string, names *portParser) (to netip.Addr, port uint16, err error) {
	bad := Problem{
		Cause:  diag.Quote(text) + " is nowhere to forward to",
		Remedy: "write an IPv4 address such as 192.168.1.10 or 192.168.1.10:443, or :8080 for a port of this host; IPv6 is not translated",
	}
	host, portText, hasPort := strings.Cut(text, ":")
	if host != "" || !hasPort {
		if to, err = netip.ParseAddr(host); err != nil || to.IsLoopback() {
			return to, 0, bad
		}
	}
	if !hasPort {
		return to, 0, nil
	}
	ports, err := names.parse(portText)
	for port = range ports.Ranges() {
		break
	}
	if err != nil || port == 0 || ports != firewall.Port(port) {
		return to, 0, bad
	}
	return to, port, nil
}

const downloadRemedy = "a download never lets anyone in: name a file that you keep yourself"

func appendLocal(files []namedFile, name, from string, line int) ([]namedFile, error) {
	if _, isFeed := cutSuffixFold(name, ".feed"); isFeed || name == "" || strings.Contains(name, "://") {
		return files, Problem{Cause: diag.Quote(name) + " is not a local file", Remedy: downloadRemedy}
	}
	if !filepath.IsAbs(name) {
		name = filepath.Join(filepath.Dir(from), name)
	}
	return append(files, namedFile{name, line}), nil
}

func (o *ruleOptions) addCountries(text string) error {
	codes := textfile.Fields(strings.ReplaceAll(text, ",", " "))
	if len(codes) == 0 {
		return Problem{Cause: "no country is named", Remedy: "name one such as DE, or delete the file"}
	}
	for _, code := range codes {
		country, err := asn.ParseCountry(code)
		if err != nil {
			return err
		}
		o.countries = append(o.countries, country)
	}
	return nil
}

// namesAddresses reports whether the options limit whom the rule is for.
func (o *ruleOptions) namesAddresses() bool {
	return len(o.lists)+len(o.databases)+len(o.countries) > 0
}

// limited returns the rules with the options' rate, and checks that they kept the protocol.
func (o *ruleOptions) limited(rules []firewall.Rule, path string) (out []firewall.Rule, _ error) {
	for _, rule := range rules {
		switch {
		case rule.Raw != "":
			return nil, Problem{File: path, Cause: "this rule cannot obey options", Remedy: "remove them"}
		case o.protocol != 0 && rule.Protocol != o.protocol:
			return nil, Problem{File: path, Line: o.lines["protocol"], Cause: "the rule has another protocol", Remedy: "remove the line"}
		case o.rate != firewall.Rate{} && rule.Action == firewall.Accept:
			over := rule
			over.Over, over.Action, over.Log = o.rate, firewall.Drop, ""
			out = append(out, over)
		}
		out = append(out, rule)
	}
	if o.rate != (firewall.Rate{}) && len(out) == len(rules) {
		return nil, Problem{File: path, Line: o.lines["rate"], Cause: "the rule accepts nothing, so there is nothing to limit", Remedy: "remove the line"}
	}
	return out, nil
}

// addForward adds the port forward or the redirect that a file asks for.
func (r *reader) addForward(o *ruleOptions, match firewall.Rule) {
	var source firewall.Addresses
	if match.From != nil {
		source = firewall.InPrefixes(match.From...)
	}
	rs := &r.result.Ruleset
	if o.forwardTo.IsValid() {
		rs.PortForwards = append(rs.PortForwards, firewall.PortForward{
			Interface: match.Interface, Source: source, Protocol: match.Protocol, Ports: match.Ports,
			To: o.forwardTo, ToPort: o.toPort, DropOver: o.rate, Counter: match.Counter, Origin: match.Origin,
		})
		return
	}
	rs.Redirects = append(rs.Redirects, firewall.Redirect{
		Interface: match.Interface, Source: source, Protocol: match.Protocol, Ports: match.Ports,
		ToPort: o.toPort, DropOver: o.rate, Counter: match.Counter, Origin: match.Origin,
	})
}
