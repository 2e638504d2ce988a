package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/internal/entry"
)

func statusCommand(g *globals) *cobra.Command {
	var sources bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "show what the service is doing",
		Long: `Status shows the number of sources in each state, and the counters since the
service started. It fails if the service cannot enforce every state, save its
state, or read a log or list.`,
		Example: `  botguard status --sources
  botguard status --json | jq .stats.current.ban`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			resp, err := g.call(request{Verb: verbStatus, Sources: sources})
			if err != nil {
				return err
			}
			if err = show(cmd, g, resp.Status, printStatus); err == nil && resp.Status.Problem != "" {
				err = errors.New("protection falls short: " + resp.Status.Problem)
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&sources, "sources", false, "also list each source that is throttled, blocked or allowed")
	return cmd
}

// show prints a result as JSON, or as text whose tabs make columns.
func show[T any](cmd *cobra.Command, g *globals, result T, text func(io.Writer, T)) error {
	if g.json {
		return cli.JSON(cmd.OutOrStdout(), result)
	}
	w := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	text(w, result)
	return w.Flush()
}

func printStatus(w io.Writer, s *status) {
	mode := "guarding"
	if s.DryRun {
		mode = "dry run on"
	}
	st, t := s.Stats, s.Stats.Thresholds
	if s.Table == "" {
		fmt.Fprintf(w, "%s what proxies ask about since %s\n", mode, stamp(s.Started))
	} else {
		fmt.Fprintf(w, "%s ports %s since %s\n", mode, join(s.Ports), stamp(s.Started))
		fmt.Fprintf(w, "table\t%s; repairs %d\n", s.Table, s.Repairs)
		fmt.Fprintf(w, "connections\ttrip %d, clear %d, emergency %d\n", t.Trip, t.Clear, t.Emergency)
	}
	if s.AuthListen != "" {
		fmt.Fprintf(w, "requests\ton %s; throttled %d, blocked %d, against robots.txt %d, without a client %d\n", s.AuthListen, st.Throttled, st.Blocked, st.Disallowed, st.Unidentified)
	}
	if b := st.Budget; s.Site.Burst > 0 {
		state := map[bool]string{false: "calm", true: "under pressure"}[b.Pressure]
		fmt.Fprintf(w, "budget\t%s; %s; held back %d, challenges %d, passes %d\n", limitText(s.Site), state, b.Refused, b.Challenges, b.Passes)
	}
	fmt.Fprintf(w, "crawlers\t%d listed\n", s.Crawlers)
	if st.Pressure {
		fmt.Fprintln(w, "pressure\tthe connection table is over 70% full")
	}
	fmt.Fprintf(w, "ticks\t%d; suspects %d\n", st.Ticks, st.Suspects)
	fmt.Fprintf(w, "lookups\tverified %d, failed %d, no name %d, no answer %d, queued %d\n", st.DNS.Verified, st.DNS.Failed, st.DNS.NoPTR, st.DNS.Timeouts, st.DNS.Queued)
	fmt.Fprintf(w, "signals\t%d; skipped %d\n", st.Signals, st.BadSignals)
	for _, line := range service.ActivityLines(s.Logs) {
		fmt.Fprintf(w, "log\t%s\n", line)
	}
	fmt.Fprintln(w, "\nSTATE\tNOW\tENTERED")
	for state := botguard.Pending; state <= botguard.Emergency; state++ {
		fmt.Fprintf(w, "%s\t%d\t%d\n", state, countOf(st.Current, state), countOf(st.Entered, state))
	}
	if len(s.Sources) > 0 {
		fmt.Fprintln(w, "\nSOURCE\tSTATE\tUNTIL\tREASON")
	}
	for _, r := range s.Sources {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", entry.Format(r.Source), stateText(r.State, r.Crawler), stamp(r.Expires), join(r.Reasons[max(len(r.Reasons)-1, 0):]))
	}
}

func countOf(c botguard.StateCounts, state botguard.State) uint64 {
	return [...]uint64{
		botguard.Unknown: c.Unknown, botguard.Pending: c.Pending, botguard.Allow: c.Allow,
		botguard.Grey: c.Grey, botguard.Ban: c.Ban, botguard.Emergency: c.Emergency,
	}[state]
}

func limitText(l botguard.Limit) string { return fmt.Sprintf("%s, burst %d", l.Rate, l.Burst) }

func stamp(t time.Time) string { return t.Local().Format(time.DateTime) }

func stateText(state botguard.State, crawler string) string {
	if crawler == "" {
		return state.String()
	}
	return fmt.Sprintf("%s (%s)", state, crawler)
}

func join[T any](items []T) string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = fmt.Sprint(item)
	}
	return strings.Join(words, ", ")
}
