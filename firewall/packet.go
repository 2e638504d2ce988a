package firewall

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"go4.org/netipx"
)

// An answer says whether a packet meets a condition. Of several, min gives that of all.
type answer uint8

const (
	no answer = iota
	maybe
	yes
)

func answerOf(met bool) answer {
	if met {
		return yes
	}
	return no
}

// A packet is the first of a connection, with its destination as it is at some point on its way.
type packet struct {
	Connection
	family     Family
	translated bool
	toZone     string // where a port forward has sent it, if that is known
	// These depend on the chain that it is in.
	leaving   bool // it has an interface to leave by
	untracked bool
}

func newPacket(c Connection) packet {
	c.From, c.To = c.From.Unmap().WithZone(""), c.To.Unmap().WithZone("")
	family := familyOf(c.From)
	if c.Protocol = cmp.Or(c.Protocol, TCP).in(family); c.From.IsLoopback() {
		c.Interface = cmp.Or(c.Interface, "lo")
	}
	return packet{Connection: c, family: family}
}

// meets reports whether the packet meets a step's conditions, other than FromSet.
// It takes the source to keep within every limit.
func (p *packet) meets(s *step, sets AddressSets) answer {
	if !s.appliesTo(p.family) || !s.Source.contains(p.From, sets) || !p.hasTransport(s) ||
		s.State != 0 && s.State&StateNew == 0 || s.Over != (Rate{}) || s.OverConnections != 0 || s.translated && !p.translated {
		return no
	}
	a := min(p.fromPorts(s.SourcePorts), on(p.Interface, s.in), p.isFor(s.target))
	if s.ToZone != "" && p.toZone != "" {
		a = min(a, answerOf(s.ToZone == p.toZone))
	} else {
		a = min(a, on(p.ToInterface, s.out))
	}
	if p.To.IsValid() {
		a = min(a, answerOf(s.Destination.contains(p.To, sets)))
	}
	if s.RawMatch != "" || s.Action == 0 || !p.To.IsValid() && !s.Destination.isAny() {
		a = min(a, maybe)
	}
	return a
}

func (p *packet) hasTransport(s *step) bool {
	if s.Protocol == 0 {
		return !s.namesPorts() || (p.Protocol == TCP || p.Protocol == UDP) && s.Ports.Contains(p.Port)
	}
	return s.Protocol.in(p.family) == p.Protocol && s.Ports.Contains(p.Port) && (s.ICMPTypes == nil || slices.Contains(s.ICMPTypes, p.echoRequest()))
}

func (p *packet) echoRequest() uint8 {
	if p.family == IPv6 {
		return 128
	}
	return 8
}

func (p *packet) fromPorts(ports Ports) answer {
	unprivileged := PortRange(1024, 65535)
	switch {
	case p.SourcePort != 0:
		return answerOf(ports.Contains(p.SourcePort))
	case ports.covers(unprivileged):
		return yes
	case PortRange(0, 1023).covers(ports):
		return no
	}
	return maybe
}

// on reports whether an interface, which may be unknown, is among some. Nil means any.
func on(name string, patterns []string) answer {
	if name == "" && patterns != nil {
		return maybe
	}
	return answerOf(patterns == nil || anyInterfaceMatches(patterns, name))
}

func (p *packet) isFor(t target) answer {
	switch {
	case t == anywhere:
		return yes
	case t == thisHost || p.ForOtherHost:
		return answerOf(!p.ForOtherHost)
	case p.Interface == "" || p.ToInterface == "":
		return maybe
	}
	return answerOf(p.Interface != p.ToInterface)
}

// meetsText reports whether the packet meets the conditions at the start of a rule's
// words, and whether there are any. What it cannot read may or may not be met.
func (p *packet) meetsText(words []string) (a answer, conditional bool) {
	for a = yes; len(words) > 0 && a != no; {
		if n := sideEffect(words); n > 0 {
			words = words[min(n, len(words)):]
			continue
		}
		key, rest := cutKey(words)
		if key == "" {
			break
		}
		negated := rest[0] == "!="
		if negated || rest[0] == "==" {
			rest = rest[1:]
		}
		if len(rest) == 0 || len(rest) > 1 && strings.ContainsAny(rest[1][:1], "./&|-") || slices.Contains([]string{".", "set", "map", "vmap"}, rest[0]) {
			return min(a, maybe), true // the expression goes on
		}
		carried, term := p.term(key, items(rest[0]))
		if negated {
			term = yes - term
		}
		a, conditional, words = min(a, carried, term), true, rest[1:]
	}
	if len(words) > 0 && effectAt(words, 0) == "" {
		return min(a, maybe), true
	}
	return a, conditional
}

// sideEffect returns the length of a first statement that only counts or logs.
func sideEffect(words []string) int {
	switch words[0] {
	case "counter", "log":
		return 1
	case "packets", "bytes", "name", "prefix", "level", "group", "comment":
		return 2
	}
	return 0
}

// termKeys are what [packet.term] knows, as nft spells them after any "meta".
var termKeys = []string{
	"iif", "iifname", "oif", "oifname", "l4proto", "nfproto", "ip protocol", "ip6 nexthdr", "ip saddr", "ip daddr", "ip6 saddr", "ip6 daddr",
	"tcp sport", "tcp dport", "udp sport", "udp dport", "th sport", "th dport", "icmp type", "icmpv6 type",
	"ct state", "ct direction", "ct status", "fib daddr type", "fib saddr type", "fib saddr . iif oif",
}

// cutKey returns the key that the words start with, if a value follows it.
func cutKey(words []string) (key string, rest []string) {
	if words[0] == "meta" {
		words = words[1:]
	}
	for n := 1; n < len(words) && n <= 5; n++ {
		if key := strings.Join(words[:n], " "); slices.Contains(termKeys, key) {
			return key, words[n:]
		}
	}
	return "", nil
}

// items returns the members of a value, which may be a set or a list.
func items(value string) []string {
	return strings.FieldsFunc(value, func(r rune) bool { return strings.ContainsRune("{}, \n", r) })
}

// term reports whether the packet has what a key names, and whether that is among the items.
func (p *packet) term(key string, items []string) (carried, among answer) {
	header, _, _ := strings.Cut(key, " ")
	protocol, isProtocol := protocolNames[header]
	if isProtocol && protocol != p.Protocol || (header == "ip" || header == "ip6") && header != p.family.String() {
		return no, no
	}
	for _, item := range items {
		if slices.Contains([]string{"-", ".", ":"}, item) || item[0] == '@' || item[0] == '$' {
			return yes, maybe
		}
		among = max(among, p.has(key, strings.Trim(item, `"`)))
	}
	return yes, among
}

var protocolNames = map[string]Protocol{
	"icmp": ICMP, "igmp": 2, "tcp": TCP, "udp": UDP, "gre": GRE, "esp": ESP, "ah": AH, "icmpv6": icmpv6, "ipv6-icmp": icmpv6, "sctp": SCTP,
}

// has reports whether the packet's value for a key is the item.
func (p *packet) has(key, item string) answer {
	ports, portsErr := ParsePorts(item) // also any other number
	switch _, field, _ := strings.Cut(key, " "); {
	case (key == "oif" || key == "oifname") && !p.leaving:
		return no
	case (key == "iif" || key == "oif") && portsErr == nil, strings.HasPrefix(key, "ct ") && p.untracked:
		return maybe
	case (key == "iif" || key == "iifname") && item == "lo":
		return answerOf(p.Interface == "lo")
	case key == "iif" || key == "iifname":
		return on(p.Interface, []string{item})
	case key == "oif" || key == "oifname":
		return on(p.ToInterface, []string{item})
	case key == "nfproto":
		return answerOf(item == nameOf(p.family, "", "ipv4", "ipv6"))
	case key == "l4proto" || field == "protocol" || field == "nexthdr":
		if protocol, known := protocolNames[item]; known || portsErr == nil {
			return answerOf(protocol == p.Protocol || !known && ports.Contains(uint16(p.Protocol)))
		}
	case field == "saddr":
		return hasAddress(item, p.From)
	case field == "daddr":
		return hasAddress(item, p.To)
	case field == "sport" && portsErr == nil && p.Protocol.hasPorts():
		return p.fromPorts(ports)
	case field == "dport" && portsErr == nil && p.Protocol.hasPorts():
		return answerOf(ports.Contains(p.Port))
	case field == "type":
		return answerOf(item == "echo-request" || portsErr == nil && ports.Contains(uint16(p.echoRequest())))
	}
	return p.hasState(key + " " + item)
}

func (p *packet) hasState(term string) answer {
	switch term {
	case "ct state new", "ct direction original":
		return yes
	case "ct state established", "ct state related", "ct state invalid", "ct state untracked", "ct direction reply":
		return no
	case "ct status dnat":
		return answerOf(p.translated)
	case "fib daddr type local":
		return p.isFor(thisHost)
	case "fib saddr type local":
		return answerOf(p.Interface == "lo")
	case "fib saddr . iif oif missing":
		return answerOf(p.ReturnInterface != "" && p.ReturnInterface != p.Interface)
	}
	return maybe
}

func hasAddress(item string, addr netip.Addr) answer {
	r, err := netipx.ParseIPRange(item)
	if p, prefixErr := netip.ParsePrefix(item); prefixErr == nil {
		r, err = netipx.RangeOfPrefix(p), nil
	} else if one, addrErr := netip.ParseAddr(item); addrErr == nil {
		r, err = netipx.IPRangeFrom(one, one), nil
	}
	if err != nil || !addr.IsValid() {
		return maybe
	}
	return answerOf(r.Contains(addr))
}

// effects are the words with which a rule decides a packet's fate or changes its way.
var effects = []string{
	"accept", "drop", "reject", "return", "jump", "goto", "masquerade",
	"dnat", "snat", "redirect", "tproxy", "vmap", "queue", "fwd", "synproxy", "notrack", "target",
}

// effectAt returns the i'th word if it is one of the effects, or sets an address or a port.
func effectAt(words []string, i int) string {
	before := strings.Join(words[max(i-2, 0):i], " ")
	switch {
	case strings.HasSuffix(before, "status") || before == "status !=":
	case slices.Contains(effects, words[i]), words[i] == "set" && (strings.HasSuffix(before, "addr") || strings.HasSuffix(before, "port")):
		return words[i]
	}
	return ""
}

// effectOf returns a rule's first effect, or "".
func effectOf(words []string) string {
	for i := range words {
		if effect := effectAt(words, i); effect != "" {
			return effect
		}
	}
	return ""
}
