//go:build linux

package nftfw

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftfw/internal/banindex"
	"github.com/nftward/nftward/ipdb/admin"
)

func (a *adminService) Why(ctx context.Context, prefix netip.Prefix, port uint16) (answer admin.Answer, _ error) {
	f, addr := a.firewall(), prefix.Addr()
	if never, _ := f.exempt.neverBan(); never != nil && never.Overlaps(prefix) {
		answer.Reasons = append(answer.Reasons, admin.Reason{Kind: admin.ReasonExempt})
	}
	if !prefix.IsSingleIP() {
		reasons, err := a.reasonsWithin(ctx, prefix, port)
		return admin.Answer{Reasons: append(answer.Reasons, reasons...), Kernel: admin.KernelUnchecked}, err
	}
	bans := f.stats.index.Covering(addr)
	names, unwritten := []string{}, false
	for i := range bans {
		_, waits := f.bans.Unwritten(bans[i].FileName())
		names, unwritten = append(names, bans[i].FileName()), unwritten || waits
	}
	// The other tables are left out, since to list them takes long. Ours among them answer for themselves.
	e, err := f.explain(ctx, firewall.Connection{From: addr, Port: port, OtherTables: "\n"}, names)
	if err != nil { // the bans are still worth having
		e.Notes = append(e.Notes, Problem{Cause: kernelNotAsked + err.Error()})
	}
	f.describeBans(ctx, bans)
	overruled := e.Section == firewall.Whitelist.String() || f.dir.Disabled(firewall.Blacklist)
	for i := range bans {
		reason := f.banReason(&bans[i], prefix)
		if reason.Blocks = reason.Ban.Covers(port) && !overruled; e.Record != nil && e.Record.Prefix == bans[i].Prefix {
			reason.Evidence = e.Lines
		}
		answer.Reasons = append(answer.Reasons, reason)
	}
	if r := e.Record; r != nil && !slices.ContainsFunc(bans, func(b banindex.Ban) bool { return b.Prefix == r.Prefix }) {
		text := fmt.Sprintf("its count is %d of the %d that ban, rule %s", r.Matches, f.config.BlockAfter, strings.Join(r.Patterns, ","))
		answer.Reasons = append(answer.Reasons, admin.Reason{Kind: admin.ReasonCount, Text: text, Evidence: e.Lines})
	}
	answer.Reasons = append(answer.Reasons, ruleReasons(&e, port)...)
	answer.Kernel, answer.KernelNotes = agreement(&e, unwritten)
	return answer, ctx.Err()
}

// reasonsWithin gives the lists, and the first bans, that overlap a network.
func (a *adminService) reasonsWithin(ctx context.Context, prefix netip.Prefix, port uint16) (reasons []admin.Reason, _ error) {
	f := a.firewall()
	files, err := f.dir.Read(ctx, firewall.Whitelist, firewall.Blacknets)
	if files == nil {
		return nil, err
	}
	for _, e := range files.Ruleset.Whitelist.Entries {
		if e.Prefix.Overlaps(prefix) {
			reasons = append(reasons, admin.Reason{Kind: admin.ReasonList, Text: e.Origin.String() + " lets addresses of it in"})
		}
	}
	for _, path := range slices.Sorted(maps.Keys(files.Nets)) {
		if files.Nets[path].OverlapsPrefix(prefix) {
			if name := strings.TrimSuffix(filepath.Base(path), ".nets"); path == f.feedList(name) {
				path = f.feedFile(name)
			}
			reasons = append(reasons, admin.Reason{Kind: admin.ReasonList, Blocks: true, Text: path + " blocks addresses of it", Remedy: listRemedy})
		}
	}
	page, err := a.Bans(ctx, admin.Query{Within: prefix})
	for _, b := range page.Bans {
		reasons = append(reasons, admin.Reason{Kind: admin.ReasonBan, Blocks: b.Covers(port), Ban: &b, Remedy: f.banRemedy(&b, prefix)})
	}
	return reasons, err
}

const listRemedy = "put the address on the never-ban list, or take it off this one"

func (f *Firewall) banReason(b *banindex.Ban, asked netip.Prefix) admin.Reason {
	b.Until = f.endOf(b)
	reason := admin.Reason{Kind: admin.ReasonBan, Ban: adminBan(b)}
	if reason.Remedy = f.banRemedy(reason.Ban, asked); !isAuto(b.FileName()) {
		reason.Remedy = "delete " + f.bans.Path(b.Name)
	}
	return reason
}

func (f *Firewall) banRemedy(b *admin.Ban, asked netip.Prefix) string {
	if b.Rule == handMade {
		return "delete its file in " + f.sectionDir(firewall.Blacklist)
	} else if f.isWiderThan(b.Prefix, asked) {
		return "unban " + b.Prefix.String() + " as a whole"
	}
	return ""
}

// agreement takes no ban for a fault whose file is yet to be written.
func agreement(e *Explanation, unwritten bool) (admin.Agreement, []string) {
	notes := slices.DeleteFunc(e.Kernel, func(note string) bool { return unwritten && strings.HasSuffix(note, heldWithoutFile) })
	if len(notes) > 0 {
		return admin.KernelDiffers, notes
	}
	if i := slices.IndexFunc(e.Notes, func(p Problem) bool { return strings.HasPrefix(p.Cause, kernelNotAsked) }); i >= 0 {
		return admin.KernelUnchecked, []string{e.Notes[i].Cause}
	}
	return admin.KernelAgrees, nil
}

// ruleReasons gives what decides besides the blacklist. Without a port, a rule that treats
// every address alike does not count as blocking this one.
func ruleReasons(e *Explanation, port uint16) (reasons []admin.Reason) {
	rest := PortDecision{Action: e.Action, Section: e.Section, Origin: e.Origin, Policy: e.Policy, Uncertain: e.Uncertain, Forwarded: e.Forwarded}
	for i, d := range append(e.Ports, rest) {
		if d.Section == firewall.Blacklist.String() {
			continue
		}
		ports := "port " + d.Ports.String()
		switch {
		case port != 0:
			ports = fmt.Sprint("port ", port)
		case len(e.Ports) == 0:
			ports = "every port"
		case i == len(e.Ports):
			ports = "every other port"
		}
		reason := admin.Reason{Kind: admin.ReasonRule, Text: decisionText(&d, ports)}
		if d.Section == firewall.Whitelist.String() || d.Section == firewall.Blacknets.String() {
			reason.Kind = admin.ReasonList
		}
		isForAddress := reason.Kind == admin.ReasonList || d.Section == firewall.Incoming.String() && d.Origin.Line > 0
		reason.Blocks = (d.Action == firewall.Drop || d.Action == firewall.Reject) && (port != 0 || isForAddress)
		if reason.Blocks && reason.Kind == admin.ReasonList {
			reason.Remedy = listRemedy
		} else if reason.Blocks {
			reason.Remedy = "let it in with a file in incoming.d or whitelist.d, and run nftfw load"
		}
		for _, origin := range d.Uncertain {
			reason.Evidence = append(reason.Evidence, "this may decide otherwise: "+origin.String())
		}
		reasons = append(reasons, reason)
	}
	return reasons
}

func decisionText(d *PortDecision, ports string) string {
	verb := map[firewall.Action]string{firewall.Accept: "lets it in on", firewall.Drop: "drops it on", firewall.Reject: "rejects it on"}[d.Action]
	switch {
	case verb == "":
		return "what the rules do on " + ports + " cannot be told; see nftfw explain"
	case d.Forwarded && d.Action == firewall.Accept:
		verb = "forwards it from"
	}
	subject := d.Origin.String()
	if d.Policy || d.Section == "" && d.Action != firewall.Accept {
		return "no rule lets it in on " + strings.Replace(ports, "every", "any", 1)
	}
	return subject + " " + verb + " " + ports
}
