package admin

import (
	"cmp"
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/ipdb"
)

// A Ban is one ban of one service.
type Ban struct {
	Prefix netip.Prefix `json:"prefix"`
	// Rule is what made it: a jail, a pattern, a rule's name, a reason, or [RuleManual].
	Rule   string    `json:"rule,omitempty"`
	Blocks []Traffic `json:"blocks,omitempty"` // none means everything
	Count  int       `json:"count"`            // the offences behind it
	Until  time.Time `json:"until,omitzero"`   // zero means for ever
	Node   string    `json:"node,omitempty"`   // the fleet's node that imposed it; empty for this one
	Note   string    `json:"note,omitempty"`
	ByHand bool      `json:"by_hand,omitempty"`
	// External means that no table of the service holds it: an action or a proxy carries it out.
	External bool `json:"external,omitempty"`

	scope ipdb.Scope // of its record, while an engine's page is chosen
}

// RuleManual is the Rule of a ban that a person made outside any rule.
const RuleManual = "manual"

// Covers reports whether the ban blocks a port of TCP or UDP, or for 0 anything.
func (b *Ban) Covers(port uint16) bool {
	return port == 0 || len(b.Blocks) == 0 || slices.ContainsFunc(b.Blocks, func(t Traffic) bool { return t.Covers(port) })
}

// Traffic is a part of what an address sends. The zero value is all of it.
type Traffic struct {
	Protocol ipdb.Protocol `json:"protocol,omitempty"` // 0 means all; with ports, TCP and UDP
	// First and Last are a range of ports. Zero means all.
	First uint16 `json:"first_port,omitempty"`
	Last  uint16 `json:"last_port,omitempty"`
}

// Covers reports whether the traffic takes in a port of TCP or UDP.
func (t Traffic) Covers(port uint16) bool {
	hasPorts := t.Protocol == 0 || t.Protocol == ipdb.TCP || t.Protocol == ipdb.UDP
	return hasPorts && (t.Last == 0 || t.First <= port && port <= t.Last)
}

// String returns text such as "all", "udp", "22/tcp" or "8000-8100".
func (t Traffic) String() string {
	ports := fmt.Sprint(t.First)
	switch {
	case t == Traffic{}:
		return "all"
	case t.Last == 0:
		return t.Protocol.String()
	case t.Last != t.First:
		ports += fmt.Sprint("-", t.Last)
	}
	if t.Protocol == 0 {
		return ports
	}
	return ports + "/" + t.Protocol.String()
}

// MaxLimit is the most bans or events that one request may ask for.
const MaxLimit = 10_000

const defaultLimit = 100

// A Query chooses a page of bans.
type Query struct {
	Within netip.Prefix // if set, only the bans that overlap it
	Rule   string       // if set, only those whose Rule has this text, in any letter case
	After  netip.Prefix // the Next of the page before
	Limit  int          // default 100
}

// A BanPage is some bans, in order of prefix. It has all those of its last prefix, and so may pass the limit.
type BanPage struct {
	Service string       `json:"service"` // filled in by the server
	Bans    []Ban        `json:"bans"`
	Total   int          `json:"total"`         // on all pages
	Next    netip.Prefix `json:"next,omitzero"` // zero on the last page
}

// Select returns the query's page of bans that come in any order. It copies only those that
// may be on the page, so the sequence may yield the same pointer each time.
func (q Query) Select(bans iter.Seq[*Ban]) BanPage {
	limit := cmp.Or(max(q.Limit, 0), defaultLimit)
	wanted := memo[bool]{find: func(rule string) bool { return strings.Contains(strings.ToLower(rule), strings.ToLower(q.Rule)) }}
	page, room := BanPage{Bans: []Ban{}}, 2*limit
	for b := range bans {
		if q.Within.IsValid() && !q.Within.Overlaps(b.Prefix) || q.Rule != "" && !wanted.of(b.Rule) {
			continue
		}
		page.Total++
		if page.Next.IsValid() && comparePrefixes(b.Prefix, page.Next) > 0 || q.After.IsValid() && comparePrefixes(b.Prefix, q.After) <= 0 {
			continue
		}
		if page.Bans = append(page.Bans, *b); len(page.Bans) >= room {
			page.cut(limit)
			room = 2 * max(limit, len(page.Bans))
		}
	}
	page.cut(limit)
	return page
}

// comparePrefixes is the order of [netip.Prefix.Compare] for prefixes without host bits, at a third of the cost.
func comparePrefixes(a, b netip.Prefix) int {
	if order := a.Addr().Compare(b.Addr()); order != 0 {
		return order
	}
	return a.Bits() - b.Bits()
}

// cut sorts the bans, and drops those past the limit.
func (p *BanPage) cut(limit int) {
	slices.SortFunc(p.Bans, func(a, b Ban) int {
		if order := comparePrefixes(a.Prefix, b.Prefix); order != 0 {
			return order
		}
		return cmp.Or(cmp.Compare(a.Rule, b.Rule), cmp.Compare(a.scope.Port, b.scope.Port), cmp.Compare(a.scope.Protocol, b.scope.Protocol))
	})
	for limit < len(p.Bans) && p.Bans[limit].Prefix == p.Bans[limit-1].Prefix {
		limit++
	}
	if limit < len(p.Bans) {
		p.Bans, p.Next = p.Bans[:limit], p.Bans[limit-1].Prefix
	}
}

// A memo remembers what was found for each rule, since a million bans have few.
type memo[T any] struct {
	find  func(rule string) T
	found map[string]T
	rule  string // the last that was asked about
	value T
}

func (m *memo[T]) of(rule string) T {
	if rule == m.rule && m.found != nil {
		return m.value
	}
	value, known := m.found[rule]
	if !known {
		if m.found == nil || len(m.found) > 4096 {
			m.found = map[string]T{}
		}
		value = m.find(rule)
		m.found[rule] = value
	}
	m.rule, m.value = rule, value
	return value
}
