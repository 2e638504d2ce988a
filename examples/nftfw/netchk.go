//go:build linux

package main

import (
	"cmp"
	"fmt"
	"net/netip"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/firewall/nftfw"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/entry"
)

type netchkResult struct {
	Covered  []nftfw.Overlap `json:"covered"`
	Problems diag.Problems   `json:"problems"`
}

func (a *app) netchkCommand() *cobra.Command {
	var list bool
	cmd := &cobra.Command{
		Use:     "netchk",
		Short:   "Check blacknets.d, and find the records that it covers",
		Long:    "Report bad lines in blacknets.d, and list the recorded addresses that it blocks\nanyway. With nothing to report it prints nothing. A bad line makes it fail.",
		Example: "  nftnetchk\n  nftnetchk -l | xargs -r nftfwedit -d",
		Args:    cobra.NoArgs,
		RunE: a.withFirewall(func(cmd *cobra.Command, fw *nftfw.Firewall, _ []string) error {
			a.startProgress("reading blacknets.d")
			covered, r, err := fw.Covered(cmd.Context())
			if a.report(nftfw.Report{Notes: r.Notes}); err != nil {
				return err
			}
			switch {
			case a.json:
				err = result(a, netchkResult{orEmpty(covered), orEmpty(r.Problems)})
			case list:
				for _, c := range covered {
					_, err = fmt.Fprintln(a.stdout, entry.Format(c.Prefix))
				}
			case len(covered) > 0:
				err = a.writeCovered(cmd, fw, covered)
			}
			return cmp.Or(err, r.Problems.Err())
		}),
	}
	cmd.Flags().BoolVarP(&list, "list", "l", false, "print only the addresses")
	return cmd
}

func (a *app) writeCovered(cmd *cobra.Command, fw *nftfw.Firewall, covered []nftfw.Overlap) error {
	all, err := fw.Records(cmd.Context())
	if err != nil {
		return err
	}
	records := make(map[netip.Prefix]nftfw.Record, len(all))
	for _, r := range all {
		records[r.Prefix] = r
	}
	t := table{heading: []string{"IP", "Found in", "Net", "Latest", "First", "Duration"}}
	for _, c := range covered {
		latest, first, lasted := a.times(records[c.Prefix])
		t.add(entry.Format(c.Prefix), filepath.Base(c.File), c.Net.String(), latest, first, lasted)
	}
	return t.writeText(a.stdout, true)
}
