package control

import (
	"maps"
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb"
)

func FuzzRuleList(f *testing.F) {
	seed, err := os.ReadFile("testdata/ledger-v1.json")
	require.NoError(f, err)
	f.Add(seed)
	f.Add([]byte(`{"version":1,"format":1,"rules":[{"prefix":"192.0.2.1/32","name":"c3No","port":22,"added":true,"id":"7"}]}`))
	f.Fuzz(func(t *testing.T, page []byte) {
		ctx, store := t.Context(), ipdb.NewMemory(ipdb.MemoryOptions{})
		_, err := store.Apply(ctx, ipdb.Batch{Checkpoints: []ipdb.Checkpoint{{Name: pageName(0), Value: page}}})
		require.NoError(t, err)
		l, err := readRules(ctx, store)
		if err != nil {
			return
		}
		l.setBoot(l.boot)
		require.NoError(t, l.save(ctx))
		again, err := readRules(ctx, store)
		require.NoError(t, err)
		require.Equal(t, maps.Collect(l.all()), maps.Collect(again.all()))
	})
}
