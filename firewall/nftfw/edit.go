//go:build linux

package nftfw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftfw/internal/banfiles"
	"github.com/nftward/nftward/firewall/nftfw/internal/evidence"
	"github.com/nftward/nftward/firewall/ruledir"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/entry"
	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
)

// ParseAddress reads an address or prefix, also as a file in blacklist.d spells
// it. An IPv6 address without a length gets [Config.IPv6Mask].
func (f *Firewall) ParseAddress(text string) (netip.Prefix, error) {
	addresses, err := entry.ParseAllowed(strings.TrimSuffix(text, ".auto"))
	if err != nil {
		return netip.Prefix{}, err
	}
	p, ok := addresses.Prefix()
	if !ok {
		return p, Problem{Cause: diag.Quote(text) + " is a range that no prefix equals", Remedy: "give an address or a prefix"}
	} else if !p.Addr().Is6() || !p.IsSingleIP() || strings.ContainsAny(text, "/|") {
		return p, nil
	}
	// Like the scanner, keep clear of a neighbour that is never banned.
	if exempt, err := f.exempt.current(); err == nil {
		if narrowed, ok := reserved.Narrow(f.mask(p.Addr()), p.Addr(), exempt); ok && !f.bans.Has(f.mask(p.Addr())) {
			return narrowed, nil
		}
	}
	return f.mask(p.Addr()), nil
}

// ParsePorts reads "all", or numbers, ranges and service names.
func (f *Firewall) ParsePorts(text string) (firewall.Ports, error) { return f.dir.ParsePorts(text) }

// Evidence is what [Firewall.Add] and [Firewall.Ban] add to a record.
type Evidence struct {
	// Ports join the record's. Only a record that exists may do without.
	Ports *firewall.Ports
	// Pattern names the cause. It may be empty.
	Pattern string
	// Matches is added to the count. Zero means 1.
	Matches int
	// For, if positive, is how long a ban lasts, in place of [Config.ExpireAfter]. It
	// shortens no ban, and matches prolong it only once they would ban by themselves.
	For time.Duration
}

// Add adds an incident to each prefix's record, and bans nothing. If a prefix
// overlaps the whitelist or the never-ban list, nothing is done and the error is
// [ipdb.ErrExempt].
func (f *Firewall) Add(ctx context.Context, e Evidence, prefixes ...netip.Prefix) (Report, error) {
	return f.add(ctx, ipdb.ActionCount, e, prefixes)
}

// Ban is [Firewall.Add], and bans whatever the count is. The bans are in the
// kernel when it returns.
func (f *Firewall) Ban(ctx context.Context, e Evidence, prefixes ...netip.Prefix) (Report, error) {
	return f.add(ctx, ipdb.ActionBan, e, prefixes)
}

// maxTimedBan keeps the date of the ban's file within what file systems hold.
const maxTimedBan = 3653 * day

func (f *Firewall) add(ctx context.Context, action ipdb.Action, e Evidence, prefixes []netip.Prefix) (Report, error) {
	switch {
	case e.Matches < 0:
		return Report{}, errors.New("the number of matches is negative")
	case e.For < 0 || e.For > maxTimedBan:
		return Report{}, errors.New("a ban for a set time can last up to 10 years")
	case e.Ports != nil && e.Ports.IsNone():
		return Report{}, errors.New("no ports are given")
	}
	v := ipdb.Verdict{Action: action, Weight: cmp.Or(e.Matches, 1), Label: e.Pattern, Terms: ipdb.Terms{Ban: e.For}}
	if e.Ports != nil {
		v.Ports = evidence.ListPorts(*e.Ports)
	}
	return f.edit(ctx, prefixes, action == ipdb.ActionBan, func(db *evidence.DB, prefixes []netip.Prefix, report *Report) error {
		exempt, exemptErr := f.exempt.current()
		rows, err := db.Rows(ctx, prefixes)
		if err := cmp.Or(exemptErr, err); err != nil {
			return err
		}
		for _, p := range prefixes {
			if exempt(p) {
				return fmt.Errorf("%s %w: the whitelist, the host's own, private ranges or the never-ban list", banfiles.Address(p), ipdb.ErrExempt)
			} else if e.Ports == nil && rows[p] == nil {
				return fmt.Errorf("%s has no record yet, so give its ports", banfiles.Address(p))
			}
			date, banned := f.bans.Date(p)
			if until := date.Add(f.config.ExpireAfter); banned && e.For > 0 && until.After(f.now().Add(e.For)) {
				report.Notes = appendNew(report.Notes, Problem{
					Cause:  banfiles.Address(p) + " is banned for longer already, until " + until.Format(time.DateTime) + ", and now on these ports too",
					Remedy: "to shorten it, delete the record and ban again",
				})
			}
		}
		return db.Edit(ctx, v, prefixes)
	})
}

// Lift ends the bans of exactly these prefixes, and keeps their records. They are
// out of the kernel when it returns, but the count stays, so one more match may ban
// again. The notes name the prefixes that had no ban, and the files that still ban
// one, such as hand-made ones.
func (f *Firewall) Lift(ctx context.Context, prefixes ...netip.Prefix) (Report, error) {
	return f.lift(ctx, ipdb.ActionLift, prefixes)
}

// Delete is [Firewall.Lift], and deletes the records too, so that the count starts again.
func (f *Firewall) Delete(ctx context.Context, prefixes ...netip.Prefix) (Report, error) {
	return f.lift(ctx, ipdb.ActionClear, prefixes)
}

func (f *Firewall) lift(ctx context.Context, action ipdb.Action, prefixes []netip.Prefix) (Report, error) {
	return f.edit(ctx, prefixes, true, func(db *evidence.DB, prefixes []netip.Prefix, report *Report) error {
		if err := db.Edit(ctx, ipdb.Verdict{Action: action}, prefixes); err != nil {
			return err
		}
		lifted, err := f.bans.Remove(ctx, prefixes)
		if err != nil {
			return err
		}
		left, err := f.dir.ListFiles(firewall.Blacklist)
		// There may be a million files, and thousands of prefixes.
		var asked blacknets.Builder
		for _, p := range prefixes {
			asked.AddPrefix(p)
		}
		within, _ := asked.Set() // the prefixes are valid
		left = slices.DeleteFunc(left, func(file ruledir.ListFile) bool { return !within.OverlapsPrefix(file.Prefix) })
		slices.SortFunc(lifted, netip.Prefix.Compare)
		for _, p := range prefixes {
			_, hadBan := slices.BinarySearchFunc(lifted, p, netip.Prefix.Compare)
			for _, file := range left {
				if file.Prefix.Overlaps(p) {
					hadBan, report.Notes = true, append(report.Notes, Problem{
						File: f.bans.Path(file.Name), Cause: "this file still bans " + banfiles.Address(p), Remedy: liftRemedy(file.Prefix, file.Auto),
					})
				}
			}
			if !hadBan {
				report.Notes = append(report.Notes, Problem{Cause: banfiles.Address(p) + " had no ban", Remedy: "if it is blocked, nftfw explain says why"})
			}
		}
		return err
	})
}

func liftRemedy(p netip.Prefix, auto bool) string {
	if auto {
		return "run nftfwedit -d " + banfiles.Address(p)
	}
	return "delete the file, and run nftfw load"
}

// edit makes a change to the records, and loads the blacklist if load is set or a file has changed.
func (f *Firewall) edit(ctx context.Context, prefixes []netip.Prefix, load bool, change func(*evidence.DB, []netip.Prefix, *Report) error) (report Report, err error) {
	var clean []netip.Prefix
	for _, p := range prefixes {
		if p.Addr().Is4In6() {
			p = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-96)
		}
		if !p.IsValid() {
			return report, errors.New("a prefix is invalid")
		}
		clean = append(clean, p.Masked())
	}
	var changed *evidence.DB // a repeated turn must not count twice
	err = f.freshTurn(&report)(ctx, func(db *evidence.DB) error {
		if changed != db {
			if err := change(db, clean, &report); err != nil {
				return err
			}
			changed = db
		}
		return f.enforce(ctx, db, banfiles.Unlimited, func(done banfiles.Changes) error {
			if !load && !needsLoad(done) {
				return nil
			}
			return f.loadAfterChange(ctx, firewall.Blacklist, &report)
		})
	})
	return report, err
}
