// Command netban bans the addresses that guess passwords, and the autonomous
// systems that many of them come from. It shows the use of packages ipdb and
// ipdb/netban.
package main

import (
	"github.com/spf13/cobra"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/ipdb/netban/elastic"
)

const defaultConfig = "/etc/netban/netban.ini"

func main() { cli.Main(command()) }

func command() *cobra.Command {
	root := &cobra.Command{
		Use:   "netban CONFIG.ini",
		Short: "ban password guessers, and the networks that they come from",
		Long: `Ban password guessers, and the networks that they come from.

With a [local] section, netban follows sshd's log and bans each address that
fails too often. With a [net] section, it bans every autonomous system that has
too many different offenders. It runs until SIGTERM or SIGINT, and leaves the
bans in force. SIGHUP reads the configuration again.

The other commands read ` + defaultConfig + ` unless they are given a file.`,
		Example: `  netban ` + defaultConfig + `
  netban report             # which networks would be banned?
  netban unban 192.0.2.7`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return cli.Usagef("name one configuration file, such as %s", defaultConfig)
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error { return runDaemon(cmd.Context(), args[0]) },
	}
	root.AddCommand(reportCommand(), listCommand(), unbanCommand(), statusCommand(), checkCommand(), templateCommand())
	return root
}

// configured gives a command the configuration, whose path may follow its own arguments.
func configured(cmd *cobra.Command, own int, run func(c *config, args []string) error) *cobra.Command {
	cmd.Args = cobra.RangeArgs(own, own+1)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		c, err := loadConfig(append(args, defaultConfig)[own])
		if err != nil {
			return err
		}
		return run(c, args)
	}
	return cmd
}

func reportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "report [CONFIG.ini]",
		Short: "show the ranking of networks, and what would be banned",
		Long: `Rank the networks as the [net] section says, and show what would be banned.
Nothing is changed, in the kernel or on disk.`,
		Example: `  netban report
  netban report trial.ini --json | jq -r '.prefixes[]'`,
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON, with every prefix")
	return configured(cmd, 0, func(c *config, _ []string) error { return report(cmd.Context(), cmd.OutOrStdout(), c, *asJSON) })
}

func listCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list [CONFIG.ini]",
		Short:   "list the banned addresses",
		Long:    "List the addresses that the [local] section has banned, here or elsewhere in the fleet.",
		Example: "  netban list\n  netban list --json",
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	return configured(cmd, 0, func(c *config, _ []string) error { return list(cmd.Context(), cmd.OutOrStdout(), c, *asJSON) })
}

func unbanCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "unban ADDRESS [CONFIG.ini]",
		Short: "lift the ban on an address or prefix, and forget its count",
		Long: `Lift the bans on an address or prefix, and forget its counts. The running netban
takes it out of the kernel within a second, and tells the fleet.

To free an address inside a banned network, add it to /etc/nftward/never-ban.nets.`,
		Example: "  netban unban 192.0.2.7\n  netban unban 2001:db8::/32",
	}
	return configured(cmd, 1, func(c *config, args []string) error {
		entry, err := blacknets.ParseEntry(args[0])
		if err != nil {
			return cli.Usagef("%v", err)
		}
		return unban(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr(), c, entry)
	})
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status [CONFIG.ini]",
		Short: "ask the running netban whether it protects",
		Long: `List whatever keeps the running netban from counting, banning, saving or sharing.
It fails if there is anything, or netban is not running. It also shows the lines
read and matched in each log.`,
		Example: "  netban status",
	}
	return configured(cmd, 0, func(c *config, _ []string) error { return service.Status(cmd.OutOrStdout(), c.stateDir) })
}

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check [CONFIG.ini]",
		Short: "check the configuration, and say what it means",
		Long: `Check the configuration and the files that it names, and say what it means.
It asks neither the kernel nor any server.`,
		Example: "  netban check && systemctl reload netban",
	}
	return configured(cmd, 0, func(c *config, _ []string) error { return check(cmd.Context(), cmd.OutOrStdout(), c) })
}

func templateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "template [CONFIG.ini]",
		Short: "print the index template for shipped offences",
		Long: `Print the index template for the offences that ship-index sends. netban installs
it itself; this is for clusters where netban's user may not.`,
		Example: `  netban template | curl -u admin -X PUT --json @- https://HOST:9200/_index_template/netban`,
	}
	return configured(cmd, 0, func(c *config, _ []string) error {
		if c.net == nil || c.net.shipIndex == "" {
			return c.problem("nothing is shipped", "set ship-index in [net]")
		}
		_, err := cmd.OutOrStdout().Write(elastic.Template(c.net.shipIndex, c.net.fields))
		return err
	})
}
