// Command nftward is one place to see, explain and lift the bans of all the services, and to learn
// that protection has stopped. It shows the use of packages ipdb/admin/host and ipdb/admin/page.
package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/user"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/examples/internal/geoip"
	"github.com/nftward/nftward/ipdb/admin/host"
)

// globals are the flags of every command.
type globals struct {
	sockets, databases []string
	root               string
	json               bool
}

func main() { cli.Main(command()) }

func command() *cobra.Command {
	g := new(globals)
	root := &cobra.Command{
		Use:   "nftward",
		Short: "see, explain and lift the bans of all the services",
		Long: `See, explain and lift the bans of nftfw, nftjail, blocklistd, netban and botguard, and
learn whether they still protect this machine. It asks the services that are running,
through their sockets in /run, and so needs root.`,
		Example: `  nftward status
  nftward why 198.51.100.7 443     # why can't this customer connect?
  nftward unban 198.51.100.7
  nftward log --since 12h
  nftward doctor`,
		Annotations: map[string]string{cli.ExitCodesKey: `0  success
1  a service did not answer; doctor found something; the address is still blocked
2  wrong usage`},
	}
	flags := root.PersistentFlags()
	flags.StringArrayVar(&g.sockets, "socket", nil, "ask the service at this `PATH`, and look for no others; may be repeated")
	flags.StringArrayVar(&g.databases, "geoip", nil, "tell countries and networks from this `FILE`; may be repeated (default GeoLite2's, if installed)")
	flags.StringVar(&g.root, "root", "", "look for /run and /etc below this `DIR`")
	flags.BoolVar(&g.json, "json", false, "print JSON")
	root.AddCommand(g.statusCommand(), g.bansCommand(), g.logCommand(), g.whyCommand(), g.banCommand(), g.unbanCommand(), g.allowCommand(), g.doctorCommand(), g.webCommand())
	return root
}

// host reads no database of countries, which takes a moment.
func (g *globals) host() *host.Host { return host.New(g.options()) }

func (g *globals) options() host.Options {
	name := cmp.Or(os.Getenv("SUDO_USER"), os.Getenv("DOAS_USER"))
	if current, err := user.Current(); name == "" && err == nil {
		name = current.Username
	}
	return host.Options{Sockets: g.sockets, Root: g.root, User: fmt.Sprintf("%.24s", cmp.Or(name, fmt.Sprint("user ", os.Getuid())))}
}

// withNetworks fails only for a database that was asked for.
func (g *globals) withNetworks(cmd *cobra.Command, opts host.Options) (*host.Host, error) {
	paths := g.databases
	if len(paths) == 0 {
		paths = geoip.Installed()
	}
	if len(paths) > 0 {
		var err error
		if opts.Networks, err = asn.Load(paths...); opts.Networks == nil && len(g.databases) > 0 {
			return nil, err
		} else if err != nil {
			cli.PrintError(cmd.ErrOrStderr(), "nftward", err)
		}
	}
	return host.New(opts), nil
}

// show prints a result as JSON, or as its text.
func show[T any](g *globals, cmd *cobra.Command, result T, text func(*printer)) error {
	if g.json {
		return cli.JSON(cmd.OutOrStdout(), result)
	}
	p := newPrinter(cmd.OutOrStdout())
	text(p)
	return p.flush()
}

// failed is the error for the services that did not answer, or nil.
func failed(failures []host.Finding) (err error) {
	for _, f := range failures {
		err = errors.Join(err, f)
	}
	return err
}
