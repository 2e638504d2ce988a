package main

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"math"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/admin/host"
)

func (g *globals) bansCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bans [SEARCH]",
		Short: "list the bans in force",
		Long: `List the bans in force, in order of address. SEARCH is an address, a network, the start
of an address, a service, or part of a rule's name.`,
		Example: "  nftward bans\n  nftward bans 198.51.100.\n  nftward bans --service nftjail --rule sshd --limit 0",
		Args:    cobra.MaximumNArgs(1),
	}
	service := cmd.Flags().String("service", "", "only the bans of the service with this `NAME`")
	rule := cmd.Flags().String("rule", "", "only those whose rule has this `TEXT`")
	after := cmd.Flags().String("after", "", "go on after this `PREFIX`")
	limit := cmd.Flags().Uint("limit", 100, "list about so many; 0 lists all")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		q := host.Search(append(args, "")[0])
		if q.Service, q.Rule = cmp.Or(*service, q.Service), cmp.Or(*rule, q.Rule); *after != "" {
			if q.After, err = parsePrefix(*after); err != nil {
				return err
			}
		}
		h, err := g.withNetworks(cmd, g.options())
		if err != nil {
			return err
		}
		all, wanted := host.BanPage{Bans: []host.Ban{}}, int(min(cmp.Or(*limit, math.MaxInt32), math.MaxInt32))
		for more := true; more; more = all.Next.IsValid() && len(all.Bans) < wanted {
			q.Limit = wanted - len(all.Bans)
			page := h.Bans(cmd.Context(), q)
			page.Bans, page.Failures = append(all.Bans, page.Bans...), slices.Compact(append(page.Failures, all.Failures...))
			all, q.After = page, page.Next
		}
		return errors.Join(show(g, cmd, all, func(p *printer) { p.bans(&all) }), failed(all.Failures))
	}
	return cmd
}

func (p *printer) bans(page *host.BanPage) {
	if len(page.Bans) == 0 {
		if len(page.Failures) == 0 {
			p.line("No bans.")
		}
		return
	}
	header := []string{"ADDRESS", "SERVICE", "RULE", "PORTS", "COUNT", "UNTIL", "COUNTRY", "NETWORK"}
	if !slices.ContainsFunc(page.Bans, func(b host.Ban) bool { return b.Network.AS != 0 || b.Network.Country != "" }) {
		header = header[:len(header)-2]
	}
	p.row(header...)
	for _, b := range page.Bans {
		until := "for ever"
		if !b.Until.IsZero() {
			until = date(b.Until)
		}
		cells := []string{b.Source(), b.Service, cmp.Or(b.Rule, "-"), b.Ports(), fmt.Sprint(b.Count), until, cmp.Or(string(b.Network.Country), "-"), cmp.Or(networkText(b.Network), "-")}
		p.row(cells[:len(header)]...)
	}
	if page.Next.IsValid() {
		p.line("%d of %d. For more, add --after %v, or --limit 0.", len(page.Bans), page.Total, page.Next)
	}
}

func (g *globals) logCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "log [ADDRESS]",
		Short: "show the bans, lifts and problems that there have been",
		Long: `Show the bans, lifts and problems of the running services, oldest first: those of the
last day, or for an address or network all that are kept. With --json, an event is a line.`,
		Example: "  nftward log --since 12h\n  nftward log -f\n  nftward log 198.51.100.7",
		Args:    cobra.MaximumNArgs(1),
	}
	since := cmd.Flags().String("since", "", "start so long ago, as in 90m, 12h or 7d, or at a `TIME` such as \"2027-01-02 03:04\"")
	follow := cmd.Flags().BoolP("follow", "f", false, "go on with new events; without --since, after the last 10")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		var q admin.HistoryQuery
		if len(args) > 0 {
			q.Within, err = parsePrefix(args[0])
		}
		switch {
		case err != nil:
		case *since != "":
			q.Since, err = parseSince(*since)
		case *follow:
			q.Limit = 10
		case len(args) == 0:
			q.Since = time.Now().Add(-24 * time.Hour)
		}
		if err != nil {
			return err
		}
		h, err := g.withNetworks(cmd, g.options())
		if err != nil {
			return err
		} else if *follow {
			return g.follow(cmd, h, q)
		}
		log := h.History(cmd.Context(), q)
		if len(log.Events)+len(log.Failures) == 0 && !g.json {
			fmt.Fprintln(cmd.ErrOrStderr(), "No events.")
		}
		return errors.Join(g.printEvents(cmd, log.Events), failed(log.Failures))
	}
	return cmd
}

func (g *globals) follow(cmd *cobra.Command, h *host.Host, q admin.HistoryQuery) (err error) {
	ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	h.Follow(ctx, q, func(log host.Log) {
		if len(log.Failures) > 0 && ctx.Err() == nil {
			cli.PrintError(cmd.ErrOrStderr(), "nftward", failed(log.Failures))
		}
		if err = cmp.Or(err, g.printEvents(cmd, log.Events)); err != nil {
			stop()
		}
	})
	return err
}

func (g *globals) printEvents(cmd *cobra.Command, events []host.Event) error {
	out := bufio.NewWriter(cmd.OutOrStdout())
	p := newPrinter(out)
	for _, e := range events {
		if g.json {
			_ = cli.JSONLine(out, e) // the flush has the same error
		} else {
			p.line("%s  %-10s  %v%s", date(e.Time), e.Service, e.Event, placeText(e.Network))
		}
	}
	return errors.Join(p.flush(), out.Flush())
}

func parseSince(text string) (time.Time, error) {
	var ago cli.Duration
	if ago.Set(text) == nil {
		return time.Now().Add(-time.Duration(ago)), nil
	}
	for _, layout := range []string{time.RFC3339, time.DateTime, "2006-01-02 15:04", time.DateOnly} {
		if t, err := time.ParseInLocation(layout, text, time.Local); err == nil {
			return t, nil
		}
	}
	return time.Time{}, cli.Usagef("--since %q: write a duration such as 90m, 12h or 7d, or a time such as \"2027-01-02 03:04\"", text)
}
