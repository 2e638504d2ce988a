//go:build linux

package main

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/firewall/nftfw"
	"github.com/nftward/nftward/internal/entry"
)

type editFlags struct {
	add, ban, lift, forget, hostName bool
	ports                            string
	evidence                         nftfw.Evidence
}

func (a *app) editCommand() *cobra.Command {
	var f editFlags
	cmd := &cobra.Command{
		Use:   "edit ADDRESS...",
		Short: "Show, ban or release addresses",
		Long: `With no flag, show each address's record, country and DNS block list entries.
A ban, or its end, is in the kernel when the command returns.

-d forgives: the count starts again. After -r the count stays, so one more
match may ban the address again.`,
		Example: "  nftfwedit 192.0.2.7\n  nftfwedit -b -p ssh,smtp -n manual 192.0.2.7\n  nftfwedit -b -p all --for 1h 192.0.2.7\n  nftfwedit -d 192.0.2.7",
		Args:    cobra.MinimumNArgs(1),
		RunE: a.withFirewall(func(cmd *cobra.Command, fw *nftfw.Firewall, args []string) error {
			prefixes := make([]netip.Prefix, len(args))
			for i, arg := range args {
				var err error
				if prefixes[i], err = fw.ParseAddress(arg); err != nil {
					return cli.Usagef("%w", err)
				}
			}
			if f.evidence.For != 0 && !f.ban {
				return cli.Usagef("--for goes with -b")
			} else if f.add || f.ban || f.lift || f.forget {
				return a.edit(cmd.Context(), fw, f, prefixes)
			}
			if f.ports != "" || f.evidence != (nftfw.Evidence{}) {
				return cli.Usagef("-p, -n and -m go with -a or -b")
			}
			return a.describe(cmd.Context(), fw, args, prefixes, f.hostName)
		}),
	}
	flags := cmd.Flags()
	flags.BoolVarP(&f.add, "add", "a", false, "add to the database, without a ban")
	flags.BoolVarP(&f.ban, "blacklist", "b", false, "add to the database, and ban")
	flags.BoolVarP(&f.lift, "remove", "r", false, "lift the ban, and keep the count")
	flags.BoolVarP(&f.forget, "delete", "d", false, "forgive: lift the ban, and delete the record")
	flags.BoolVarP(&f.hostName, "gethostname", "g", false, "also look up the host name")
	flags.StringVarP(&f.ports, "port", "p", "", "the `PORTS` of a new record: numbers, services or all")
	flags.StringVarP(&f.evidence.Pattern, "pattern", "n", "", "the `NAME` to list as the reason")
	flags.IntVarP(&f.evidence.Matches, "matches", "m", 0, "count `N` matches")
	flags.Var((*cli.Duration)(&f.evidence.For), "for", "with -b, ban for `DURATION`")
	cmd.MarkFlagsMutuallyExclusive("add", "blacklist", "remove", "delete")
	return cmd
}

func (a *app) edit(ctx context.Context, fw *nftfw.Firewall, f editFlags, prefixes []netip.Prefix) (err error) {
	if f.evidence.Matches < 0 {
		return cli.Usagef("-m cannot be negative")
	}
	if f.ports != "" {
		ports, err := fw.ParsePorts(f.ports)
		if err != nil {
			return cli.Usagef("-p: %w", err)
		}
		f.evidence.Ports = &ports
	}
	from := sshConnection().From
	if f.ban && slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(from) }) {
		a.logger.Warn("this bans the address of the ssh connection that it is run from", "from", from.String())
	}
	a.startProgress("changing the blacklist")
	var r nftfw.Report
	switch {
	case f.add:
		r, err = fw.Add(ctx, f.evidence, prefixes...)
	case f.ban:
		r, err = fw.Ban(ctx, f.evidence, prefixes...)
	case f.lift:
		r, err = fw.Lift(ctx, prefixes...)
	default:
		r, err = fw.Delete(ctx, prefixes...)
	}
	if a.report(r); err != nil {
		return err
	}
	if f.lift {
		a.tell("Done. The count stays, so one more match may ban again; -d forgives.")
	} else {
		a.tell("Done.")
	}
	return result(a, r)
}

// A description is what is known of one address.
type description struct {
	Address string        `json:"addr"`
	Record  *nftfw.Record `json:"record,omitempty"`
	Geo     asn.Info      `json:"geo,omitzero"`
	Host    string        `json:"host,omitempty"`
	DNSBL   []dnsblAnswer `json:"dnsbl,omitempty"`
}

func (a *app) describe(ctx context.Context, fw *nftfw.Firewall, args []string, prefixes []netip.Prefix, withHost bool) error {
	db := a.geoDatabase()
	all := make([]description, len(prefixes))
	for i, prefix := range prefixes {
		addr := prefix.Addr()
		if given, err := netip.ParseAddr(args[i]); err == nil {
			addr = given.Unmap().WithZone("") // DNS knows the address, not its network
		}
		record, found, err := fw.Lookup(ctx, prefix)
		if err != nil {
			return err
		}
		d := description{Address: entry.Format(prefix), DNSBL: askDNSBLs(ctx, a.config.dnsbls, addr)}
		if found {
			d.Record = &record
		}
		if d.Geo, err = db.Lookup(addr); err != nil {
			a.logger.Warn(err.Error())
		}
		if withHost {
			d.Host = hostName(ctx, addr)
		}
		all[i] = d
	}
	if a.json {
		return result(a, all)
	}
	var s sheet
	for _, d := range all {
		s.gap()
		s.add("IP", d.Address)
		if withHost {
			s.add("Hostname", cmp.Or(d.Host, "unknown"))
		}
		a.addDescription(&s, d)
	}
	return s.write(a.stdout)
}

func (a *app) addDescription(s *sheet, d description) {
	s.add("Country", string(d.Geo.Country))
	if d.Geo.AS != 0 {
		s.add("Network", d.Geo.AS.String()+" "+d.Geo.Name)
	}
	if d.Record == nil {
		s.add("Database", "no record")
	} else {
		s.add("Active", cmp.Or(strings.Join(d.Record.Files, ", "), "no"))
		a.addRecord(s, *d.Record)
	}
	for _, answer := range d.DNSBL {
		switch {
		case answer.Error != "":
			s.add(answer.Name, "unknown: "+answer.Error)
		case answer.Listed:
			s.add(answer.Name, fmt.Sprintf("listed %v %s", answer.Answers, answer.Reason))
		default:
			s.add(answer.Name, "not listed")
		}
	}
}

func (a *app) addRecord(s *sheet, r nftfw.Record) {
	s.add("Ports", r.Ports.String())
	if r.Stored {
		s.add("Pattern", strings.Join(r.Patterns, ", "))
		s.add("Matches", fmt.Sprintf("%d in %s", r.Matches, cli.Plural(r.Incidents, "incident")))
		s.add("First", a.date(r.First))
		s.add("Latest", a.date(r.Last))
	}
	if !r.Until.IsZero() {
		s.add("Ends", a.when(r.Until))
	} else if !r.Lifted.IsZero() {
		s.add("Lifted", a.date(r.Lifted))
	}
}
