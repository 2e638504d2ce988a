package enforce

import (
	"context"
	"errors"
	"slices"

	"github.com/nftward/nftward/internal/nfnl"
)

// audit compares the kernel with what was written, forgets the sets that are
// gone, and marks the bans or the block list stale if any of them is missing.
func (t *Table) audit(ctx context.Context) (nfnl.Layout, error) {
	layout, err := t.kernel.Layout(ctx, t.table)
	if err != nil {
		return layout, err
	}
	sets := t.sets
	if t.fingerprint == "" {
		sets = t.parseOwnSets(layout.Sets) // an earlier process's
	}
	if sets, err = t.existing(sets); err != nil {
		return layout, err
	}
	t.sets = sets

	bansLost, err := t.bansLost()
	if err != nil {
		return layout, err
	}
	listLost, err := t.listLost()
	if err != nil {
		return layout, err
	}
	if t.fingerprint != "" && (bansLost || listLost || layout.Fingerprint != t.fingerprint) {
		t.repairs.Add(1)
		t.opts.Logger.WarnContext(ctx, "repairing a table that another program changed", "table", "inet "+t.table.Name)
	}
	t.bansStale, t.listStale = t.bansStale || bansLost, t.listStale || listLost
	return layout, nil
}

// existing returns those of the sets that the kernel has, with the right type.
func (t *Table) existing(sets []ownSet) (found []ownSet, err error) {
	for _, set := range sets {
		actual, err := t.kernel.Set(t.table, set.Name)
		switch {
		case errors.Is(err, nfnl.ErrNotFound):
		case err != nil:
			return nil, err
		case actual.Holds(set.KeyType) && actual.Interval == set.Interval && actual.HasTimeout == set.HasTimeout && actual.Timeout == 0 && !actual.IsMap:
			found = append(found, set)
		}
	}
	return found, nil
}

func (t *Table) has(set ownSet, key []byte) (bool, error) {
	_, ok, err := t.kernel.Lookup(set.Set, key)
	return ok, err
}

// bansLost looks up a sample of each set, and counts it where the kernel can.
func (t *Table) bansLost() (bool, error) {
	if t.bans == nil || t.bansStale {
		return false, nil
	}
	for s, targets := range t.bans.longest {
		set, ok := banSet(t.sets, s)
		for _, target := range t.bans.sample(s, t.clock.now()) {
			if !ok {
				return true, nil
			}
			if present, err := t.has(set, target.appendKey(nil)); !present {
				return true, err
			}
		}
		if !ok && len(t.bans.waiting) == 0 {
			return true, nil
		}
		if ok && len(targets) > sampleSize {
			if short, err := t.isShort(set); short || err != nil {
				return true, err
			}
		}
	}
	return false, nil
}

// isShort reports whether the kernel counts fewer elements than are in force.
func (t *Table) isShort(set ownSet) (bool, error) {
	actual, err := t.kernel.Set(t.table, set.Name)
	if err != nil {
		return false, err
	}
	t.bans.expire(t.clock.now())
	least := len(t.bans.longest[set.shape]) - len(t.bans.waiting)
	return actual.Count > 0 && actual.Count < least, nil
}

// listLost looks up ranges from all over the block list.
func (t *Table) listLost() (bool, error) {
	if t.list == nil || t.listStale {
		return false, nil
	}
	for _, s := range listShapes {
		part := t.listOf(s)
		at := slices.IndexFunc(t.sets, func(set ownSet) bool { return set.list && set.shape == s })
		if at < 0 && !part.IsEmpty() {
			return true, nil
		}
		i, stride := 0, part.NumRanges()/sampleSize+1
		for r := range part.Ranges() {
			i++
			if i%stride != 0 {
				continue
			}
			if present, err := t.has(t.sets[at], r.From().AsSlice()); !present {
				return true, err
			}
		}
	}
	return false, nil
}
