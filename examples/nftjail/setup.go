package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/internal/atomicfile"
	"github.com/nftward/nftward/ipdb/jail/jailconf"
	"github.com/nftward/nftward/ipdb/sqlite"
)

func initCommand(dir *configDir) *cobra.Command {
	return &cobra.Command{
		Use:   "init",
		Short: "write a jail.local for the daemons on this host",
		Long: `Write a jail.local with a jail for each daemon that this host has, in /etc/nftjail or
the directory of -c. The jails use the shipped patterns. Nothing is overwritten.`,
		Example: "  nftjail init && nftjail check",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return writeStarter(cmd.OutOrStdout(), dir.path()) },
	}
}

func writeStarter(w io.Writer, dir string) error {
	path := filepath.Join(dir, "jail.local")
	if _, err := os.Lstat(path); err == nil || dir == fail2banDir {
		return fmt.Errorf(`%s has jails already; edit those, run "nftjail import", or name another directory with -c`, dir)
	}
	text, enabled, err := jailconf.Starter("/etc")
	if err == nil {
		err = os.MkdirAll(dir, 0o755)
	}
	if err == nil {
		err = atomicfile.Write(path, []byte(text), 0o644)
	}
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(w, "Wrote %s, with the jails %s.\nAdd your own addresses to its ignoreip, then run \"nftjail check\".\n", path, strings.Join(enabled, ", "))
	return err
}

func importCommand(dir *configDir) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import [TARGET-DIR]",
		Short: "take over fail2ban's configuration and bans",
		Long: `Copy the configuration from ` + fail2banDir + `, or the directory of -c, to /etc/nftjail or
TARGET-DIR: purging fail2ban's package deletes it. A target that holds anything is left alone.

Then take over the bans and ban counts from fail2ban's database, which is only read.
Run it again for the bans that fail2ban has made since, also while nftjail runs.`,
		Example: "  systemctl disable --now fail2ban && nftjail import && systemctl enable --now nftjail",
		Args:    cobra.MaximumNArgs(1),
	}
	database := cmd.Flags().String("database", "", "fail2ban's database `FILE` (default its dbfile)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		from, to := cmp.Or(dir.given, fail2banDir), append(args, ownDir())[0]
		source, err := jailconf.Load(from, places())
		if err != nil {
			return err
		}
		switch stillNamed, err := jailconf.Copy(from, to); {
		case errors.Is(err, fs.ErrExist):
			cmd.Printf("%s is there already, and stays as it is.\n", to)
		case err != nil:
			return err
		default:
			cmd.Printf("Copied %s to %s.\n", from, to)
			if len(stillNamed) > 0 {
				cli.PrintError(cmd.ErrOrStderr(), "nftjail", stillNamed)
			}
		}
		if _, err := os.Stat(source.DBFile); *database == "" && (errors.Is(err, fs.ErrNotExist) || source.Database() == source.DBFile) {
			cmd.Printf("fail2ban has no database at %s, so there are no bans to take over.\n", source.DBFile)
			return nil
		}
		return importBans(cmd.Context(), cmd.OutOrStdout(), cmp.Or(*database, source.DBFile), to)
	}
	cmd.SetOut(os.Stdout)
	return cmd
}

func importBans(ctx context.Context, w io.Writer, database, dir string) error {
	config, err := jailconf.Load(dir, places())
	if err != nil {
		return err
	}
	path := config.Database()
	if path == "" {
		return fmt.Errorf("the bans would not be kept; set a dbfile in %s", filepath.Join(dir, "fail2ban.local"))
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	store, err := sqlite.Open(ctx, path, sqlite.Options{})
	if err != nil {
		return err
	}
	defer store.Close()
	n, err := config.ImportBans(ctx, database, store)
	if err != nil {
		return err
	}
	fmt.Fprintf(w, "Took over from %s into %s:\n  bans in force: %d\n  ended bans, for bantime.increment: %d\n", database, path, n.InForce, n.Ended)
	if n.Skipped > 0 {
		fmt.Fprintf(w, "  left out, since their jail is not enabled or they are damaged: %d\n", n.Skipped)
	}
	return nil
}
