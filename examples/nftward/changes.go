package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/internal/entry"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/admin/host"
	"github.com/nftward/nftward/ipdb/neverban"
)

func (g *globals) banCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ban ADDRESS",
		Short: "ban an address or a network",
		Long: `Ban an address or a network on all ports, in one of the services. The bot guard, which
blocks only its web ports, is used if there is no other. It refuses the address that you
are logged in from. Unless you name the service, it also refuses what any service exempts,
whitelists or ignores, and refuses while one cannot be asked.`,
		Example: "  nftward ban 198.51.100.7 --for 1h\n  nftward ban 203.0.113.0/24 --for ever --note 'card testing'",
		Args:    cobra.ExactArgs(1),
	}
	length := cmd.Flags().String("for", "1h", "how long: a `DURATION` such as 10m, 2h or 7d, or \"ever\"")
	note := cmd.Flags().String("note", "", "keep this `TEXT` with the ban")
	in := cmd.Flags().String("service", "", "ban in the service of this `NAME`, whatever the others exempt")
	force := cmd.Flags().Bool("force", false, "even if that ends this ssh connection")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		prefix, err := parsePrefix(args[0])
		if err != nil {
			return err
		}
		duration := cli.Duration(ipdb.Forever)
		if !strings.EqualFold(*length, "ever") && !strings.EqualFold(*length, "forever") {
			if err := duration.Set(*length); err != nil {
				return cli.Usagef(`--for %q: %v, or "ever"`, *length, err)
			}
		}
		client, _, _ := strings.Cut(cli.SSHConnection(), " ")
		if own, err := netip.ParseAddr(client); err == nil && !*force && mayCover(prefix, own) {
			return fmt.Errorf("you are logged in from %v, and this could lock you out; if that is meant, add --force", own)
		}
		h := g.host()
		name, err := h.Ban(cmd.Context(), admin.BanRequest{Prefix: prefix, For: time.Duration(duration), Note: *note}, *in)
		if err != nil {
			return err
		}
		page := h.Bans(cmd.Context(), host.Query{Query: admin.Query{Within: netip.PrefixFrom(prefix.Addr(), prefix.Addr().BitLen())}, Service: name})
		page.Bans = slices.DeleteFunc(page.Bans, func(b host.Ban) bool { return b.Prefix.Bits() > prefix.Bits() })
		return show(g, cmd, map[string][]host.Ban{"bans": page.Bans}, func(p *printer) {
			for _, b := range page.Bans {
				p.line("%s: %s is banned on %s, %s.", name, b.Source(), portsText(&b.Ban), untilText(b.Until))
			}
		})
	}
	return cmd
}

// mayCover allows for the bot guard, which bans an IPv6 address with its /64.
func mayCover(ban netip.Prefix, addr netip.Addr) bool {
	return netip.PrefixFrom(ban.Addr(), min(ban.Bits(), 64)).Contains(addr.Unmap().WithZone(""))
}

func (g *globals) unbanCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "unban ADDRESS",
		Short: "clear an address or a network in every service",
		Long: `Clear the bans and counts of an address or a network in every service, and on the other
nodes of a fleet. Then name whatever still blocks it, and fail if anything does: a list,
a hand-made file, or a wider ban that a person made.`,
		Example: "  nftward unban 198.51.100.7",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			prefix, err := parsePrefix(args[0])
			if err != nil {
				return err
			}
			result := g.host().Unban(cmd.Context(), prefix)
			return outcome(&result.Explanation, show(g, cmd, result, func(p *printer) {
				for _, name := range slices.Sorted(maps.Keys(result.Cleared)) {
					if cleared := result.Cleared[name]; len(cleared) == 1 {
						p.line("%s: cleared %s", name, entry.Format(cleared[0]))
					} else {
						p.line("%s: cleared %d addresses and networks", name, len(cleared))
					}
				}
				if len(result.Cleared)+len(result.Failures) == 0 {
					p.line("There was no ban or count to clear.")
				}
				p.remaining(prefix, &result.Explanation)
			}))
		},
	}
}

// outcome fails unless the address is free.
func outcome(e *host.Explanation, err error) error {
	if err = errors.Join(err, failed(e.Failures)); !e.IsFree() {
		return cli.Exit(cli.ExitFailed, err)
	}
	return err
}

func (p *printer) remaining(prefix netip.Prefix, e *host.Explanation) {
	if e.IsFree() {
		p.line("No ban or list blocks %s now.", entry.Format(prefix))
	}
	for _, a := range e.Answers {
		if !a.Blocks() && a.Kernel != admin.KernelDiffers {
			continue
		}
		p.line("%s is still blocked by %s:", entry.Format(prefix), a.Service)
		for _, r := range a.Reasons {
			if r.Evidence = nil; r.Blocks {
				p.reason(&r, 0)
			}
		}
		p.kernel(&a)
	}
}

// Nobody means to exempt a wider network than these.
const widestIPv4, widestIPv6 = 8, 16

func (g *globals) allowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "allow ADDRESS",
		Short: "add an address or a network to the never-ban list",
		Long: `Add an address or a network to ` + neverban.DefaultFile + `, or to the file that
NFTWARD_NEVER_BAN names. Then wait for the services to lift its bans, and name whatever
still blocks it. It opens no port. To take it back, delete the line.`,
		Example: "  nftward allow 203.0.113.5 --note 'the office'",
		Args:    cobra.ExactArgs(1),
	}
	note := cmd.Flags().String("note", "", "write this `TEXT` beside it")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		prefix, err := parsePrefix(args[0])
		if err != nil {
			return err
		}
		path := cmp.Or(service.NeverBanFile(), filepath.Join(g.root, neverban.DefaultFile))
		if prefix.Bits() < widestIPv4 || prefix.Addr().Is6() && prefix.Bits() < widestIPv6 {
			return cli.Usagef("%v would exempt much of the Internet; if that is meant, write it in %s yourself", prefix, path)
		}
		comment := strings.TrimPrefix(fmt.Sprintf("%s, %s, %s", *note, g.options().User, time.Now().Format(time.DateOnly)), ", ")
		added, err := neverban.Add(path, prefix, comment)
		if _, badLines := errors.AsType[neverban.Problems](err); err != nil && !badLines {
			return err
		}
		result := struct {
			File  string `json:"file"`
			Added bool   `json:"added"`
			host.Explanation
		}{path, added, g.host().AwaitExemption(cmd.Context(), prefix)}
		// The list is best filled before any service runs.
		result.Failures = slices.DeleteFunc(result.Failures, func(f host.Finding) bool { return f.Service == "" })
		return outcome(&result.Explanation, errors.Join(err, show(g, cmd, result, func(p *printer) {
			if added {
				p.line("Added %s to %s.", entry.Format(prefix), path)
			} else {
				p.line("%s has %s already.", path, entry.Format(prefix))
			}
			p.remaining(prefix, &result.Explanation)
		})))
	}
	return cmd
}
