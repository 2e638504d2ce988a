// Command nftjail runs fail2ban's jails, with its filters and actions. Under the names
// fail2ban-client and fail2ban-regex it stands in for those. It shows the use of
// packages ipdb/jail, ipdb/jail/jailconf and patterns/fail2ban.
package main

import (
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/ipdb/jail/jailconf"
)

const (
	fail2banDir = "/etc/fail2ban"
	tableName   = "nftjail"
	// exitFailed is how fail2ban's tools fail.
	exitFailed = 255
)

func main() {
	dir := new(configDir)
	var root *cobra.Command
	switch name := filepath.Base(os.Args[0]); name {
	case "fail2ban-client":
		root = asProgram(name, clientCommand(dir))
	case "fail2ban-regex":
		root = asProgram(name, regexCommand(dir))
	default:
		root = command(dir)
	}
	flags := root.PersistentFlags()
	flags.StringVarP(&dir.given, "config", "c", "", "the `DIR` of configuration (default /etc/nftjail if that has any, or else "+fail2banDir+")")
	flags.StringVar(&dir.given, "conf", "", "")
	_ = flags.MarkHidden("conf") // fail2ban-client's spelling
	cli.Main(root)
}

func asProgram(name string, cmd *cobra.Command) *cobra.Command {
	cmd.Use = name + cmd.Use[len(cmd.Name()):]
	cmd.Annotations = map[string]string{cli.ExitCodesKey: "0    success\n255  failure"}
	return cmd
}

func command(dir *configDir) *cobra.Command {
	root := &cobra.Command{
		Use:   "nftjail",
		Short: "run fail2ban's jails, beside any firewall",
		Long: `Run fail2ban's jails, with its filters and actions, beside any firewall.

The configuration is fail2ban's, unchanged. The stock firewall actions become bans in
the nftables table "` + tableName + `". Without fail2ban installed, a filter is the shipped
pattern of that name.

Through links named fail2ban-client and fail2ban-regex, nftjail stands in for those.`,
		Example: `  nftjail check                  # what will each jail do?
  nftjail import                 # take over from fail2ban
  nftjail init                   # or start without it
  nftjail client status sshd`,
		Annotations: map[string]string{cli.ExitCodesKey: "0    success\n1    failure\n2    wrong usage\n255  failure of client or regex"},
	}
	root.AddCommand(runCommand(dir), checkCommand(dir), statusCommand(dir), importCommand(dir), initCommand(dir), clientCommand(dir), regexCommand(dir))
	return root
}

// A configDir is the flag -c.
type configDir struct{ given string }

func ownDir() string { return service.ConfigDir("/etc/nftjail") }

func hasJails(dir string) bool {
	found, _ := filepath.Glob(filepath.Join(dir, "jail.*"))
	return len(found) > 0
}

func (d *configDir) path() string {
	switch {
	case d.given != "":
		return d.given
	case !hasJails(ownDir()) && hasJails(fail2banDir):
		return fail2banDir
	}
	return ownDir()
}

func places() jailconf.Options {
	return jailconf.Options{StateDir: service.StateDir(""), RuntimeDir: service.RuntimeDir(""), LogsDir: service.LogsDir("")}
}

func (d *configDir) load() (*jailconf.Config, error) { return jailconf.Load(d.path(), places()) }

func (d *configDir) socket() (string, error) {
	settings, err := jailconf.LoadSettings(d.path(), places())
	if settings.Socket != "" { // a mistake in another key must not keep anyone from the service
		return settings.Socket, nil
	}
	return "", err
}

func statusCommand(dir *configDir) *cobra.Command {
	return &cobra.Command{
		Use:   "status",
		Short: "ask the running nftjail whether it protects",
		Long: `List whatever keeps the running nftjail from counting, banning, acting or sharing.
It fails if there is anything, or nftjail is not running. It also shows the lines
read and matched in each jail. For the bans, see "nftjail client status JAIL".`,
		Example: "  nftjail status",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			socket, err := dir.socket()
			if err != nil {
				return err
			}
			return service.Status(cmd.OutOrStdout(), socket)
		},
	}
}
