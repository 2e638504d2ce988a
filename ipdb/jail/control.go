package jail

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/logcount"
)

// ErrNoJail means that the group has no jail of that name.
var ErrNoJail = errors.New("there is no such jail")

func (g *Group) jail(name string) (*running, error) {
	if j := g.policy.jails.Load().byName[name]; j != nil {
		return j, nil
	}
	return nil, fmt.Errorf("%s: %w", diag.Quote(name), ErrNoJail)
}

// Ban bans offenders for the jail's time, whatever it exempts, and returns how many were not
// banned before. The bans are in force when it returns. If any overlaps the never-ban list,
// it bans none and returns [ipdb.ErrExempt].
func (g *Group) Ban(ctx context.Context, jail string, offenders ...Offender) (int, error) {
	j, err := g.jail(jail)
	if err != nil {
		return 0, err
	}
	now := g.opts.Now()
	var batch ipdb.Batch
	for _, o := range offenders {
		prefix, label := o.stored()
		earlier, err := g.policy.jails.Load().repeatOf(ctx, g.engine.Store(), j, prefix, now)
		if err != nil {
			return 0, err
		}
		v := ipdb.Verdict{Key: ipdb.Key{Prefix: prefix, Scope: ipdb.Scope{Rule: j.rule}}, Action: ipdb.ActionBan, Time: now, Terms: j.terms(earlier), Label: label}
		v.Terms.Limit = 0 // which marks the ban as made by hand
		batch.Verdicts = append(batch.Verdicts, v)
	}
	return g.apply(ctx, batch, true)
}

// Unban ends the bans that lie within the offenders, or with none all bans, and returns how
// many there were. It forgets their counts and earlier bans too. An empty name means every jail.
func (g *Group) Unban(ctx context.Context, jail string, offenders ...Offender) (int, error) {
	if _, err := g.jail(jail); err != nil && jail != "" {
		return 0, err
	}
	now := g.opts.Now()
	var batch ipdb.Batch
	for r, err := range ipdb.Records(ctx, g.engine.Store(), 0) {
		if err != nil {
			return 0, err
		}
		if name := jailOf(r.Key); name == "" || jail != "" && name != jail {
			continue
		}
		holds := func(o Offender) bool {
			prefix, _ := o.stored()
			// An IPv6 address stands for the network by which the jail counts it.
			return prefix.Overlaps(r.Key.Prefix) && (prefix.Bits() <= r.Key.Prefix.Bits() || r.BanningTally().Terms.Limit > 0)
		}
		if len(offenders) == 0 && !r.Banned(now) && earlierBans(&r, now) == 0 || len(offenders) > 0 && !slices.ContainsFunc(offenders, holds) {
			continue
		}
		batch.Verdicts = append(batch.Verdicts, ipdb.Verdict{Key: r.Key, Action: ipdb.ActionClear, Time: now})
	}
	return g.apply(ctx, batch, false)
}

// apply returns how many keys have come to be banned, or not to be.
func (g *Group) apply(ctx context.Context, batch ipdb.Batch, banned bool) (n int, _ error) {
	changes, err := g.engine.Apply(ctx, batch)
	if err != nil {
		return 0, err
	}
	now := g.opts.Now()
	for i := range changes {
		if c := &changes[i]; c.Old.Banned(now) != banned && c.New.Banned(now) == banned {
			n++
		}
	}
	return n, g.engine.Sync(ctx)
}

// Report counts a failure that no log has. Without a time it is now.
func (g *Group) Report(ctx context.Context, jail string, f Failure) error {
	j, err := g.jail(jail)
	if err != nil {
		return err
	}
	if f.Time.IsZero() {
		f.Time = g.opts.Now()
	}
	return g.report(ctx, g.admit(ctx, j, finding{Failure: f, count: 1}, nil))
}

// Accepts reports whether a key is that of one of the jails, which does not exempt it.
// It suits the Accept of package fleet.
func (g *Group) Accepts(key ipdb.Key) bool {
	j := g.policy.jails.Load().byName[jailOf(key)]
	return j != nil && key.Protocol == 0 && key.Port == 0 && (isIdentity(key.Prefix) || !j.exemptions.overlaps(key.Prefix))
}

// Stats count what a jail has done since the group was opened.
type Stats struct {
	Failures uint64 `json:"failures"`
	Bans     uint64 `json:"bans"`     // the restored ones too
	Banned   int    `json:"banned"`   // now
	Timeouts uint64 `json:"timeouts"` // of an expression on a line
	// Log is zero for a jail that has no detector.
	Log logcount.Activity `json:"log"`
}

// Stats returns the figures of each jail, by its name.
func (g *Group) Stats() map[string]Stats {
	all, logs := map[string]Stats{}, g.meter.Activity()
	for _, j := range g.policy.jails.Load().all {
		all[j.Name] = Stats{Failures: j.failures.Load(), Bans: j.bans.Load(), Banned: g.announcer.banned(j.Name), Timeouts: j.timeouts.Load(), Log: logs[j.Name]}
	}
	return all
}

// A Listing says who is in a jail.
type Listing struct {
	Bans    []Ban `json:"bans"`    // the oldest first
	Failing int   `json:"failing"` // the offenders that have a count
}

// List returns the listing of each jail, by its name. It reads the whole store.
func (g *Group) List(ctx context.Context) (map[string]Listing, error) {
	now, jails := g.opts.Now(), g.policy.jails.Load()
	bans, failing := map[ipdb.Key]*Ban{}, map[ipdb.Key]bool{} // a record that changes meanwhile comes twice
	for r, err := range ipdb.Records(ctx, g.engine.Store(), 0) {
		if err != nil {
			return nil, err
		}
		delete(bans, r.Key)
		if jails.byName[jailOf(r.Key)] == nil || g.opts.NeverBan.Overlaps(r.Key.Prefix) {
			continue
		}
		if ban, banned := r.Ban(now); banned {
			bans[r.Key] = banOf(&r, ban.Until)
		}
		failing[r.Key] = r.Count(now) > 0
	}
	all := map[string]Listing{}
	for _, j := range jails.all {
		all[j.Name] = Listing{}
	}
	for key, counts := range failing {
		l := all[jailOf(key)]
		if counts {
			l.Failing++
		}
		if b := bans[key]; b != nil {
			l.Bans = append(l.Bans, *b)
		}
		all[jailOf(key)] = l
	}
	for _, l := range all {
		sortBans(l.Bans)
	}
	return all, nil
}

func sortBans(bans []Ban) {
	slices.SortFunc(bans, func(a, b Ban) int {
		return cmp.Or(a.Start.Compare(b.Start), a.Offender.Prefix.Compare(b.Offender.Prefix), cmp.Compare(a.Offender.ID, b.Offender.ID))
	})
}
