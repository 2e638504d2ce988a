package main

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
)

func ctlCommand(s spelling) *cobra.Command {
	root := &cobra.Command{
		Use:     s.ctl(),
		Short:   "Show and lift the bans of " + s.daemon(),
		Long:    "Reads and changes the database of " + s.daemon() + ", whether or not that is running,\nand explains its configuration.",
		Example: fmt.Sprintf("  %s dump -br\n  %[1]s unban 203.0.113.7", s.ctl()),
	}
	root.AddCommand(dumpCommand(s), explainCommand(s), unbanCommand(s), statusCommand(s))
	return root
}

func statusCommand(s spelling) *cobra.Command {
	var database string
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Ask the running daemon whether it protects",
		Long: `Lists whatever keeps the daemon from receiving, banning, saving or sharing. It
fails if there is anything, or the daemon is not running.`,
		Example: fmt.Sprintf("  %s status", s.ctl()),
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return service.Status(cmd.OutOrStdout(), database) },
	}
	addDatabaseFlag(cmd.Flags(), &database)
	return cmd
}

func unbanCommand(s spelling) *cobra.Command {
	var database string
	cmd := &cobra.Command{
		Use:   "unban ADDRESS...",
		Short: "Lift the bans on an address or prefix",
		Long: `Lifts every ban and clears every count that overlaps an address or prefix, on all
ports. A running daemon has carried that out within a second.`,
		Example: fmt.Sprintf("  %s unban 203.0.113.7 2001:db8::/32", s.ctl()),
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			var prefixes []netip.Prefix
			for _, arg := range args {
				p, err := parsePrefix(arg)
				if err != nil {
					return err
				}
				prefixes = append(prefixes, p)
			}
			if err := unban(cmd.Context(), cmd.OutOrStdout(), database, prefixes); err != nil || daemonRunning(database) {
				return err
			}
			fmt.Fprintf(cmd.ErrOrStderr(), "%s: %s is not running, so the packet filter changes only when it starts\n", s.ctl(), s.daemon())
			return nil
		},
	}
	addDatabaseFlag(cmd.Flags(), &database)
	return cmd
}

var unbracket = strings.NewReplacer("[", "", "]", "")

func parsePrefix(text string) (netip.Prefix, error) {
	bare := unbracket.Replace(text)
	if addr, err := netip.ParseAddr(bare); err == nil {
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	if p, err := netip.ParsePrefix(bare); err == nil {
		return p.Masked(), nil
	}
	return netip.Prefix{}, cli.Usagef("%s is not an address or a prefix; write it as 203.0.113.7 or 2001:db8::/32", diag.Quote(text))
}

func unban(ctx context.Context, w io.Writer, database string, prefixes []netip.Prefix) error {
	store, err := openExisting(ctx, database, false)
	if err != nil {
		return err
	}
	defer store.Close()
	engine, err := ipdb.New(store, nil, reserved.None{}, ipdb.Options{})
	if err != nil {
		return err
	}
	for _, p := range prefixes {
		now := time.Now()
		changes, err := engine.Unban(ctx, p)
		if err != nil {
			return err
		}
		if len(changes) == 0 {
			fmt.Fprintln(w, "no ban or count for", p)
		}
		for _, c := range changes {
			if c.Old.Banned(now) {
				fmt.Fprintln(w, "unbanned", c.Old.Key)
			} else {
				fmt.Fprintln(w, "cleared", c.Old.Key)
			}
		}
	}
	return nil
}
