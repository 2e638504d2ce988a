//go:build linux

package main

import (
	"bufio"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"go4.org/netipx"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/install"
	"github.com/nftward/nftward/firewall/nftfw"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/entry"
)

// shownElements is how many of a set's changes -x lists without -v.
const shownElements = 20

func (a *app) loadCommand() *cobra.Command {
	var trial cli.Duration
	cmd := a.actionCommand(&cobra.Command{
		Use:   "load",
		Short: "Load the firewall",
		Long: `Build the firewall from the directories, and make the smallest change that puts
it in the kernel. After a failure the running firewall is as it was.

-x checks the rules and shows what would change. It needs no root.

With --confirm the load is taken back unless "nftfw confirm" follows in time.
Run that from a new connection, to prove that you can still get in.`,
		Example: "  nftfw load\n  nftfw -x load\n  nftfw load --confirm 60s",
	}, func(cmd *cobra.Command, fw *nftfw.Firewall, _ []string) (err error) {
		opts := nftfw.LoadOptions{Full: a.action.full, DryRun: a.action.dryRun, From: sshConnection()}
		if trial > 0 && !opts.DryRun {
			opts.Trial = time.Duration(trial)
			if opts.Watchdog, err = a.watchdog(); err != nil {
				return err
			}
		}
		a.startProgress("loading the firewall")
		r, err := fw.Load(cmd.Context(), opts)
		if a.report(r.Report); err != nil {
			return err
		}
		if len(r.Held) > 0 {
			a.logger.Warn("not loaded, because it was rolled back: " + strings.Join(r.Held, ", ") + "; try again with --confirm, or force it with -f")
		}
		if opts.DryRun && !a.json && !a.quiet {
			return writeChanges(a.stdout, r, a.verbose)
		}
		a.tellLoad(r, opts)
		return result(a, r)
	})
	cmd.Flags().Var(&trial, "confirm", "roll back unless confirmed within `DURATION`")
	return cmd
}

func (a *app) tellLoad(r nftfw.LoadResult, opts nftfw.LoadOptions) {
	switch {
	case r.Queued:
	case !r.TrialUntil.IsZero():
		a.printf("On trial for %s. To keep it, connect anew and run: %s confirm\n", cli.Span(time.Until(r.TrialUntil)), a.self())
	case opts.Trial > 0:
		a.printf("Nothing changed, so there is nothing to confirm.\n")
	case r.Scope == install.Nothing:
		a.tell("Nothing changed.")
	default:
		a.tell("Loaded %s.", scopeText(r))
	}
}

// self returns the start of a command line for the same configuration.
func (a *app) self() string {
	if a.source.file == "" {
		return "nftfw"
	}
	path, _ := filepath.Abs(a.source.file)
	return "nftfw -c " + shellWord(diag.Escape(path))
}

func scopeText(r nftfw.LoadResult) string {
	var names []string
	for _, c := range r.Changes {
		names = append(names, c.Name)
	}
	switch r.Scope {
	case install.Elements:
		return "the changed addresses of " + strings.Join(names, ", ")
	case install.Lists:
		return "the rules and sets of " + strings.Join(names, ", ")
	}
	return "the whole firewall"
}

func writeChanges(out io.Writer, r nftfw.LoadResult, all bool) error {
	w := bufio.NewWriter(out)
	for _, c := range r.Changes {
		fmt.Fprintf(w, "%s:\n", c.Name)
		for _, line := range c.Removed {
			fmt.Fprintf(w, "- %s\n", diag.Escape(strings.TrimSpace(line)))
		}
		for _, line := range c.Added {
			fmt.Fprintf(w, "+ %s\n", diag.Escape(strings.TrimSpace(line)))
		}
		for _, edit := range c.Edits {
			writeElements(w, "-", edit.Set, edit.Delete, all)
			writeElements(w, "+", edit.Set, edit.Add, all)
		}
	}
	if r.Drift != "" {
		fmt.Fprintf(w, "The kernel differs from the last load: %s.\n", diag.Escape(r.Drift))
	}
	if r.Scope == install.Nothing {
		fmt.Fprintln(w, "The rules are good. A load would change nothing.")
	} else {
		fmt.Fprintf(w, "The rules are good. A load would replace %s.\n", scopeText(r))
	}
	return w.Flush()
}

func writeElements(w io.Writer, sign string, set firewall.SetID, ranges []netipx.IPRange, all bool) {
	for i, r := range ranges {
		if i == shownElements && !all {
			fmt.Fprintf(w, "%s and %d more in %s (-v lists them)\n", sign, len(ranges)-i, set)
			return
		}
		text := r.String()
		if p, ok := r.Prefix(); ok {
			text = entry.Format(p)
		}
		fmt.Fprintf(w, "%s %s in %s\n", sign, text, set)
	}
}

// sshConnection returns the connection that we are run from, or zero.
func sshConnection() firewall.Connection {
	c, _ := nftfw.SSHConnection(cli.SSHConnection())
	return c
}
