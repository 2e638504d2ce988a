package main

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/blocklist/control"
)

type dumpOptions struct {
	database                                     string
	all, banned, remaining, noHeader, wide, json bool
}

func dumpCommand(s spelling) *cobra.Command {
	var opts dumpOptions
	cmd := &cobra.Command{
		Use:   "dump",
		Short: "List counts and bans",
		Long: `Lists the clients that have failed but are not yet banned, or with -b those that
are. The id is what the control program answered, or OK for any other ban.`,
		Example: fmt.Sprintf("  %s dump -br\n  %[1]s dump -a --json", s.ctl()),
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			now := time.Now()
			progress := cli.StartProgress(cmd.ErrOrStderr(), "reading the database", 0)
			entries, err := readEntries(cmd.Context(), &opts, now)
			if progress.Stop(); err != nil {
				return err
			}
			if opts.json {
				return cli.JSON(cmd.OutOrStdout(), entries)
			}
			return printEntries(cmd.OutOrStdout(), entries, &opts, now)
		},
	}
	f := cmd.Flags()
	addDatabaseFlag(f, &opts.database)
	f.BoolVarP(&opts.all, "all", "a", false, "list both the banned and the rest")
	f.BoolVarP(&opts.banned, "banned", "b", false, "list only the banned")
	f.BoolVarP(&opts.remaining, "remaining", "r", false, "show the time remaining, and not the last access")
	f.BoolVarP(&opts.noHeader, "no-header", "n", false, "leave out the header")
	f.BoolVarP(&opts.wide, "wide", "w", false, "make room for IPv6 addresses")
	f.BoolVar(&opts.json, "json", false, "print JSON")
	f.BoolP("debug", "d", false, "has no effect; the original takes it")
	return cmd
}

// A target is a key as JSON has it.
type target struct {
	Name     string       `json:"name"`
	Prefix   netip.Prefix `json:"prefix"`
	Protocol string       `json:"protocol"`
	Port     uint16       `json:"port"` // 0 is all
}

func targetOf(k ipdb.Key) target { return target{k.Rule, k.Prefix, k.Protocol.String(), k.Port} }

type entry struct {
	target
	ID         string     `json:"id"`
	Banned     bool       `json:"banned"`
	Count      int        `json:"count"`
	Nfail      *int       `json:"nfail"` // null is never
	LastAccess time.Time  `json:"last_access"`
	Expires    *time.Time `json:"expires"` // null is never
}

// unlessZero gives JSON's null for the zero value.
func unlessZero[T comparable](v T) *T {
	var zero T
	if v == zero {
		return nil
	}
	return &v
}

func entryOf(r ipdb.Record, now time.Time) entry {
	latest := r.Own
	for _, t := range r.Peers {
		if t.Last.After(latest.Last) {
			latest = t
		}
	}
	ban, banned := r.Ban(now)
	if !banned && latest.Terms.Window != ipdb.Forever {
		ban.Until = latest.Last.Add(latest.Terms.Window)
	}
	return entry{
		target: targetOf(r.Key), Banned: banned, Count: r.Count(now), Nfail: unlessZero(latest.Terms.Limit),
		LastAccess: cmp.Or(latest.Last, latest.BanAt), Expires: unlessZero(ban.Until),
	}
}

func readEntries(ctx context.Context, opts *dumpOptions, now time.Time) ([]entry, error) {
	store, err := openExisting(ctx, opts.database, true)
	if err != nil {
		return nil, err
	}
	defer store.Close()
	ids, err := control.IDs(ctx, store)
	if err != nil {
		return nil, err
	}
	found := map[ipdb.Key]entry{} // a record that changes meanwhile comes twice
	for r, err := range ipdb.Records(ctx, store, 0) {
		if err != nil {
			return nil, err
		}
		e := entryOf(r, now)
		if e.Banned {
			e.ID = cmp.Or(ids[r.Key], "OK")
		}
		if found[r.Key] = e; !e.Banned && e.Count == 0 || !opts.all && e.Banned != opts.banned {
			delete(found, r.Key)
		}
	}
	entries := slices.AppendSeq([]entry{}, maps.Values(found))
	slices.SortFunc(entries, func(a, b entry) int {
		return cmp.Or(a.Prefix.Compare(b.Prefix), cmp.Compare(a.Port, b.Port), strings.Compare(a.Protocol, b.Protocol), strings.Compare(a.Name, b.Name))
	})
	return entries, nil
}

func printEntries(w io.Writer, entries []entry, opts *dumpOptions, now time.Time) error {
	out := bufio.NewWriter(w)
	width, when := len("255.255.255.255"), "last access"
	if opts.wide {
		width = 8*5 - 1
	}
	if opts.remaining {
		when = "remaining time"
	}
	const row = "%-15s\t%*s/%s:%s\t%s\t%s\t%s\n"
	if !opts.noHeader {
		fmt.Fprintf(out, row, "rulename", width, "address", "ma", "port", "id", "nfail", when)
	}
	for _, e := range entries {
		switch {
		case !opts.remaining:
			when = e.LastAccess.Local().Format("2006/01/02 15:04:05")
		case e.Expires == nil:
			when = "never"
		default:
			when = span(e.Expires.Sub(now))
		}
		fmt.Fprintf(out, row, cmp.Or(diag.Escape(e.Name), "*"), width, e.Prefix.Addr(), strconv.Itoa(e.Prefix.Bits()), orStar(unlessZero(int(e.Port))),
			diag.Escape(e.ID), strconv.Itoa(e.Count)+"/"+orStar(e.Nfail), when)
	}
	return out.Flush()
}

func orStar(n *int) string {
	if n == nil {
		return "*"
	}
	return strconv.Itoa(*n)
}

// span writes a duration as the configuration does, as in 1d6h.
func span(d time.Duration) string {
	var text strings.Builder
	for i, unit := range []time.Duration{24 * time.Hour, time.Hour, time.Minute, time.Second} {
		if d >= unit {
			fmt.Fprintf(&text, "%d%c", d/unit, "dhms"[i])
			d %= unit
		}
	}
	return cmp.Or(text.String(), "0s")
}
