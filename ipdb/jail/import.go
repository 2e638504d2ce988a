package jail

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/nftward/nftward/internal/offences"
	"github.com/nftward/nftward/ipdb"
)

// importNode is the name under which a store keeps imported bans, as if another node had made them.
const importNode = "imported"

// Import puts bans from another program into a store, whose group may be running. Those
// that have ended still count for [Growth], for the time of recall from now. To import a
// ban again changes nothing, even if it has been lifted since.
func Import(ctx context.Context, store ipdb.Store, bans []Ban, recall time.Duration) error {
	const batchSize = 10_000
	for part := range slices.Chunk(bans, batchSize) {
		var batch ipdb.Batch
		for _, b := range part {
			prefix, label := b.Offender.stored()
			t := ipdb.Tally{
				Node: importNode, Version: b.Start.UnixMicro() + int64(b.Length/time.Second), BanAt: b.Start, BanFor: b.Length, Strikes: max(b.Count, 1),
				Terms: ipdb.Terms{Limit: b.Failures, Recall: recallFor(recall, b.Length)},
			}
			if end := b.End(); !end.IsZero() {
				t.Terms.Recall = max(t.Terms.Recall, longest(float64(time.Since(end))+float64(recall)))
			}
			if label != "" {
				t.Labels = []string{label}
			}
			for _, line := range b.Lines[max(len(b.Lines)-offences.MaxSamples, 0):] {
				s := sample(line, b.Fields)
				t.Samples = append(t.Samples, s[:min(len(s), offences.MaxSampleLen)])
			}
			batch.Shares = append(batch.Shares, ipdb.Share{Key: ipdb.Key{Prefix: prefix, Scope: ipdb.Scope{Rule: rulePrefix + b.Jail}}, Tally: t})
		}
		if _, err := store.Apply(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

// ImportPosition makes a jail go on from a position of its Source, up to which another program
// has counted. It does nothing once the jail has read its log itself.
func ImportPosition(ctx context.Context, store ipdb.Store, jail string, position []byte) error {
	current, err := store.Checkpoint(ctx, checkpoint(jail, "position"))
	if err != nil {
		return err
	}
	imported, err := store.Checkpoint(ctx, checkpoint(jail, "imported"))
	if err != nil || !bytes.Equal(current, imported) {
		return err
	}
	_, err = store.Apply(ctx, ipdb.Batch{Checkpoints: []ipdb.Checkpoint{
		{Name: checkpoint(jail, "position"), Value: position}, {Name: checkpoint(jail, "imported"), Value: position},
	}})
	return err
}

func checkpoint(jail, what string) string { return "jail/" + jail + "/" + what }
