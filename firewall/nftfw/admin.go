//go:build linux

package nftfw

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftfw/internal/banindex"
	"github.com/nftward/nftward/ipdb/admin"
)

// An adminService is a Run as package admin serves it. It outlasts reloads.
type adminService struct {
	current atomic.Pointer[service] // the last that came up
}

func (a *adminService) firewall() *Firewall { return a.current.Load().f }

// handMade is the rule of a ban whose file a person wrote.
const handMade = "hand-made file"

func ruleOf(b *banindex.Ban) string {
	if b.Name != "" && !isAuto(b.Name) {
		return handMade
	}
	return b.Patterns
}

func isByHand(rule string) bool {
	return rule == handMade || slices.Contains(strings.Split(rule, ","), admin.RuleManual)
}

func adminBan(b *banindex.Ban) *admin.Ban {
	rule := ruleOf(b)
	return &admin.Ban{Prefix: b.Prefix, Rule: rule, Blocks: trafficOf(b.Ports), Count: b.Matches, Until: b.Until, ByHand: isByHand(rule)}
}

func trafficOf(ports firewall.Ports) (traffic []admin.Traffic) {
	if !ports.IsAll() {
		for first, last := range ports.Ranges() {
			traffic = append(traffic, admin.Traffic{First: first, Last: last})
		}
	}
	return traffic
}

func (a *adminService) Bans(ctx context.Context, q admin.Query) (admin.BanPage, error) {
	f := a.firewall()
	if f.dir.Disabled(firewall.Blacklist) {
		return admin.BanPage{}, nil
	}
	page := q.Select(func(yield func(*admin.Ban) bool) {
		var ban admin.Ban
		var last firewall.Ports
		traffic := map[firewall.Ports][]admin.Traffic{}
		for b := range f.stats.index.Overlapping(q.Within) {
			if b.Ports != last {
				if last, ban.Blocks = b.Ports, traffic[b.Ports]; ban.Blocks == nil {
					ban.Blocks = trafficOf(last)
					traffic[last] = ban.Blocks
				}
			}
			// The note carries the file's name until the page is chosen.
			if ban.Prefix, ban.Rule, ban.Count, ban.Note = b.Prefix, ruleOf(b), b.Matches, b.Name; !yield(&ban) {
				return
			}
		}
	})
	// A reader keeps the database from committing, so each query is short.
	for part := range slices.Chunk(page.Bans, 100) {
		files := make([]banindex.Ban, len(part))
		for i, b := range part {
			files[i] = banindex.Ban{Prefix: b.Prefix, Name: b.Note, Patterns: b.Rule, Matches: b.Count}
		}
		f.describeBans(ctx, files)
		for i := range part {
			b, file := &part[i], &files[i]
			b.Rule, b.Count, b.Until, b.Note, b.ByHand = ruleOf(file), file.Matches, f.endOf(file), "", isByHand(ruleOf(file))
		}
	}
	return page, ctx.Err()
}

func (a *adminService) Ban(ctx context.Context, r admin.BanRequest) error {
	f := a.firewall()
	if f.dir.Disabled(firewall.Blacklist) {
		return errors.Join(errDisabled, errors.ErrUnsupported)
	}
	_, err := f.Ban(ctx, Evidence{Ports: new(firewall.Ports), Pattern: admin.RuleManual, For: min(r.For, maxTimedBan)}, r.Prefix)
	return err
}

func (a *adminService) Unban(ctx context.Context, prefix netip.Prefix) (cleared []netip.Prefix, _ error) {
	f := a.firewall()
	var asked []netip.Prefix // none reads every row
	if prefix.IsSingleIP() {
		asked = prefixesAround(prefix)
	}
	rows, err := f.records.Rows(ctx, asked...)
	if err != nil {
		return nil, err
	}
	wanted := map[netip.Prefix]bool{}
	for b := range f.stats.index.Overlapping(prefix) {
		if b.Name == "" || isAuto(b.Name) {
			wanted[b.Prefix] = true
		}
	}
	for _, r := range rows {
		wanted[r.Prefix] = r.Prefix.Overlaps(prefix)
	}
	for p, ok := range wanted {
		if ok && !f.isWiderThan(p, prefix) {
			cleared = append(cleared, p)
		}
	}
	if len(cleared) > 0 {
		_, err = f.Delete(ctx, cleared...)
	}
	return cleared, err
}

// isWiderThan reports whether a ban takes in more than a prefix, and more than a pattern would ban
// for it. Only a person makes such a ban.
func (f *Firewall) isWiderThan(ban, prefix netip.Prefix) bool {
	return ban.Bits() < min(prefix.Bits(), f.mask(prefix.Addr()).Bits())
}

func (a *adminService) Watch(ctx context.Context, notify func(admin.Event)) {
	events := [...]admin.Event{
		banindex.Began:          {Kind: admin.EventBanned},
		banindex.Removed:        {Kind: admin.EventLifted, By: admin.ByCommand},
		banindex.RemovedForPeer: {Kind: admin.EventLifted, By: "another node"},
		banindex.Exempted:       {Kind: admin.EventLifted, By: admin.ByExemption},
		banindex.Expired:        {Kind: admin.EventExpired},
	}
	a.firewall().stats.index.Listeners.Add(ctx, func(b banindex.Ban, change banindex.Change) {
		e := events[change]
		e.Ban, e.Evidence = adminBan(&b), strings.TrimSpace(b.Line)
		notify(e)
	})
}
