//go:build linux

package nftfw

import (
	"cmp"
	"context"
	"slices"

	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/offences"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns"
)

// dryScan returns what the next scan would find, for one pattern file or for nil all.
func (f *Firewall) dryScan(ctx context.Context, chosen *patterns.File) (ScanResult, error) {
	result := ScanResult{DryRun: true}
	l, counts := f.newLogs(f.readPatterns(&result.Report)), map[Match]int{}
	store := logStore{logs: l, commit: func(_ context.Context, b *batch) error {
		for _, o := range b.Found {
			if chosen == nil || o.Label == chosen.Name {
				counts[Match{Prefix: f.mask(o.Addr), Pattern: o.Label}] += o.Count
			}
		}
		return nil
	}}
	read := func(checkpoints ipdb.Store) error {
		store.stored = checkpoints.Checkpoint
		return l.readOnce(ctx, store, &result.Report)
	}
	var err error
	if chosen != nil && chosen.Ports.Kind == patterns.PortsTest {
		l.groups = offences.Groups([]*patterns.File{chosen})
		input := l.input(l.groups[0], true)
		noteIfAbsent(l.groups[0], input, &result.Report)
		input.Former = intake.Names{}
		store.inputs = append(store.inputs, input)
		err = read(ipdb.NewMemory(ipdb.MemoryOptions{}))
	} else {
		store.inputs = l.scanInputs(chosen, &result.Report)
		err = f.records.WithStore(ctx, read)
	}
	for m, count := range counts {
		m.Count = count
		result.Matches, result.Counted = append(result.Matches, m), result.Counted+m.Count
	}
	slices.SortFunc(result.Matches, func(a, b Match) int {
		return cmp.Or(cmp.Compare(b.Count, a.Count), a.Prefix.Compare(b.Prefix), cmp.Compare(a.Pattern, b.Pattern))
	})
	return result, err
}
