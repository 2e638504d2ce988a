package firewall

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A chain is where a step's statements go.
type chain struct {
	family Family
	table  string
	name   string
}

func (c chain) String() string { return fmt.Sprintf("%v %s %s", c.family, c.table, c.name) }

// declaration returns the commands that leave the chain there and empty. A base chain has a hook.
func (c chain) declaration(hook string) string {
	if hook != "" {
		hook = " { " + hook + "; }"
	}
	return fmt.Sprintf("add chain %v%s\nflush chain %[1]v\n", c, hook)
}

// statements returns the nft text of a step in chain c. What it declares is named
// after home, the chain of which c may be a part.
func (s *step) statements(c chain, home string) string {
	var text strings.Builder
	own := chain{c.family, c.table, home}
	var limits []string
	if s.Over != (Rate{}) {
		limits = append(limits, "ct state new update @"+s.meter(&text, own, "rate")+" { "+meterKey(c.family)+" limit rate over "+s.Over.value()+" }")
	}
	if s.OverConnections != 0 {
		limits = append(limits, fmt.Sprintf("ct state new add @%s { %s ct count over %d }", s.meter(&text, own, "open"), meterKey(c.family), s.OverConnections))
	}
	rest := slices.Concat(s.matches(c.family), limits, s.effects(&text, own))
	// A set of interfaces cannot hold a wildcard in older versions of nft. No packet matches two of these.
	for _, in := range interfaceMatchesOf("iifname", s.in) {
		for _, out := range interfaceMatchesOf("oifname", s.out) {
			words := slices.Concat([]string{"add rule", c.String(), in, out}, rest)
			text.WriteString(strings.Join(slices.DeleteFunc(words, func(w string) bool { return w == "" }), " ") + "\n")
		}
	}
	return text.String()
}

// interfaceMatchesOf returns a match for the plain names, and one for each wildcard.
// For no names it returns one that is empty.
func interfaceMatchesOf(key string, names []string) (matches []string) {
	if names == nil {
		return []string{""}
	}
	for _, name := range names {
		if isWildcard(name) {
			matches = append(matches, key+` "`+name+`"`)
		}
	}
	if plain := slices.DeleteFunc(slices.Clone(names), isWildcard); len(plain) > 0 {
		matches = append(matches, key+" "+value(quoted(plain)))
	}
	return matches
}

func quoted(names []string) (items []string) {
	for _, name := range names {
		items = append(items, `"`+name+`"`)
	}
	return items
}

func (s *step) matches(f Family) (words []string) {
	// Addresses go first: most packets are in no list, and stop there.
	if s.FromSet != "" {
		words = append(words, f.String(), "saddr", "@"+s.FromSet)
	}
	words = append(words, s.Source.match(f, "saddr"), s.Destination.match(f, "daddr"), s.transport(f))
	if s.User != "" {
		words = append(words, "meta skuid", `"`+s.User+`"`)
	}
	if s.State != 0 {
		words = append(words, "ct state", s.State.value())
	}
	if s.translated {
		words = append(words, "ct status dnat")
	}
	return append(words, nameOf(s.target, "", "fib daddr type local", "fib daddr type local fib daddr . iif type != local"), s.RawMatch)
}

func (s *step) transport(f Family) string {
	protocol := s.Protocol.String()
	if s.ICMPTypes != nil {
		var types []string
		for _, t := range slices.Compact(slices.Sorted(slices.Values(s.ICMPTypes))) {
			types = append(types, strconv.Itoa(int(t)))
		}
		return nameOf(f, "", "icmp", "icmpv6") + " type " + value(types)
	} else if s.Protocol.in(f) == icmpv6 {
		protocol = icmpv6.String() // by number, since the name needs /etc/protocols
	}

	var words []string
	header := "th"
	switch {
	case s.jump != "": // the rules behind it test the protocol
	case s.namesPorts() && (s.Protocol == TCP || s.Protocol == UDP):
		header = protocol
	case s.namesPorts() || protocol != "":
		words = append(words, "meta l4proto", cmp.Or(protocol, "{ tcp, udp }"))
	}
	if !s.SourcePorts.IsAll() {
		words = append(words, header, "sport", value(s.SourcePorts.items()))
	}
	if !s.Ports.IsAll() {
		words = append(words, header, "dport", value(s.Ports.items()))
	}
	return strings.Join(words, " ")
}

// effects returns the end of the rule, and declares what that needs.
func (s *step) effects(declarations *strings.Builder, home chain) (words []string) {
	if s.Counter {
		words = append(words, "counter") // for those who list the chain
	}
	if s.counter != "" {
		words = append(words, `counter name "`+s.counter+`"`)
	}
	log, verdict := `log prefix "`+s.Log+` "`, s.verdict()
	switch {
	case s.Log == "":
		words = append(words, verdict)
	case s.LogRate == Rate{}:
		words = append(words, log, verdict)
	default:
		// In the rule itself, the limit would hold back the verdict too.
		limited := "limit rate " + s.LogRate.value() + " " + log
		sum := sha256.Sum256([]byte(limited + verdict))
		home.name += fmt.Sprintf("_log_%x", sum[:8])
		fmt.Fprintf(declarations, "%sadd rule %v %s\nadd rule %[2]v %[4]s\n", home.declaration(""), home, limited, verdict)
		words = append(words, "jump", home.name)
	}
	if s.Comment != "" {
		words = append(words, `comment "`+s.Comment+`"`)
	}
	return words
}

func (s *step) verdict() string {
	if s.forwards != nil {
		return mapStatement(s.forwards)
	}
	return cmp.Or(s.jump, s.rewrite.statement(), nameOf(s.Action, "", "accept", "jump dropcounter", "jump rejectcounter", "continue"))
}

func (s State) value() string {
	var names []string
	for i, name := range []string{"new", "established", "related", "invalid"} {
		if s&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return strings.Join(names, ",")
}

// meter declares the set that holds a "rate" or the "open" connections for each
// source, and returns its name.
func (s *step) meter(declarations *strings.Builder, home chain, kind string) string {
	name, flags := fmt.Sprintf("%s_%s_%d", home.name, kind, s.number), "dynamic"
	if kind == "rate" {
		flags += fmt.Sprintf(",timeout; timeout %ds", max(s.Over.Per, time.Minute)/time.Second)
	}
	fmt.Fprintf(declarations, "add set %v %s %s { type %s; flags %s; size 65535; }\n", home.family, home.table, name, home.family.addrType(), flags)
	return name
}

func meterKey(f Family) string { return nameOf(f, "", "ip saddr", "ip6 saddr & ffff:ffff:ffff:ffff::") }

func (r Rate) value() string {
	return fmt.Sprintf("%d/%s burst %d packets", r.Count, r.unit(), cmp.Or(r.Burst, 5))
}

func (p Ports) items() []string { return strings.Split(p.String(), ",") }

func prefixItems(prefixes []netip.Prefix, f Family) (items []string) {
	var own []netip.Prefix
	for _, p := range prefixes {
		if p = canonical(p); f.Contains(p.Addr()) {
			own = append(own, p)
		}
	}
	slices.SortFunc(own, comparePrefixes)
	for p := range outermost(own) {
		if p.IsSingleIP() {
			items = append(items, p.Addr().String())
		} else {
			items = append(items, p.String())
		}
	}
	return items
}

// value returns one item as it is, and several as an anonymous set.
func value(items []string) string {
	if len(items) == 1 {
		return items[0]
	}
	return "{ " + strings.Join(items, ", ") + " }"
}
