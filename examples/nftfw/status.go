//go:build linux

package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/blacknets/feed"
	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/firewall/nftfw"
)

func (a *app) statusCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "status",
		Short:   "Show the state of the firewall and the service",
		Long:    "Show the last load, what waits for the next, the lists, the feeds, the logs that\nare followed with their lines read and matched, and any open problems.",
		Example: "  nftfw status\n  nftfw status --json",
		Args:    cobra.NoArgs,
		RunE: a.withFirewall(func(cmd *cobra.Command, fw *nftfw.Firewall, _ []string) error {
			a.startProgress("reading the firewall")
			status, err := fw.Status(cmd.Context())
			if a.stopProgress(); err != nil {
				return err
			} else if a.json {
				return result(a, status)
			}
			var s sheet
			a.addState(&s, status)
			s.add("Bans", fmt.Sprint(status.Bans))
			s.add("Lists", each(status.Lists, listText)...)
			s.add("Feeds", each(status.Feeds, feedText)...)
			s.add("Logs", each(status.Sources, sourceText)...)
			if c, err := a.source.read(); err == nil {
				s.add("Unwatched", each(unwatchedDaemons(c.patternsDir()), func(name string) string {
					return name + `: its daemon is here; see "nftfw patterns"`
				})...)
			}
			if s.addReport(status.Report); len(status.Problems) == 0 {
				s.add("Problems", "none")
			}
			return s.write(a.stdout)
		}),
	}
}

func (a *app) addState(s *sheet, status nftfw.Status) {
	if status.Running {
		s.add("Service", "running")
	} else {
		s.add("Service", "not running")
	}
	if !status.PausedUntil.IsZero() {
		s.add("Paused", "until "+a.when(status.PausedUntil))
	} else if status.Paused {
		s.add("Paused", "until resume or a reboot")
	}
	if status.LastLoad.IsZero() {
		s.add("Last load", "never")
	} else {
		s.add("Last load", a.when(status.LastLoad))
		s.add("Kernel", status.Drift)
	}
	if !status.TrialUntil.IsZero() {
		s.add("On trial", "until "+a.when(status.TrialUntil))
	}
	s.add("Rolled back", strings.Join(status.Held, ", "))
	s.add("Pending", strings.Join(status.Pending, ", "))
}

func listText(l nftfw.ListStatus) string {
	text := fmt.Sprintf("%s: %s, %s", l.Name, cli.Plural(l.Files, "file"), cli.Plural(l.Elements, "set element"))
	if l.Files > 0 {
		text += fmt.Sprintf(", newest %s old, oldest %s", cli.Span(time.Since(l.Newest)), cli.Span(time.Since(l.Oldest)))
	}
	if l.Disabled {
		text += " (disabled)"
	}
	return text
}

func feedText(f feed.Status) string {
	text := fmt.Sprintf("%s (%s): ", f.Name, f.Source)
	if f.Digest == "" {
		text += "no copy yet"
	} else {
		text += fmt.Sprintf("%s, %s old", cli.Plural(f.Ranges, "range"), cli.Span(time.Since(f.Checked)))
	}
	if !f.Due.IsZero() {
		text += ", due in " + cli.Span(time.Until(f.Due))
	}
	return text
}

func sourceText(s nftfw.SourceStatus) string {
	state := "up to date"
	if len(s.Paths) == 0 {
		state = "no such log"
	} else if s.Behind > 0 {
		state = cli.Plural(int(s.Behind), "byte") + " behind"
	}
	if s.Activity != nil {
		state += "; " + countText(s.Activity.Lines, "read", s.Activity.LastLine) + ", " + countText(s.Activity.Matches, "matched", s.Activity.LastMatch)
	}
	return fmt.Sprintf("%s (%s): %s", s.Name, strings.Join(s.Patterns, ", "), state)
}

func countText(lines uint64, verb string, last time.Time) string {
	text := cli.Plural(int(lines), "line") + " " + verb
	if lines > 0 {
		text += " (last " + cli.Span(time.Since(last)) + " ago)"
	}
	return text
}
