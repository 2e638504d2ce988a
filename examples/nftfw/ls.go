//go:build linux

package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ncruces/go-strftime"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/examples/internal/ini"
	"github.com/nftward/nftward/firewall/nftfw"
	"github.com/nftward/nftward/internal/entry"
)

type lsFlags struct {
	all, ends, byMatches, byIncidents, reverse, noBorder, noGeo, web bool
	split                                                            string
}

// A listedRecord is a record with what the GeoIP databases add.
type listedRecord struct {
	nftfw.Record
	Geo asn.Info `json:"geo,omitzero"`
}

func (a *app) lsCommand() *cobra.Command {
	var f lsFlags
	cmd := &cobra.Command{
		Use:     "ls",
		Short:   "List the bans",
		Long:    "List the banned addresses with their records, the latest first. It needs no root.",
		Example: "  nftfwls\n  nftfwls -a -m -n | head\n  nftfwls --json",
		Args:    cobra.NoArgs,
		RunE: a.withFirewall(func(cmd *cobra.Command, fw *nftfw.Firewall, _ []string) (err error) {
			split := a.config.splitPatterns
			if f.split != "" {
				if split, err = (ini.Entry{Value: f.split}).Bool(); err != nil {
					return cli.Usagef("-p takes yes or no")
				}
			}
			records, err := fw.Records(cmd.Context())
			if err != nil {
				return err
			}
			listed := a.locate(f.choose(records), !f.noGeo)
			switch {
			case a.json:
				return result(a, listed)
			case f.web:
				return a.recordTable(listed, split, f.ends).writeHTML(a.stdout)
			}
			return a.recordTable(listed, split, f.ends).writeText(a.stdout, !f.noBorder)
		}),
	}
	flags := cmd.Flags()
	flags.BoolVarP(&f.all, "all", "a", false, "list all records, also those without a ban")
	flags.BoolVarP(&f.ends, "ends", "e", false, "add a column with the end of each ban")
	flags.BoolVarP(&f.byMatches, "matchcount", "m", false, "sort by matches")
	flags.BoolVarP(&f.byIncidents, "incidents", "i", false, "sort by incidents")
	flags.BoolVarP(&f.reverse, "reverse", "r", false, "reverse the order")
	flags.BoolVarP(&f.noBorder, "noborder", "n", false, "draw no border")
	flags.BoolVarP(&f.noGeo, "nogeo", "g", false, "show no countries")
	flags.BoolVarP(&f.web, "web", "w", false, "print an HTML table")
	flags.StringVarP(&f.split, "pattern-split", "p", "", "put each pattern on a line of its own: `yes|no`")
	flags.SetNormalizeFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		return pflag.NormalizedName(strings.ReplaceAll(name, "_", "-")) // the original's manual has --pattern_split
	})
	return cmd
}

func (f lsFlags) choose(records []nftfw.Record) []nftfw.Record {
	records = slices.DeleteFunc(records, func(r nftfw.Record) bool { return !f.all && len(r.Files) == 0 })
	slices.SortFunc(records, func(x, y nftfw.Record) int {
		switch {
		case f.byMatches && x.Matches != y.Matches:
			return cmp.Compare(y.Matches, x.Matches)
		case f.byIncidents && x.Incidents != y.Incidents:
			return cmp.Compare(y.Incidents, x.Incidents)
		}
		return cmp.Or(y.Last.Compare(x.Last), x.Prefix.Compare(y.Prefix))
	})
	if f.reverse {
		slices.Reverse(records)
	}
	return records
}

func (a *app) locate(records []nftfw.Record, geo bool) []listedRecord {
	var db *asn.DB
	if geo && len(records) > 0 {
		db = a.geoDatabase()
	}
	listed := make([]listedRecord, len(records))
	for i, r := range records {
		info, err := db.Lookup(r.Prefix.Addr())
		if err != nil {
			a.logger.Warn(err.Error())
			db = nil
		}
		listed[i] = listedRecord{r, info}
	}
	return listed
}

func (a *app) recordTable(records []listedRecord, split, ends bool) *table {
	t := &table{heading: []string{fmt.Sprintf("IP(%d)", len(records)), "Port", "Ct/Incd", "Latest", "First", "Duration", "Pattern"}}
	if ends {
		t.heading = append(t.heading, "Ends")
	}
	for _, r := range records {
		counts := "-"
		if r.Stored {
			counts = fmt.Sprintf("%d/%d", r.Matches, r.Incidents)
		}
		latest, first, lasted := a.times(r.Record)
		address := strings.TrimSpace(string(r.Geo.Country) + " " + entry.Format(r.Prefix))
		cells := []string{address, r.Ports.String(), counts, latest, first, lasted, cmp.Or(strings.Join(r.Patterns, ","), "-"), a.end(r.Record)}
		if !ends && !r.Lifted.IsZero() {
			cells[1] = "lifted" // scripts count on the original's columns
		}
		t.add(cells[:len(t.heading)]...)
		if split && len(r.Patterns) > 0 {
			t.rows[len(t.rows)-1][6] = r.Patterns
		}
	}
	return t
}

// end returns the column Ends.
func (a *app) end(r nftfw.Record) string {
	switch {
	case !r.Until.IsZero():
		return a.date(r.Until)
	case len(r.Files) > 0:
		return "never"
	case !r.Lifted.IsZero():
		return "lifted"
	}
	return "not banned"
}

// times returns the columns Latest, First and Duration.
func (a *app) times(r nftfw.Record) (latest, first, lasted string) {
	if r.First.Equal(r.Last) || r.First.IsZero() {
		return a.date(r.Last), "-", "-"
	}
	return a.date(r.Last), a.date(r.First), cli.Span(r.Last.Sub(r.First))
}

func (a *app) date(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return strftime.Format(a.config.dateFormat, t.Local())
}
