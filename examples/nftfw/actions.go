//go:build linux

package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/firewall/nftfw"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/entry"
)

// actionFlags are what the original takes with any of its four actions.
type actionFlags struct {
	full, dryRun, info, altered bool
	pattern                     string
}

// addActionFlags serves the root too, so that the flags can precede the action.
// They cannot be persistent: the other tools use the same letters.
func (a *app) addActionFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.BoolVarP(&a.action.full, "full", "f", false, "load the whole firewall, even if nothing changed")
	flags.BoolVarP(&a.action.dryRun, "no-exec", "x", false, "test load or blacklist, and change nothing")
	flags.StringVarP(&a.action.pattern, "pattern", "p", "", "have blacklist use only the pattern file `NAME`")
	flags.BoolVarP(&a.action.info, "info", "i", false, "list all settings, and exit")
	flags.BoolVarP(&a.action.altered, "altered", "a", false, "list the settings that were changed, and exit")
}

// orSettings lists the settings in place of running, if -i or -a asks for that.
func (a *app) orSettings(run func(*cobra.Command, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		if !a.action.info && !a.action.altered {
			return run(cmd, args)
		}
		c, err := a.readConfig()
		if err != nil {
			return err
		}
		settings := slices.DeleteFunc(c.settings, func(s setting) bool { return a.action.altered && !s.Altered })
		if a.json {
			return result(a, settings)
		}
		var b strings.Builder
		for i, s := range settings {
			if i == 0 || s.Section != settings[i-1].Section {
				fmt.Fprintf(&b, "\n[%s]\n", s.Section)
			}
			b.WriteString(strings.TrimSpace(diag.Escape(s.Key+" = "+s.Value)) + "\n")
		}
		_, err = fmt.Fprint(a.stdout, strings.TrimPrefix(b.String(), "\n"))
		return err
	}
}

// actionCommand completes the command for one of the original's four actions.
func (a *app) actionCommand(cmd *cobra.Command, run job) *cobra.Command {
	cmd.Args, cmd.RunE = cobra.NoArgs, a.orSettings(a.withFirewall(run))
	a.addActionFlags(cmd)
	return cmd
}

func (a *app) blacklistCommand() *cobra.Command {
	return a.actionCommand(&cobra.Command{
		Use:   "blacklist",
		Short: "Scan the logs once, and ban offenders",
		Long: `Read what the logs have gained since the last scan, ban the addresses that have
reached block_after, end the bans that have expired, and load the changes.

With -x it prints the matches and saves nothing. A pattern file with
"ports = test" is used only with -p, and reads its log from the start.`,
		Example: "  nftfw -q blacklist\n  nftfw -x -p trial blacklist",
	}, func(cmd *cobra.Command, fw *nftfw.Firewall, _ []string) error {
		a.startProgress("scanning logs")
		r, err := fw.Blacklist(cmd.Context(), nftfw.ScanOptions{Pattern: a.action.pattern, DryRun: a.action.dryRun})
		if a.report(r.Report); err != nil {
			return err
		}
		if a.json || !r.DryRun {
			return a.finishScan(cmd, fw, r, cli.Plural(r.Counted, "match")+", ")
		}
		t := table{heading: []string{"IP", "Count", "Pattern"}, right: []int{1}}
		for _, m := range r.Matches {
			t.add(entry.Format(m.Prefix), strconv.Itoa(m.Count), m.Pattern)
		}
		if len(t.rows) == 0 {
			a.printf("No matches.\n")
			return nil
		}
		return t.writeText(a.stdout, true)
	})
}

func (a *app) whitelistCommand() *cobra.Command {
	return a.actionCommand(&cobra.Command{
		Use:     "whitelist",
		Short:   "Let in the addresses that people logged in from",
		Long:    "Add the public addresses of recent logins to whitelist.d, remove those older than\nwhitelist_expiry, and load the changes.",
		Example: "  nftfw -q whitelist",
	}, func(cmd *cobra.Command, fw *nftfw.Firewall, _ []string) error {
		if a.action.dryRun {
			return cli.Usagef("-x is for load and blacklist")
		}
		a.startProgress("reading logins")
		r, err := fw.Whitelist(cmd.Context())
		if a.report(r.Report); err != nil {
			return err
		}
		return a.finishScan(cmd, fw, r, "")
	})
}

func (a *app) finishScan(cmd *cobra.Command, fw *nftfw.Firewall, r nftfw.ScanResult, found string) error {
	if a.action.full && !r.DryRun {
		if _, err := fw.Load(cmd.Context(), nftfw.LoadOptions{Full: true, From: sshConnection()}); err != nil {
			return err
		}
	}
	if !r.Queued {
		a.tell("%s%d added, %d expired.", found, len(r.Added), len(r.Expired))
	}
	return result(a, r)
}

func (a *app) tidyCommand() *cobra.Command {
	return a.actionCommand(&cobra.Command{
		Use:     "tidy",
		Short:   "Forget old offenders",
		Long:    "Delete the records that are past clean_before or clean_by_count. A record that\nstill has a ban stays.",
		Example: "  nftfw -q tidy",
	}, func(cmd *cobra.Command, fw *nftfw.Firewall, _ []string) error {
		if a.action.dryRun {
			return cli.Usagef("-x is for load and blacklist")
		}
		a.startProgress("tidying")
		r, err := fw.Tidy(cmd.Context())
		if a.report(r.Report); err != nil {
			return err
		}
		if !r.Queued {
			a.tell("Deleted %s.", cli.Plural(r.Deleted, "record"))
		}
		return result(a, r)
	})
}
