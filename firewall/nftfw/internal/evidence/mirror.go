package evidence

import (
	"context"
	"database/sql"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/firewall/nftfw/internal/banfiles"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/ipdb"
)

// A rowCheck, in a batch's context, has the batch's transaction compare each key's
// row with its record. That transaction reads both anyway.
type rowCheck struct {
	keys        []ipdb.Key
	terms       ipdb.Terms
	corrections []ipdb.Verdict // which give the records the counts of their rows
}

type rowCheckKey struct{}

var errRowsDiffer = errors.New("the table has been edited")

func (c *rowCheck) compare(rows map[netip.Prefix]*Row, changes []ipdb.Change, now time.Time) error {
	counts := make(map[ipdb.Key]int, len(changes)) // a record that did not change has no count
	for i := range changes {
		counts[changes[i].Old.Key] = changes[i].Old.Count(now)
	}
	c.corrections = nil
	for _, key := range c.keys {
		count, row := counts[key], Row{}
		if r := rows[key.Prefix]; r != nil {
			row = *r
		}
		if count > row.Matches {
			c.corrections, count = append(c.corrections, ipdb.Verdict{Key: key, Action: ipdb.ActionClear}), 0
		}
		if count < row.Matches {
			c.corrections = append(c.corrections, ipdb.Verdict{Key: key, Weight: row.Matches - count, Ports: row.ports, Terms: c.terms})
		}
	}
	if len(c.corrections) > 0 {
		return errRowsDiffer
	}
	return nil
}

// updateRows keeps the table in step with the records, in their transaction.
func (o Options) updateRows(ctx context.Context, tx *sql.Tx, changes []ipdb.Change) error {
	check, _ := ctx.Value(rowCheckKey{}).(*rowCheck)
	var prefixes []netip.Prefix
	if check != nil {
		for _, key := range check.keys {
			prefixes = append(prefixes, key.Prefix)
		}
	} else {
		for i := range changes {
			prefixes = append(prefixes, changes[i].New.Key.Prefix)
		}
	}
	now := o.Now()
	rows, err := findRows(ctx, tx, prefixes)
	if err == nil && check != nil {
		err = check.compare(rows, changes, now)
	}
	w := rowWriter{tx: tx}
	for i := 0; i < len(changes) && err == nil; i++ {
		c := &changes[i]
		p, count := c.New.Key.Prefix, c.New.Count(now)
		r, statement := rows[p], updateRow
		reset := latest(&c.New, resetAt).After(latest(&c.Old, resetAt))
		prolonged := count == c.Old.Count(now) && c.New.Last().After(c.Old.Last())
		switch {
		case c.New.Key.Scope != ipdb.Scope{}: // another service's, from the fleet
		case count == 0 && reset:
			err = w.exec(ctx, deleteRow, banfiles.Address(p))
		case count == 0, r != nil && count == r.Matches && !prolonged: // no news, as when the record takes over the row's count
		default:
			if r == nil {
				r, statement = &Row{ip: banfiles.Address(p), First: c.New.Last()}, insertRow
			}
			if reset {
				r.Matches = 0
			}
			r.takeIn(c, count, o.BlockAllAfter)
			err = w.exec(ctx, statement, r.ip, strings.Join(r.Patterns, ","), r.Incidents, r.Matches,
				r.First.Unix(), r.Last.Unix(), r.ports.String(), r.useAll, len(r.Patterns) > 1)
		}
	}
	return err
}

// takeIn adds what a change to the record has brought.
func (r *Row) takeIn(c *ipdb.Change, count, blockAllAfter int) {
	for t := range tallies(&c.New) {
		r.Incidents += t.Incidents
		for old := range tallies(&c.Old) {
			if old.Node == t.Node && old.First.Equal(t.First) {
				r.Incidents -= old.Incidents
			}
		}
		for _, label := range t.Labels {
			if name := strings.ReplaceAll(diag.Escape(label), ",", " "); !slices.Contains(r.Patterns, name) {
				r.Patterns = append(r.Patterns, name)
			}
		}
		r.ports = r.ports.With(t.Ports)
	}
	r.Matches = max(r.Matches, count)
	r.Last = c.New.Last()
	r.useAll = r.useAll || r.Matches >= blockAllAfter
}

func tallies(r *ipdb.Record) func(func(*ipdb.Tally) bool) {
	return func(yield func(*ipdb.Tally) bool) {
		for i, more := 0, yield(&r.Own); more && i < len(r.Peers); i++ {
			more = yield(&r.Peers[i])
		}
	}
}

func resetAt(t *ipdb.Tally) time.Time  { return t.Reset }
func liftedAt(t *ipdb.Tally) time.Time { return t.Lifted }

// latest returns the latest of a time that each node's tally has.
func latest(r *ipdb.Record, of func(*ipdb.Tally) time.Time) (at time.Time) {
	for t := range tallies(r) {
		if of(t).After(at) {
			at = of(t)
		}
	}
	return at
}
