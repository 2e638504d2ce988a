//go:build linux

package main

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/shipped"
	"github.com/nftward/nftward/patterns/stock"
)

func (a *app) patternsCommand() *cobra.Command {
	list := func(*cobra.Command, []string) error { return a.listPatterns() }
	cmd := &cobra.Command{
		Use:   "patterns",
		Short: "List, enable and update the shipped pattern files",
		Long: `List the shipped pattern files, with what patterns.d has of each and whether
this host has its daemon. A running service takes up a change by itself.`,
		Example: "  nftfw patterns\n  nftfw patterns enable dovecot postfix\n  nftfw patterns update",
		Args:    cobra.NoArgs,
		RunE:    list,
	}
	change := func(use, short, example, done string, args cobra.PositionalArgs, do func(shipped.Dir, string) (bool, error)) *cobra.Command {
		return &cobra.Command{
			Use: use, Short: short, Example: "  nftfw patterns " + example, Args: args, ValidArgs: stock.Names(),
			RunE: func(_ *cobra.Command, names []string) error { return a.changePatterns(names, done, do) },
		}
	}
	cmd.AddCommand(
		&cobra.Command{Use: "list", Short: "List them", Example: "  nftfw patterns list --json", Args: cobra.NoArgs, RunE: list},
		change("enable NAME...", "Put files in patterns.d", "enable dovecot", "enabled", cobra.MinimumNArgs(1), shipped.Dir.Enable),
		change("disable NAME...", "Put files aside, with any edits", "disable nginx", "disabled", cobra.MinimumNArgs(1), shipped.Dir.Disable),
		change("update [NAME...]", "Replace earlier versions that nobody has edited", "update", "updated", cobra.ArbitraryArgs, shipped.Dir.Update),
		&cobra.Command{
			Use: "show NAME", Short: "Print a file as it is shipped", Args: cobra.ExactArgs(1), ValidArgs: stock.Names(),
			Example: "  nftfw patterns show openssh | diff /etc/nftfw/patterns.d/openssh.patterns -",
			RunE:    func(_ *cobra.Command, names []string) error { return a.showPatterns(names[0]) },
		},
	)
	return cmd
}

func (a *app) patternsDir() (shipped.Dir, error) {
	c, err := a.readConfig()
	if err != nil {
		return shipped.Dir{}, err
	}
	return c.patternsDir(), nil
}

func (c *config) patternsDir() shipped.Dir {
	return shipped.Dir{Path: filepath.Join(c.Dir, "patterns.d"), SSHPorts: func() []uint16 {
		if ports, err := chooseSSHPorts(nil); err == nil {
			return ports
		}
		return []uint16{22}
	}}
}

type patternsEntry struct {
	shipped.Info
	shipped.Copy
	Present bool `json:"present"`
	Changed bool `json:"changed,omitempty"`
}

func lookAt(dir shipped.Dir, name string) (patternsEntry, error) {
	c, err := dir.Look(name)
	return patternsEntry{Info: shipped.Describe(name), Copy: c, Present: shipped.Present(name)}, err
}

func (a *app) listPatterns() error {
	dir, err := a.patternsDir()
	if err != nil {
		return err
	}
	var entries []patternsEntry
	for _, name := range stock.Names() {
		e, lookErr := lookAt(dir, name)
		entries, err = append(entries, e), errors.Join(err, lookErr)
	}
	if a.json {
		return errors.Join(err, cli.JSON(a.stdout, entries))
	}
	w := tabwriter.NewWriter(a.stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "NAME\tSTATE\tDAEMON\tCOUNTS")
	for _, e := range entries {
		state, daemon := "-", "-"
		if e.State.Enabled() {
			state = strings.TrimSuffix("enabled, "+string(e.State), ", "+string(shipped.Current))
		} else if e.State == shipped.Disabled {
			state = string(e.State)
		}
		if e.Present {
			daemon = "present"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", e.Name, state, daemon, e.Summary)
	}
	return errors.Join(err, w.Flush())
}

// changePatterns takes all the files if there are no names.
func (a *app) changePatterns(names []string, done string, do func(shipped.Dir, string) (bool, error)) error {
	for _, name := range names {
		if err := shipped.Check(name); err != nil {
			return cli.Usagef("%v", err)
		}
	}
	dir, err := a.patternsDir()
	if err != nil {
		return err
	}
	all := len(names) == 0
	if all {
		names = stock.Names()
	}
	entries := []patternsEntry{}
	for _, name := range names {
		changed, doErr := do(dir, name)
		e, _ := lookAt(dir, name)
		if e.Changed, err = changed, errors.Join(err, doErr); doErr == nil && (!all || e.State.Enabled()) {
			entries = append(entries, e)
		}
	}
	if a.json {
		return errors.Join(err, cli.JSON(a.stdout, entries))
	}
	for _, e := range entries {
		a.printf("%s: %s\n", e.Name, e.outcome(done))
	}
	return err
}

func (e patternsEntry) outcome(done string) string {
	switch {
	case e.Changed && done == "enabled" && e.Note != "":
		return "enabled. Mind this: " + e.Note
	case e.Changed:
		return done
	case e.State == shipped.Edited && done == "updated":
		return fmt.Sprintf("edited, so left as it is; compare: nftfw patterns show %s | diff %s -", e.Name, shellWord(diag.Escape(e.Path)))
	case e.State == shipped.Current && done == "updated":
		return "up to date"
	case done == "updated":
		return "not enabled"
	}
	return done + " already"
}

func (a *app) showPatterns(name string) error {
	if err := shipped.Check(name); err != nil {
		return cli.Usagef("%v", err)
	}
	text, err := fs.ReadFile(stock.FS(), name+".patterns")
	if err == nil && a.json {
		return cli.JSON(a.stdout, struct {
			Text string `json:"text"`
		}{string(text)})
	} else if err == nil {
		_, err = a.stdout.Write(text)
	}
	return err
}

// unwatchedDaemons returns the names of the files that dir lacks though their daemon is present.
func unwatchedDaemons(dir shipped.Dir) (names []string) {
	for _, name := range stock.Names() {
		if c, err := dir.Look(name); err == nil && c.State == shipped.Absent && shipped.Present(name) {
			names = append(names, name)
		}
	}
	return names
}
