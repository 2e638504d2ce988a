package host

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"strings"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/ipdb/admin"
)

// A Query chooses a page of all the services' bans.
type Query struct {
	admin.Query
	Service string // if set, only those of the service of this name
}

// Search returns the query for what a person has typed: an address or a prefix, the start of one such
// as "198.51.100." or "2001:db8:", a service's name, or else part of a rule.
func Search(text string) (q Query) {
	text = strings.ToLower(strings.TrimSpace(text))
	if slices.Contains(units, text) {
		q.Service = text
	} else if q.Within = prefixOf(text); !q.Within.IsValid() {
		q.Rule = text
	}
	return q
}

func prefixOf(text string) netip.Prefix {
	if p, err := netip.ParsePrefix(text); err == nil {
		return p.Masked()
	} else if addr, err := netip.ParseAddr(text); err == nil && !strings.HasSuffix(text, ":") {
		addr = addr.Unmap().WithZone("")
		return netip.PrefixFrom(addr, addr.BitLen())
	}
	is6 := strings.Contains(text, ":")
	text, bits := strings.TrimRight(text, ".:*"), 0
	if n := strings.Count(text, ":") + 1; is6 && text != "" {
		text, bits = text+"::", 16*n
	} else if n = strings.Count(text, ".") + 1; n < 4 {
		text, bits = text+strings.Repeat(".0", 4-n), 8*n
	}
	addr, _ := netip.ParseAddr(text)
	if bits == 0 {
		return netip.Prefix{}
	}
	return netip.PrefixFrom(addr, bits)
}

// A Ban is a service's ban, and where its address is.
type Ban struct {
	Service string `json:"service"`
	admin.Ban
	Network asn.Info `json:"network,omitzero"`
}

// A BanPage is as an [admin.BanPage].
type BanPage struct {
	Bans     []Ban        `json:"bans"`
	Total    int          `json:"total"`
	Next     netip.Prefix `json:"next,omitzero"`
	Failures []Finding    `json:"failures"`
}

// Bans returns a page of the bans in force.
func (h *Host) Bans(ctx context.Context, q Query) BanPage {
	q.Limit = min(cmp.Or(max(q.Limit, 0), 100), admin.MaxLimit)
	replies, failures := askAll(ctx, h.members(), askTimeout, func(ctx context.Context, m member) (admin.BanPage, error) { return m.Bans(ctx, q.Query) })
	page, more := BanPage{Bans: []Ban{}, Failures: failures}, false
	if q.Service != "" && !slices.ContainsFunc(replies, func(r reply[admin.BanPage]) bool { return r.is(q.Service, r.value.Service) }) {
		page.Failures = append(page.Failures, noSuchService(q.Service))
	}
	for _, r := range replies {
		if q.Service == "" || r.is(q.Service, r.value.Service) {
			page.Total, more = page.Total+r.value.Total, more || r.value.Next.IsValid()
			for _, b := range r.value.Bans {
				page.Bans = append(page.Bans, Ban{Service: r.value.Service, Ban: b})
			}
		}
	}
	slices.SortStableFunc(page.Bans, func(a, b Ban) int { return cmp.Or(a.Prefix.Compare(b.Prefix), cmp.Compare(a.Service, b.Service)) })
	// A service that has more has sent a full page, so the limit cuts at or before the end of that.
	end := min(q.Limit, len(page.Bans))
	for end < len(page.Bans) && page.Bans[end].Prefix == page.Bans[end-1].Prefix {
		end++
	}
	if end > 0 && (more || end < len(page.Bans)) {
		page.Bans, page.Next = page.Bans[:end], page.Bans[end-1].Prefix
	}
	for i := range page.Bans {
		page.Bans[i].Network = h.locate(page.Bans[i].Prefix.Addr())
	}
	return page
}

// is reports whether a person's name for a service means this one, which has given its own.
func (m *member) is(wanted, own string) bool {
	return strings.EqualFold(wanted, own) || wanted == m.name
}
