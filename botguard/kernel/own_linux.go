package kernel

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/google/nftables"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/internal/nfnl"
)

// dynamicSize bounds each set that packets fill. While a meter is full, sources
// that are not in it go unmetered.
const dynamicSize = 65535

// describe returns a set as we would declare it.
func (t *Table) describe(id setID) *nftables.Set {
	set := &nftables.Set{Table: t.tables[0], Name: id.name(t.opts.NFTBan), KeyType: id.shape.keyType(), HasTimeout: true}
	if id.shape != host4 {
		set.Table = t.tables[len(t.tables)-1]
	}
	switch id.role {
	case meter, excess, suspect, sample, conns:
		// The kernel drops a count when its last connection ends, and allows it no timeout.
		set.Dynamic, set.Size, set.HasTimeout = true, dynamicSize, id.role != conns
	case split:
		set.Size = dynamicSize
	default:
	}
	return set
}

// ownLayout reads the table, and refuses one that is not ours to change.
func (t *Table) ownLayout(ctx context.Context) (nfnl.Layout, error) {
	layout, err := t.kernel.Layout(ctx, t.tables[0])
	foreign := func(set string) bool { return !strings.HasPrefix(set, "http_bot_") }
	switch {
	case err != nil || slices.Contains(layout.Chains, guardChain):
	case slices.ContainsFunc(layout.Chains, func(name string) bool { return strings.HasPrefix(name, guardChainPrefix) }):
		err = fmt.Errorf("table inet %s: %w, or remove it with \"nft delete table inet %[1]s\"", t.opts.Table, botguard.ErrNewerFormat)
	case layout.Rules > 0 || slices.ContainsFunc(layout.Sets, foreign):
		err = fmt.Errorf("table inet %s belongs to something else: choose another name, or remove it with \"nft delete table inet %[1]s\"", t.opts.Table)
	}
	return layout, err
}

// ownSets returns the sets that the table needs now.
func (t *Table) ownSets() map[setID]*nftables.Set {
	sets := map[setID]*nftables.Set{}
	need := func(shapes []shape, maxConn uint32, roles ...role) {
		for _, r := range roles {
			for _, s := range shapes {
				id := setID{r, s, maxConn}
				sets[id] = t.describe(id)
			}
		}
	}
	need(allShapes, 0, pending, grey, ban, emergency, meter, excess)
	need(hostShapes, 0, allow, allowRate, suspect)
	need([]shape{net6}, 0, sample, split)
	for id := range t.wanted {
		if id.role == allowMax {
			need([]shape{id.shape}, id.maxConn, allowMax, conns)
		}
	}
	return sets
}

// declare makes the table have these sets, the rules that use them, and nothing
// else. Sets and chains that are there stay, since a packet could pass between
// an old one and a new one.
func (t *Table) declare(b *nfnl.Batch, layout nfnl.Layout, sets map[setID]*nftables.Set) {
	table := t.tables[0]
	ids := slices.SortedFunc(maps.Keys(sets), func(a, b setID) int {
		return cmp.Or(cmp.Compare(a.role, b.role), cmp.Compare(a.maxConn, b.maxConn), cmp.Compare(a.shape, b.shape))
	})
	chains := t.chains(ids)
	b.AddTable(table)
	b.FlushTable(table)
	for _, name := range layout.Sets {
		if !slices.ContainsFunc(ids, func(id setID) bool { return sets[id].Name == name }) {
			b.DeleteSet(&nftables.Set{Table: table, Name: name})
		}
	}
	for _, name := range layout.Chains {
		if !slices.ContainsFunc(chains, func(c chain) bool { return c.Name == name }) {
			b.DeleteChain(&nftables.Chain{Table: table, Name: name})
		}
	}
	for _, id := range ids {
		if id.role == pending || id.role == grey || id.role == allowRate {
			b.AddSetWithExpr(sets[id], encodeOver(t.opts.Suspect)) // only for elements added by hand
		} else {
			b.AddSet(sets[id])
		}
		if id.role == meter && t.sets == nil {
			b.FlushSet(sets[id]) // a bucket keeps the rate of the process that it began under
		}
	}
	for _, c := range chains {
		b.AddChain(c.Chain)
		for _, r := range c.rules {
			b.AddRule(c.Chain, r...)
		}
	}
}
