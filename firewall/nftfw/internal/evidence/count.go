package evidence

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
)

// A Batch is offences, the checkpoints that follow them, and what judges them.
type Batch struct {
	Offences    []ipdb.Offence
	Checkpoints []ipdb.Checkpoint
	Policy      ipdb.Policy
	// Prolonging has the labels whose matches add nothing to a count.
	Prolonging map[string]bool
	// Exempt reports whether a prefix holds an address that is never banned, and
	// FileDate whether it is banned. They are not called without offences.
	Exempt   func(netip.Prefix) bool
	FileDate func(netip.Prefix) (time.Time, bool)
}

// Counted is what became of a batch's matches.
type Counted struct {
	Matches, Exempted int

	lines []ipdb.Verdict // for [DB.KeepLines]
}

// Count commits a batch: its records, their rows and the checkpoints, all or none.
//
// It does the work of [ipdb.Engine.Report], which cannot ask for a file, and would
// put the log lines in the records.
func (db *DB) Count(ctx context.Context, b Batch) (counted Counted, _ error) {
	now := db.opts.Now()
	verdicts := make([]ipdb.Verdict, 0, len(b.Offences))
	var last ipdb.Offence
	var bannable bool
	for _, o := range b.Offences {
		sample, count := o.Sample, max(o.Count, 1)
		o.Sample, o.Count, o.Time = "", 0, now
		// Offences that differ only in their lines make one verdict.
		if o != last {
			last = o
			verdicts, bannable = db.appendVerdict(ctx, &b, verdicts, o, count)
		}
		if !bannable {
			counted.Exempted += count
			continue
		}
		v := &verdicts[len(verdicts)-1]
		v.Weight += count
		// The firewall's own log says less than the lines that caused the ban.
		if sample != "" && v.Action != ipdb.ActionCountKnown {
			counted.lines = append(counted.lines, ipdb.Verdict{Key: v.Key, Time: now, Terms: db.countOnly(), Sample: sample})
		}
	}
	putUpdatesLast(verdicts)
	matches := make([]int, len(verdicts))
	for i := range verdicts {
		if matches[i] = verdicts[i].Weight; b.Prolonging[verdicts[i].Label] {
			verdicts[i].Weight = 0
		}
	}
	changes, err := db.apply(ctx, ipdb.Batch{Verdicts: verdicts, Checkpoints: b.Checkpoints})
	if err != nil {
		return Counted{}, err
	}
	changed := make(map[netip.Prefix]bool, len(changes))
	for i := range changes {
		changed[changes[i].New.Key.Prefix] = true
	}
	for i := range verdicts {
		if changed[verdicts[i].Key.Prefix] {
			counted.Matches += matches[i]
		}
	}
	db.lastLines = counted.lines
	return counted, nil
}

// appendVerdict reports whether the offender can be banned. The verdict will weigh at least count.
func (db *DB) appendVerdict(ctx context.Context, b *Batch, verdicts []ipdb.Verdict, o ipdb.Offence, count int) ([]ipdb.Verdict, bool) {
	v, ok := b.Policy.Judge(o)
	if ok {
		v.Key.Prefix, ok = reserved.Narrow(v.Key.Prefix, o.Addr, b.Exempt)
	}
	if !ok {
		return verdicts, false
	}
	if bansAnyway := v.Terms.Limit > 0 && count >= v.Terms.Limit; !bansAnyway && db.prolongs(ctx, b, v.Key, o.Time) {
		v.Terms.Limit = 1
	}
	return append(verdicts, v), true
}

// prolongs reports whether a key has a ban that any match prolongs: one that is not for a set time.
func (db *DB) prolongs(ctx context.Context, b *Batch, key ipdb.Key, now time.Time) bool {
	date, banned := b.FileDate(key.Prefix)
	// The files of a flood are fresh, and so cost no query.
	if !banned || now.Sub(date).Abs() < 2*time.Minute {
		return banned
	}
	record, err := db.store.Get(ctx, key) // the commit reports a failure
	return err != nil || !db.isTimed(&record)
}

// isTimed reports whether a record's own ban has another length than the usual one.
func (db *DB) isTimed(r *ipdb.Record) bool {
	return r.Own.BanFor != 0 && r.Own.BanFor != db.opts.Terms.Ban && r.Own.BanAt.After(latest(r, liftedAt))
}

// putUpdatesLast lets an update find the record that an offence makes. It keeps
// each incident's verdicts together, since one that is split counts twice.
func putUpdatesLast(verdicts []ipdb.Verdict) {
	if !slices.ContainsFunc(verdicts, func(v ipdb.Verdict) bool {
		return v.Action == ipdb.ActionCountKnown || v.Incident != verdicts[0].Incident
	}) {
		return
	}
	type incident struct {
		prefix netip.Prefix
		number int64
	}
	offences := map[incident]int{} // 1 if it has any
	for _, v := range verdicts {
		if v.Action == ipdb.ActionCount {
			offences[incident{v.Key.Prefix, v.Incident}] = 1
		}
	}
	slices.SortStableFunc(verdicts, func(a, b ipdb.Verdict) int {
		return cmp.Or(
			offences[incident{b.Key.Prefix, b.Incident}]-offences[incident{a.Key.Prefix, a.Incident}],
			cmp.Compare(a.Incident, b.Incident), cmp.Compare(a.Action, b.Action),
		)
	})
}

// Edit applies a person's verdict to each prefix. It sets the verdict's key, incident and
// terms, except for the length of a ban if that is given.
func (db *DB) Edit(ctx context.Context, v ipdb.Verdict, prefixes []netip.Prefix) error {
	length := cmp.Or(v.Terms.Ban, db.opts.Terms.Ban)
	v.Incident, v.Terms = db.opts.Now().UnixNano(), db.countOnly()
	v.Terms.Ban = length
	var batch ipdb.Batch
	for _, v.Key.Prefix = range prefixes {
		batch.Verdicts = append(batch.Verdicts, v)
	}
	_, err := db.apply(ctx, batch)
	if err == nil && v.Action == ipdb.ActionClear {
		db.forgetLines(ctx, prefixes)
	}
	return err
}

// countOnly returns terms under which no count bans.
func (db *DB) countOnly() ipdb.Terms {
	terms := db.opts.Terms
	terms.Limit = 0
	return terms
}

// apply commits a batch. If rows have other counts than their records, the records
// first take those over. So a table of any size needs no import, and may be edited
// at any time.
func (db *DB) apply(ctx context.Context, batch ipdb.Batch) ([]ipdb.Change, error) {
	check := &rowCheck{keys: batch.Keys(), terms: db.countOnly()}
	changes, err := db.engine.Apply(context.WithValue(ctx, rowCheckKey{}, check), batch)
	if !errors.Is(err, errRowsDiffer) {
		return changes, err
	}
	if _, err := db.engine.Apply(ctx, ipdb.Batch{Verdicts: check.corrections}); err != nil {
		return nil, err
	}
	return db.engine.Apply(ctx, batch)
}
