package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/admin/host"
	"github.com/nftward/nftward/ipdb/notify"
)

func (g *globals) statusCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "status",
		Short:   "show all the services on one screen",
		Long:    "Show each service with its bans and its logs, and what is wrong. It fails only if no\nservice answers: for a check, use doctor.",
		Example: "  nftward status",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status := g.host().Status(cmd.Context())
			if len(status.Services) == 0 {
				return errors.Join(show(g, cmd, status, func(*printer) {}), failed(status.Findings))
			}
			return show(g, cmd, status, func(p *printer) { p.status(&status) })
		},
	}
}

func (p *printer) status(status *host.Status) {
	p.row("SERVICE", "STATE", "UP", "BANS", "NEW", "LIFTED")
	for _, s := range status.Services {
		state := "ok"
		if len(s.Problems) > 0 {
			state = cli.Plural(len(s.Problems), "problem")
		}
		p.row(s.Name, state, cli.Span(time.Since(s.Started)), fmt.Sprint(s.Bans), fmt.Sprint(s.Events[admin.EventBanned]), fmt.Sprint(s.Events[admin.EventLifted]))
	}
	if slices.ContainsFunc(status.Services, func(s admin.Status) bool { return len(s.Logs) > 0 }) {
		p.row()
		p.row("SERVICE", "LINES", "MATCHED", "LAST MATCH", "LOG")
	}
	for _, s := range status.Services {
		for _, name := range slices.Sorted(maps.Keys(s.Logs)) {
			log, last := s.Logs[name], "none"
			if log.Matches > 0 {
				last = cli.Span(time.Since(log.LastMatch)) + " ago"
			}
			p.row(s.Name, fmt.Sprint(log.Lines), fmt.Sprint(log.Matches), last, name)
		}
	}
	if p.row(); len(status.Findings) == 0 {
		p.line("Problems: none")
		return
	}
	p.line(`Problems ("nftward doctor" has the remedies):`)
	for _, f := range status.Findings {
		p.line("  %s", findingText(f))
	}
}

func findingText(f host.Finding) string {
	if f.Service == "" {
		return f.Cause
	}
	return f.Service + ": " + f.Cause
}

var ignorable = []admin.ProblemKind{
	admin.ProblemFault, admin.ProblemLogMissing, admin.ProblemLogStale, admin.ProblemLogBehind, admin.ProblemLogUnreadable,
	admin.ProblemProxyOffenders, admin.ProblemFeedStale, admin.ProblemStillOffending, admin.ProblemRepairs, admin.ProblemFleet,
	admin.ProblemHistory, admin.ProblemNotifications, admin.ProblemSSHUncovered, admin.ProblemNoAnswer,
}

func (g *globals) doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "find what is not protecting this machine",
		Long: `List what is not protecting this machine, each with its remedy, and fail if there is
anything. A service cannot tell you that it has died, so run this from cron or a timer too.`,
		Example: "  nftward doctor\n  nftward doctor --quiet --ignore log-stale",
		Args:    cobra.NoArgs,
	}
	ignored := cmd.Flags().StringSlice("ignore", nil, "leave out the findings of this `KIND`; may be repeated")
	quiet := cmd.Flags().BoolP("quiet", "q", false, "print nothing if nothing is found")
	target := cmd.Flags().String("notify", "", "also send the findings to this `TARGET`: a webhook's URL, or a program (default $NFTWARD_NOTIFY)")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		for _, kind := range *ignored {
			if !slices.Contains(ignorable, admin.ProblemKind(kind)) {
				return cli.Usagef("--ignore %q: the kinds are %v", kind, ignorable)
			}
		}
		var notifier *notify.Notifier
		if *target = cmp.Or(*target, os.Getenv("NFTWARD_NOTIFY")); *target != "" {
			if notifier, err = notify.New(*target, notify.Options{}); err != nil {
				return cli.Usagef("--notify: %v", err)
			}
		}
		status := g.host().Status(cmd.Context())
		found := len(status.Findings)
		findings := slices.DeleteFunc(status.Findings, func(f host.Finding) bool { return slices.Contains(*ignored, string(f.Kind)) })
		if len(findings) == 0 && *quiet {
			return nil
		}
		err = show(g, cmd, map[string][]host.Finding{"findings": findings}, func(p *printer) { p.findings(findings, len(status.Services), found-len(findings)) })
		if len(findings) == 0 {
			return err
		}
		if notifier != nil {
			for _, f := range findings {
				notifier.Notify(admin.Event{Time: time.Now().UTC(), Service: cmp.Or(f.Service, "nftward"), Kind: admin.EventProblem, Problem: &f.Problem})
			}
			if sendErr := notifier.Flush(cmd.Context()); sendErr != nil {
				err = errors.Join(err, fmt.Errorf("the findings did not reach %v: %w", notifier, sendErr))
			}
		}
		return cli.Exit(cli.ExitFailed, err)
	}
	return cmd
}

func (p *printer) findings(findings []host.Finding, services, ignored int) {
	if len(findings) == 0 && ignored > 0 {
		p.line("Nothing found but the %s that you ignore.", cli.Plural(ignored, "problem"))
	} else if len(findings) == 0 {
		p.line("Nothing found, with %s running.", cli.Plural(services, "service"))
	}
	for i, f := range findings {
		if i > 0 {
			p.row()
		}
		p.line("[%s] %s", f.Kind, findingText(f))
		if f.Evidence != "" {
			p.line("  Seen:   %s", f.Evidence)
		}
		p.line("  Remedy: %s", f.Remedy)
	}
}
