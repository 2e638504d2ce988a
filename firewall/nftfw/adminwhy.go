//go:build linux

package nftfw

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftfw/internal/banindex"
	"github.com/nftward/nftward/ipdb/admin"
)

func (a *adminService) Why(ctx context.Context, addr netip.Addr, port uint16) (answer admin.Answer, _ error) {
	f := a.firewall()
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
	if never, _ := f.exempt.neverBan(); never != nil && never.Contains(addr) {
		answer.Reasons = append(answer.Reasons, admin.Exemption())
	}
	f.describeBans(ctx, bans)
	whitelisted := e.Section == firewall.Whitelist.String()
	for i := range bans {
		reason := f.banReason(&bans[i], &e)
		reason.Blocks = reason.Ban.Covers(port) && !whitelisted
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

func (f *Firewall) banReason(b *banindex.Ban, e *Explanation) admin.Reason {
	b.Until = f.endOf(b)
	reason := admin.Reason{Kind: admin.ReasonBan, Ban: adminBan(b)}
	if e.Record != nil && e.Record.Prefix == b.Prefix {
		reason.Evidence = e.Lines
	}
	if !isAuto(b.FileName()) {
		reason.Remedy = "delete " + f.bans.Path(b.Name)
	} else if reason.Ban.ByHand && b.Prefix.Bits() < f.mask(b.Prefix.Addr()).Bits() {
		reason.Remedy = "unban " + b.Prefix.String() + " as a whole"
	}
	return reason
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
			reason.Remedy = "put the address on the never-ban list, or take it off this one"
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
