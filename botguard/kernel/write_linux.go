package kernel

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/google/nftables"

	"github.com/nftward/nftward/internal/nfnl"
)

// placed reports whether placements fill the set, and not packets.
func (id setID) placed() bool {
	return !slices.Contains([]role{meter, excess, suspect, sample, split, conns}, id.role)
}

func (t *Table) commit(ctx context.Context, b *nfnl.Batch) error {
	if err := t.claim.Take(ctx, nil); err != nil {
		return err
	}
	return t.watch.Own(func() error { return t.kernel.Commit(ctx, b) })
}

func (t *Table) commitInSteps(ctx context.Context, b *nfnl.Batch) error {
	if err := t.claim.Take(ctx, nil); err != nil {
		return err
	}
	return t.watch.Own(func() error { return t.kernel.CommitInSteps(ctx, b) })
}

// writeChanges adds before it deletes, so that a source is in some set
// throughout even where a user namespace forces several steps.
func (t *Table) writeChanges(ctx context.Context, gone, added setContents) error {
	var b nfnl.Batch
	sets := t.sets
	newSets := slices.ContainsFunc(slices.Collect(maps.Keys(added)), func(id setID) bool { return sets[id] == nil })
	if newSets { // for a crawler with another MaxConn
		layout, err := t.ownLayout(ctx)
		if err != nil || layout.Fingerprint != t.fingerprint {
			return errors.Join(err, nfnl.ErrStale)
		}
		sets = t.ownSets()
		t.declare(&b, layout, sets)
	}
	now := time.Now()
	for id, set := range added {
		b.PutElements(sets[id], set.elements(now))
	}
	for id, set := range gone {
		if sets[id] != nil {
			b.DeleteElements(sets[id], set.keys())
		}
	}
	if err := t.commitInSteps(ctx, &b); err != nil || !newSets {
		return err
	}
	return t.written(ctx, sets)
}

// rewrite makes the kernel match t.wanted, whatever it holds now.
func (t *Table) rewrite(ctx context.Context) error {
	t.stale = true
	t.wanted.expire(time.Now())
	if t.opts.NFTBan {
		sets, err := t.nftbanSets()
		if err == nil {
			err = t.assignRoom(sets)
		}
		if err != nil {
			return err
		}
		return t.refill(ctx, sets, func(*nfnl.Batch) {})
	}

	layout, err := t.kernel.Layout(ctx, t.tables[0])
	if err != nil {
		return err
	}
	sets := t.ownSets()
	err = t.refill(ctx, sets, func(b *nfnl.Batch) { t.declare(b, layout, sets) })
	if err != nil && layout.Fingerprint != "" && ctx.Err() == nil {
		// Something under one of our names is beyond use, such as a set of another type.
		err = t.refill(ctx, sets, func(b *nfnl.Batch) {
			b.DeleteTable(t.tables[0])
			t.declare(b, nfnl.Layout{}, sets)
		})
	}
	return err
}

// refill replaces the sets' content, in one transaction with what prepare adds.
func (t *Table) refill(ctx context.Context, sets map[setID]*nftables.Set, prepare func(*nfnl.Batch)) error {
	var b nfnl.Batch
	prepare(&b)
	now := time.Now()
	for id, set := range sets {
		if id.placed() {
			b.FlushSet(set)
			b.Grow(set, len(t.wanted[id]))
			b.AddElements(set, t.wanted[id].elements(now))
		}
	}
	err := t.commit(ctx, &b)
	if errors.Is(err, nfnl.ErrTooLarge) {
		err = t.refillInSteps(ctx, sets, prepare)
	}
	if err != nil {
		return err
	}
	return t.written(ctx, sets)
}

// refillInSteps is for a user namespace, whose transactions are small. It
// deletes what a set should not hold and then writes the rest over what is there.
func (t *Table) refillInSteps(ctx context.Context, sets map[setID]*nftables.Set, prepare func(*nfnl.Batch)) error {
	var frame, b nfnl.Batch
	prepare(&frame)
	if err := t.commit(ctx, &frame); err != nil {
		return err
	}
	for id, set := range sets {
		if !id.placed() {
			continue
		}
		elems, err := t.kernel.Elements(ctx, set)
		if err != nil {
			return err
		}
		b.DeleteElements(set, slices.Values(slices.DeleteFunc(elems, func(e nfnl.Element) bool {
			addr, _ := netip.AddrFromSlice(e.Key)
			_, wanted := t.wanted[id][addr]
			return wanted
		})))
		b.PutElements(set, t.wanted[id].elements(time.Now()))
	}
	return t.commitInSteps(ctx, &b)
}

// written notes what the kernel has now.
func (t *Table) written(ctx context.Context, sets map[setID]*nftables.Set) (err error) {
	t.sets = sets
	t.fingerprint, err = t.readFingerprint(context.WithoutCancel(ctx))
	t.stale = err != nil
	return err
}
