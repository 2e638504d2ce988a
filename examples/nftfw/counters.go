//go:build linux

package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/textfile"
)

// maxRulesetJSON leaves room for a listing with all the elements of big sets.
const maxRulesetJSON = 512 << 20

// counters are the packets of one family, as nftfwan -r prints them.
type counters struct {
	Arrived    uint64 `json:"arrived"`
	Whitelist  uint64 `json:"whitelist"`
	Blacknets  uint64 `json:"blacknets"`
	Blacklist  uint64 `json:"blacklist"`
	ToFirewall uint64 `json:"to_firewall"`
	Accepted   uint64 `json:"accepted"`
	Dropped    uint64 `json:"dropped"`
	// Services breaks down Accepted by ports, or else by protocol.
	Services map[string]uint64 `json:"services"`
}

// An nftRule is what we need of a rule in the output of "nft -j".
type nftRule struct {
	Family, Table, Chain string
	Expr                 []nftStatement
}

type nftStatement map[string]json.RawMessage

// readCounters returns the counters of the families "ip" and "ip6".
func readCounters(r io.Reader) (map[string]*counters, error) {
	var listing struct{ Nftables []struct{ Rule *nftRule } }
	limited := &io.LimitedReader{R: textfile.Decode(r), N: maxRulesetJSON}
	if err := json.NewDecoder(limited).Decode(&listing); limited.N == 0 {
		return nil, errors.New(`it is larger than 512 MiB; save it with "nft -j -t list ruleset"`)
	} else if err != nil {
		return nil, fmt.Errorf(`it is not the output of "nft -j list ruleset": %w`, err)
	}
	var rules []nftRule
	for _, item := range listing.Nftables {
		if item.Rule != nil {
			rules = append(rules, *item.Rule)
		}
	}
	families := make(map[string]*counters)
	for _, rule := range rules {
		if rule.verdict() == "incoming" && families[rule.Family] == nil {
			families[rule.Family] = countTable(rules, rule)
		}
	}
	if families["ip"] == nil && families["ip6"] == nil {
		return nil, errors.New(`it has no chain "incoming" in use; load the firewall first`)
	}
	return families, nil
}

// countTable reads the table of the rule that jumps to incoming. What a list
// took is counted by its own rules: a template may send it open connections
// too, so the difference between two jumps would say too much.
func countTable(rules []nftRule, jump nftRule) *counters {
	c := &counters{ToFirewall: jump.packets(), Services: make(map[string]uint64)}
	lists := map[string]*uint64{"whitelist": &c.Whitelist, "blacknets": &c.Blacknets, "blacklist": &c.Blacklist}
	for _, rule := range rules {
		verdict := rule.verdict()
		switch list := lists[rule.Chain]; {
		case rule.Family != jump.Family || rule.Table != jump.Table || verdict == "":
		case list != nil:
			*list += rule.packets()
		case (rule.Chain == "incoming" || strings.HasPrefix(rule.Chain, "incoming_part_")) && verdict == "accept":
			c.Accepted += rule.packets()
			c.Services[rule.service()] += rule.packets()
		}
	}
	// Loading only a list restarts its counters, so the sum is the better total.
	c.ToFirewall = max(c.ToFirewall, c.Accepted)
	c.Dropped = c.ToFirewall - c.Accepted
	c.Arrived = c.Whitelist + c.Blacknets + c.Blacklist + c.ToFirewall
	return c
}

// field decodes a statement's value. One of another shape, such as a named
// counter, reads as zero.
func field[T any](s nftStatement, name string) (value T) {
	_ = json.Unmarshal(s[name], &value)
	return value
}

func (r nftRule) packets() (n uint64) {
	for _, s := range r.Expr {
		n = max(n, field[struct{ Packets uint64 }](s, "counter").Packets)
	}
	return n
}

// verdict returns "accept", "drop", "reject", the chain jumped to, or "".
func (r nftRule) verdict() string {
	for _, s := range r.Expr {
		for _, name := range []string{"accept", "drop", "reject", "jump", "goto"} {
			if _, ok := s[name]; ok {
				return cmp.Or(field[struct{ Target string }](s, name).Target, name)
			}
		}
	}
	return ""
}

// service returns the rule's ports, such as "80,443", or else its protocol.
func (r nftRule) service() string {
	protocol := "other"
	for _, s := range r.Expr {
		m := field[struct {
			Left struct {
				Payload struct{ Protocol, Field string }
				Meta    struct{ Key string }
			}
			Right json.RawMessage
		}](s, "match")
		switch payload := m.Left.Payload; {
		case payload.Field == "dport":
			return valueText(m.Right)
		case slices.Contains([]string{"icmp", "icmpv6"}, payload.Protocol):
			protocol = payload.Protocol
		case m.Left.Meta.Key == "l4proto", payload.Field == "protocol", payload.Field == "nexthdr":
			protocol = strings.Replace(valueText(m.Right), "ipv6-icmp", "icmpv6", 1)
		}
	}
	return protocol
}

// valueText writes a number, a name, a range or a set of these.
func valueText(raw json.RawMessage) string {
	var v struct{ Set, Range []json.RawMessage }
	if json.Unmarshal(raw, &v) != nil {
		return strings.Trim(string(raw), `"`)
	}
	items, between := v.Set, ","
	if v.Range != nil {
		items, between = v.Range, "-"
	}
	var texts []string
	for _, item := range items {
		texts = append(texts, valueText(item))
	}
	return strings.Join(texts, between)
}
