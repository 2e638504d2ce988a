//go:build linux

// Nftfw manages a host's firewall from directories of small files, and bans
// addresses that misbehave in its logs. It also answers to the names nftfwls,
// nftfwedit, nftfwadm, nftnetchk and nftfwan. docs/nftfw.md is its manual.
package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
)

func main() { os.Exit(newApp().main(os.Args)) }

// linkNames maps the original's other programs to their subcommands.
var linkNames = map[string]string{
	"nftfwls": "ls", "nftfwedit": "edit", "nftfwadm": "adm", "nftnetchk": "netchk", "nftfwan": "an",
}

func (a *app) main(args []string) int {
	root := a.rootCommand()
	if name := filepath.Base(args[0]); linkNames[name] != "" {
		tool, _, _ := root.Find([]string{linkNames[name]})
		root.RemoveCommand(tool)
		tool.Use, tool.GroupID = name+strings.TrimPrefix(tool.Use, tool.Name()), ""
		root = tool
	}
	a.program, a.log.program = root.Name(), root.Name()
	a.addCommonFlags(root)
	return cli.Run(root, splitFlags(args[1:]))
}

// splitFlags turns a leading "-xp NAME" into "-x -p NAME", since cobra would
// take NAME for the command.
func splitFlags(args []string) []string {
	if len(args) == 0 || !strings.HasPrefix(args[0], "-") {
		return args
	}
	flag := args[0]
	last := strings.TrimLeft(flag[1:], "fxqv")
	if len(args) == 1 || !slices.Contains([]string{"p", "c", "C", "o"}, last) {
		return append([]string{flag}, splitFlags(args[1:])...)
	}
	split := []string{strings.TrimSuffix(flag, last), "-" + last, args[1]}
	if len(flag) == 2 {
		split = split[1:]
	}
	return append(split, splitFlags(args[2:])...)
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "nftfw",
		Short: "Manage a firewall from directories, and ban what misbehaves",
		Long: `Build an nftables firewall from the files in /etc/nftfw, and ban addresses that
misbehave in the logs. Flags may come before the command.

Linked as nftfwls, nftfwedit, nftfwadm, nftnetchk or nftfwan, it runs the
command ls, edit, adm, netchk or an.`,
		Example: "  nftfw init\n  nftfw load --confirm 60s\n  nftfw run\n  nftfw explain 192.0.2.7 22",
		RunE: a.orSettings(func(*cobra.Command, []string) error {
			return cli.Usagef("name a command, such as load or status")
		}),
	}
	a.addActionFlags(root)
	for _, group := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Set up:", []*cobra.Command{a.initCommand(), a.loadCommand(), a.confirmCommand(), a.rollbackCommand(), a.patternsCommand(), a.matchCommand()}},
		{"Keep running:", []*cobra.Command{a.runCommand(), a.pauseCommand(), a.resumeCommand(), a.blacklistCommand(), a.whitelistCommand(), a.tidyCommand()}},
		{"Look and edit:", []*cobra.Command{a.statusCommand(), a.explainCommand(), a.lsCommand(), a.editCommand(), a.netchkCommand(), a.anCommand(), a.admCommand()}},
	} {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title})
		for _, cmd := range group.commands {
			cmd.GroupID = group.title
			root.AddCommand(cmd)
		}
	}
	root.AddCommand(a.watchdogCommand())
	return root
}
