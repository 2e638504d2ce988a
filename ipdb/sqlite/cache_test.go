package sqlite_test

import (
	"context"
	"database/sql"
	"errors"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/sqlite"
)

// Large batches over few keys are served from the cache, whatever else happens to the file.
func TestRepeatedKeysAgainstTheMemoryStore(t *testing.T) {
	ctx, path, random := t.Context(), tempPath(t), rand.New(rand.NewPCG(1, 2))
	var refuse error
	ours := open(t, path, sqlite.Options{OnApply: func(context.Context, *sql.Tx, []ipdb.Change) error { return refuse }})
	other, model := open(t, path, sqlite.Options{}), ipdb.NewMemory(ipdb.MemoryOptions{})
	now := time.Now()
	for range 200 {
		var batch ipdb.Batch
		for range 1 + random.IntN(60) {
			v, _ := ipdb.Threshold{Limit: 100}.Judge(ipdb.Offence{Addr: netip.AddrFrom4([4]byte{192, 0, 2, byte(random.IntN(20))}), Time: now, Sample: "line"})
			batch.Verdicts = append(batch.Verdicts, v)
		}
		store := ours
		if random.IntN(6) == 0 {
			store = other
		}
		switch random.IntN(8) {
		case 0:
			require.NoError(t, errors.Join(store.Prune(ctx, now.Add(time.Hour)), model.Prune(ctx, now.Add(time.Hour))))
		case 1:
			require.NoError(t, errors.Join(other.Prune(ctx, now.Add(time.Hour)), model.Prune(ctx, now.Add(time.Hour))))
		case 2:
			refuse = errors.New("rolled back")
			_, err := ours.Apply(ctx, batch)
			require.ErrorIs(t, err, refuse)
			refuse = nil
		default:
			want, _ := model.Apply(ctx, batch)
			got, err := store.Apply(ctx, batch)
			require.NoError(t, err)
			require.Equal(t, want, got)
		}
	}
}
