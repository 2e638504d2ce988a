package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/internal/entry"
	"github.com/nftward/nftward/internal/services"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/admin/host"
)

func parsePrefix(text string) (netip.Prefix, error) {
	p, err := admin.ParsePrefix(text)
	if err != nil {
		return p, cli.Usagef("%s", strings.TrimPrefix(err.Error(), admin.ErrInvalid.Error()+": "))
	}
	return p, nil
}

func (g *globals) whyCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "why ADDRESS [PORT]",
		Short: "explain why an address is blocked, or is not",
		Long: `Name every ban, list and rule of the services that touches an address, with the evidence,
and say whether the kernel agrees. For a network, name the lists and the first bans that
overlap it. Other firewalls are not looked at.`,
		Example: "  nftward why 198.51.100.7\n  nftward why 2001:db8::7 https",
		Args:    cobra.RangeArgs(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			prefix, err := parsePrefix(args[0])
			if err != nil {
				return err
			}
			var port uint16
			if len(args) > 1 {
				table, _ := services.Load("")
				var ok bool
				if port, ok = cmp.Or(table, services.Builtin()).TCPPort(args[1]); !ok {
					return cli.Usagef("%q is no port; give a number from 1 to 65535, or a name such as https", args[1])
				}
			}
			h, err := g.withNetworks(cmd, g.options())
			if err != nil {
				return err
			}
			e := h.Why(cmd.Context(), prefix, port)
			return errors.Join(show(g, cmd, e, func(p *printer) { p.explanation(&e) }), failed(e.Failures))
		},
	}
}

func (p *printer) explanation(e *host.Explanation) {
	if len(e.Answers) == 0 {
		return
	}
	p.line("%s%s %s.", entry.Format(e.Prefix), placeText(e.Network), verdict(e))
	var silent []string
	for _, a := range e.Answers {
		if len(a.Reasons)+len(a.KernelNotes) == 0 {
			silent = append(silent, a.Service)
			continue
		}
		p.row()
		p.line("%s:", a.Service)
		for _, r := range a.Reasons {
			p.reason(&r, e.Port)
		}
		p.kernel(&a)
	}
	if len(silent) > 0 {
		p.row()
		p.line("Nothing in %s.", strings.Join(silent, ", "))
	}
}

func verdict(e *host.Explanation) string {
	var blocking []string
	enforced := false
	for _, a := range e.Answers {
		if a.Blocks() {
			blocking, enforced = append(blocking, a.Service), enforced || a.Kernel != admin.KernelDiffers
		}
	}
	var where string
	if e.Port != 0 {
		where = fmt.Sprint(" on port ", e.Port)
	}
	switch {
	case e.Blocked && !enforced:
		return "should be blocked" + where + " by " + strings.Join(blocking, ", ") + ", but the kernel differs"
	case e.Blocked && !e.Prefix.IsSingleIP():
		return "has addresses that are blocked" + where + " by " + strings.Join(blocking, ", ")
	case e.Blocked:
		return "is blocked" + where + " by " + strings.Join(blocking, ", ")
	case e.IsFree():
		return "is not blocked" + where
	case len(e.Failures) > 0:
		return "is not blocked" + where + " by the services that answered"
	}
	return "should not be blocked" + where + ", but the kernel differs"
}

func (p *printer) reason(r *admin.Reason, port uint16) {
	text := r.Text
	if b := r.Ban; b != nil {
		text = fmt.Sprintf("%s is banned on %s, %s", b.Source(), portsText(b), untilText(b.Until))
		for _, part := range [][2]string{{"rule", b.Rule}, {"count", strings.TrimPrefix(fmt.Sprint(b.Count), "0")}, {"node", b.Node}, {"note:", b.Note}} {
			if part[1] != "" {
				text += ", " + part[0] + " " + part[1]
			}
		}
		switch {
		case !b.Covers(port):
			text += fmt.Sprintf("; that leaves port %d open", port)
		case !r.Blocks:
			text += "; that has no effect"
		case b.External:
			text += "; an action or a proxy carries that out"
		}
	}
	p.line("  %s", text)
	for _, line := range r.Evidence {
		p.line("    > %s", line)
	}
	if r.Remedy != "" {
		p.line("    To end it: %s", r.Remedy)
	}
}

func portsText(b *admin.Ban) string {
	if len(b.Blocks) == 0 {
		return "all ports"
	}
	return b.Ports()
}

func (p *printer) kernel(a *admin.Answer) {
	switch a.Kernel {
	case admin.KernelAgrees:
		p.line("  The kernel agrees.")
	case admin.KernelDiffers:
		p.line("  The kernel differs:")
	}
	for _, note := range a.KernelNotes {
		p.line("    %s", note)
	}
}
