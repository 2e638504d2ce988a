package enforce

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/google/nftables"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/internal/nfnl"
	"github.com/nftward/nftward/ipdb"
)

func isList(s ownSet) bool { return s.list }
func isBans(s ownSet) bool { return !s.list }

// banSet returns the set for bans of a shape.
func banSet(sets []ownSet, s shape) (ownSet, bool) {
	for _, set := range sets {
		if !set.list && set.shape == s {
			return set, true
		}
	}
	return ownSet{}, false
}

func (t *Table) commit(ctx context.Context, b *nfnl.Batch) error {
	return t.watch.Own(func() error { return t.kernel.CommitInSteps(ctx, b) })
}

// update applies changes, and admits waiting bans for which there is room.
func (t *Table) update(ctx context.Context, bans []ipdb.Ban, lifted []ipdb.Key) error {
	now := t.clock.now()
	t.bans.expire(now) // the kernel ends them itself
	changed := t.bans.update(bans, lifted, now)
	changed = append(changed, t.bans.admit(t.opts.MaxBans)...)
	if !t.bansStale && t.writeChanges(ctx, changed, now) == nil {
		return nil
	}
	// Most likely the table was deleted since the last Maintain.
	t.bansStale = true
	return t.reconcile(ctx)
}

func (t *Table) writeChanges(ctx context.Context, changed []target, now instant) error {
	if len(changed) == 0 {
		return nil
	}
	puts, deletes := map[shape][]target{}, map[shape][]target{}
	for _, target := range changed {
		kind := puts
		if t.bans.end(target) == 0 {
			kind = deletes
		}
		kind[target.shape()] = append(kind[target.shape()], target)
	}
	var b nfnl.Batch
	sets := slices.Clone(t.sets)
	for s, targets := range puts {
		set, ok := banSet(sets, s)
		if !ok {
			set = t.newOwnSet(s, false, nil)
			sets = append(sets, set)
			b.AddSet(set.Set)
		}
		b.PutElements(set.Set, banElements(t.withEnds(targets), now))
	}
	for s, targets := range deletes {
		if set, ok := banSet(sets, s); ok {
			b.DeleteElements(set.Set, banElements(t.withEnds(targets), now))
		}
	}
	if err := t.commit(ctx, &b); err != nil || len(sets) == len(t.sets) {
		return err
	}
	return t.link(ctx, sets)
}

func (t *Table) withEnds(targets []target) iter.Seq2[target, instant] {
	return func(yield func(target, instant) bool) {
		for _, target := range targets {
			if !yield(target, t.bans.end(target)) {
				return
			}
		}
	}
}

func banElements(targets iter.Seq2[target, instant], now instant) iter.Seq[nfnl.Element] {
	return func(yield func(nfnl.Element) bool) {
		var key []byte
		for target, end := range targets {
			if key = target.appendKey(key[:0]); !yield(nfnl.Element{Key: key, Timeout: end.timeout(now)}) {
				return
			}
		}
	}
}

func listElements(list *blacknets.Set) iter.Seq[nfnl.Element] {
	return func(yield func(nfnl.Element) bool) {
		for r := range list.Ranges() {
			if !yield(nfnl.Element{Key: r.From().AsSlice()}) {
				return
			}
			// Only a range that reaches the top address has no end.
			if end := r.To().Next(); end.IsValid() && !yield(nfnl.Element{Key: end.AsSlice(), End: true}) {
				return
			}
		}
	}
}

// listOf returns the part of the block list that goes in a set of this shape.
func (t *Table) listOf(s shape) *blacknets.Set {
	if s.v6 {
		return t.list.IPv6()
	}
	return t.list.IPv4()
}

var listShapes = []shape{{v6: false}, {v6: true}}

// reconcile rewrites whatever the kernel lacks. New sets are filled beside the
// old, in as many transactions as it takes, and one more switches the rules over.
func (t *Table) reconcile(ctx context.Context) error {
	layout, err := t.audit(ctx)
	if err != nil || !t.bansStale && !t.listStale && layout.Fingerprint == t.fingerprint {
		return err
	}
	var b nfnl.Batch
	b.AddTable(t.table)
	sets := slices.Clone(t.sets)
	if t.bansStale {
		if err := t.makeRoom(); err != nil {
			return err
		}
		sets = append(slices.DeleteFunc(sets, isBans), t.fillBans(&b, layout.Sets)...)
	}
	if t.listStale {
		sets = append(slices.DeleteFunc(sets, isList), t.fillList(&b, layout.Sets)...)
	}
	if err = t.commit(ctx, &b); err == nil {
		err = t.link(ctx, sets)
	}
	if err != nil {
		t.discard(sets)
		return err
	}
	t.bansStale, t.listStale = false, false
	return nil
}

// makeRoom decides which bans wait, if there are too many. None that is in force does.
func (t *Table) makeRoom() error {
	t.bans.expire(t.clock.now())
	if t.bans.size() > t.opts.MaxBans {
		err := t.bans.keepInForce(func(target target) (bool, error) {
			set, ok := banSet(t.sets, target.shape())
			if !ok {
				return false, nil
			}
			return t.has(set, target.appendKey(nil))
		})
		if err != nil {
			return err
		}
	}
	t.bans.admit(t.opts.MaxBans)
	return nil
}

func (t *Table) fillBans(b *nfnl.Batch, taken []string) (sets []ownSet) {
	for s, targets := range t.bans.longest {
		set := t.newOwnSet(s, false, taken)
		b.AddSet(set.Set)
		b.Grow(set.Set, len(targets))
		b.Fill(set.Set, banElements(t.bans.inForce(s), t.clock.now()))
		sets = append(sets, set)
	}
	return sets
}

func (t *Table) fillList(b *nfnl.Batch, taken []string) (sets []ownSet) {
	for _, s := range listShapes {
		if part := t.listOf(s); !part.IsEmpty() {
			set := t.newOwnSet(s, true, taken)
			b.AddSet(set.Set)
			b.Grow(set.Set, part.NumRanges())
			b.AddElements(set.Set, listElements(part))
			sets = append(sets, set)
		}
	}
	return sets
}

// discard deletes sets that were filled in vain. The kernel refuses for one that
// is in use, and the next link deletes any that this misses.
func (t *Table) discard(sets []ownSet) {
	for _, set := range sets {
		if !slices.Contains(t.sets, set) {
			var b nfnl.Batch
			b.DeleteSet(set.Set)
			_ = t.kernel.Commit(context.Background(), &b)
		}
	}
}

// dropEmptySets spares packets the lookups for shapes that are no longer banned.
// It waits a while, since the next ban may well have the same shape.
func (t *Table) dropEmptySets(ctx context.Context) error {
	empty := func(s ownSet) bool { return !s.list && len(t.bans.longest[s.shape]) == 0 }
	if time.Since(t.linked) < time.Minute || !slices.ContainsFunc(t.sets, empty) {
		return nil
	}
	return t.link(ctx, slices.DeleteFunc(slices.Clone(t.sets), empty))
}

// link makes the table's rules use these sets, and deletes all else in it, in one transaction.
func (t *Table) link(ctx context.Context, sets []ownSet) error {
	slices.SortFunc(sets, compareSets)
	chains := chainsFor(t.table, sets, &t.opts)
	layout, err := t.kernel.Layout(ctx, t.table)
	if err != nil {
		return err
	}
	commit := func(keepChains bool) error {
		return t.watch.Own(func() error { return t.kernel.Commit(ctx, t.linkBatch(layout, sets, chains, keepChains)) })
	}
	// A packet could pass between an old chain and a new one, so chains are made
	// anew only if they are beyond use, as with another hook under our name.
	if err := commit(true); err != nil && commit(false) != nil {
		return err
	}
	t.sets, t.linked = sets, time.Now()

	if layout, err = t.kernel.Layout(context.WithoutCancel(ctx), t.table); err != nil {
		return err
	}
	rules := 0
	for _, c := range chains {
		rules += len(c.rules)
	}
	if layout.Rules != rules {
		return fmt.Errorf("table inet %s: %w", t.table.Name, errContested)
	}
	t.fingerprint = layout.Fingerprint
	return nil
}

var errContested = errors.New("another program changed it while it was written; give each service a table of its own")

// compareSets puts the cheap hash lookups first.
func compareSets(a, b ownSet) int { return strings.Compare(a.Name, b.Name) }

func (t *Table) linkBatch(layout nfnl.Layout, sets []ownSet, chains []chain, keepChains bool) *nfnl.Batch {
	b := new(nfnl.Batch)
	b.FlushTable(t.table)
	for _, name := range layout.Sets {
		if !slices.ContainsFunc(sets, func(s ownSet) bool { return s.Name == name }) {
			b.DeleteSet(&nftables.Set{Table: t.table, Name: name})
		}
	}
	for _, name := range layout.Chains {
		if !keepChains || !slices.ContainsFunc(chains, func(c chain) bool { return c.Name == name }) {
			b.DeleteChain(&nftables.Chain{Table: t.table, Name: name})
		}
	}
	for _, c := range chains {
		b.AddChain(c.Chain)
		for _, r := range c.rules {
			b.AddRule(c.Chain, r...)
		}
	}
	return b
}
