package main

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/botguard/fcrdns"
	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/entry"
	"github.com/nftward/nftward/internal/textfile"
)

func checkCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "check ADDR",
		Short: "show how an address is treated, and why",
		Long: `Check shows the state of the source that an address belongs to, with its
verification and history. It changes nothing, and asks DNS nothing.`,
		Example: "  botguard check 203.0.113.9",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return g.ask(cmd, args[0], request{Verb: verbCheck}, printRecord)
		},
	}
}

func banCommand(g *globals) *cobra.Command {
	var ttl, note string
	cmd := &cobra.Command{
		Use:   "ban ADDR",
		Short: "block an address from the guarded ports",
		Long: `Ban blocks an IPv4 address, or the /64 of an IPv6 one. When it succeeds, the
ban is in force and on disk. It refuses an address that is never banned.`,
		Example: "  botguard ban 203.0.113.9 --for 12h --note scraper",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			req := request{Verb: verbBan, Note: fmt.Sprintf("%.200s", note)}
			if cmd.Flags().Changed("for") {
				var ok bool
				if req.TTL, ok = parseDuration(ttl); !ok {
					return cli.Usagef("--for %s: give %s", diag.Quote(ttl), durationHelp)
				}
			}
			return g.ask(cmd, args[0], req, printState)
		},
	}
	cmd.Flags().StringVar(&ttl, "for", "", "ban for this `TIME`, such as 30m or 7d (default "+keyPrefix+"BAN_TTL)")
	cmd.Flags().StringVar(&note, "note", "", "`TEXT` to keep with the reason")
	return cmd
}

func unbanCommand(g *globals) *cobra.Command {
	return &cobra.Command{
		Use:   "unban ADDR",
		Short: "lift a ban, an emergency or a throttle",
		Long: `Unban gives the source of an address a clean record. It can earn a ban again:
to exempt it for good, add it to /etc/nftward/never-ban.nets.`,
		Example: "  botguard unban 203.0.113.9",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			return g.ask(cmd, args[0], request{Verb: verbUnban}, func(w io.Writer, a *answer) {
				if *a.Lifted {
					fmt.Fprintf(w, "%s: released\n", a.Addr)
				} else {
					fmt.Fprintf(w, "%s: neither blocked nor throttled\n", a.Addr)
				}
			})
		},
	}
}

func (g *globals) ask(cmd *cobra.Command, arg string, req request, text func(io.Writer, *answer)) (err error) {
	if req.Addr, err = parseAddr(arg); err != nil {
		return err
	}
	resp, err := g.call(req)
	if err != nil {
		return err
	}
	return errors.Join(show(cmd, g, resp.Answer, text), resp.err())
}

// parseAddr also takes a source as status prints it.
func parseAddr(text string) (netip.Addr, error) {
	text = strings.Trim(textfile.Trim(text), "[]")
	addr, err := netip.ParseAddr(text)
	if p, notPrefix := netip.ParsePrefix(text); notPrefix == nil && (p.IsSingleIP() || p.Bits() == 64) {
		addr, err = p.Addr(), nil
	}
	if err != nil {
		return addr, cli.Usagef("%s is not an IP address or an IPv6 /64", diag.Quote(text))
	}
	return addr.Unmap().WithZone(""), nil
}

func printState(w io.Writer, a *answer) {
	switch {
	case a.Exempt:
		fmt.Fprintf(w, "%s: exempt, never slowed or blocked", a.Addr)
	case a.State == botguard.Unknown:
		fmt.Fprintf(w, "%s: unknown, not slowed", a.Addr)
	default:
		fmt.Fprintf(w, "%s: %s until %s", entry.Format(a.Record.Source), stateText(a.State, a.Record.Crawler), stamp(a.Record.Expires))
	}
	if a.DryRun {
		fmt.Fprint(w, " (dry run)")
	}
	fmt.Fprintln(w)
}

func printRecord(w io.Writer, a *answer) {
	printState(w, a)
	r := a.Record
	if r == nil {
		return
	}
	fmt.Fprintf(w, "seen\t%s to %s\n", stamp(r.FirstSeen), stamp(r.LastSeen))
	fmt.Fprintf(w, "record\thits %d, score %d, rung %d, connections %d\n", r.Hits, r.Score, r.Rung, r.Connections)
	if r.Verification != fcrdns.None {
		fmt.Fprintf(w, "lookup\t%s\n", strings.TrimSpace(fmt.Sprint(stamp(r.VerifiedAt), " ", r.Verification, " ", r.Host)))
	}
	for _, c := range r.History {
		fmt.Fprintf(w, "change\t%s %s to %s: %s\n", stamp(c.Time), c.From, c.To, c.Reason)
	}
}
