package netban

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/sqlite"
)

const day = 24 * time.Hour

func offence(addr string, at time.Time, count int) ipdb.Verdict {
	v, _ := ipdb.Threshold{IPv6Bits: 128}.Judge(ipdb.Offence{Addr: netip.MustParseAddr(addr), Time: at, Count: count})
	return v
}

func TestStoreRanker(t *testing.T) {
	db, err := asn.Read("test", strings.NewReader(
		"192.0.2.0\t192.0.2.255\t1\tAU\tOne\n198.51.100.0\t198.51.100.255\t2\tAU\tTwo\n2001:db8::\t2001:db8:0:ffff::\t3\tAU\tThree\n"))
	require.NoError(t, err)
	now, store := time.Now(), Retain(ipdb.NewMemory(ipdb.MemoryOptions{}), 7*day)
	rank := func(top int) []Rank {
		require.NoError(t, store.Prune(t.Context(), now))
		ranks, err := NewStoreRanker(store, db, StoreOptions{Top: top, Now: func() time.Time { return now }}).Rank(t.Context())
		require.NoError(t, err)
		return ranks
	}
	scoped, cleared := offence("192.0.2.1", now, 1), offence("192.0.2.5", now, 1)
	scoped.Key.Port, cleared.Action = 22, ipdb.ActionClear
	peer := ipdb.Tally{Node: "b", Version: 1, Count: 2, First: now.Add(-day), Last: now.Add(-day)}
	_, err = store.Apply(t.Context(), ipdb.Batch{
		Shares: []ipdb.Share{{Key: offence("192.0.2.4", now, 1).Key, Tally: peer}, {Key: cleared.Key, Tally: peer}},
		Verdicts: []ipdb.Verdict{
			offence("192.0.2.1", now, 1), scoped, cleared,
			offence("192.0.2.2", now.Add(-6*day), 1), // its count ran out long ago
			offence("192.0.2.3", now.Add(-7*day), 1), // too far back
			offence("198.51.100.1", now, 900),
			offence("2001:db8::1", now, 1), offence("2001:db8::2", now, 1), offence("2001:db8:0:1::1", now, 1),
			offence("203.0.113.1", now, 1), // in no AS
		},
	})
	require.NoError(t, err)
	assert.Equal(t, []Rank{{1, "One", 3, 5}, {3, "Three", 2, 3}, {2, "Two", 1, 900}}, rank(0))
	assert.Equal(t, []Rank{{1, "One", 3, 5}}, rank(1))

	now = now.Add(-time.Hour / 2)
	assert.Len(t, rank(0), 3, "a clock that jumps back releases nobody")

	now = now.Add(40 * day)
	assert.Empty(t, rank(0))
	left, err := store.Changes(t.Context(), 0, 10)
	require.NoError(t, err)
	assert.Empty(t, left, "Retain only delays pruning")
}

func BenchmarkRank100000Offenders(b *testing.B) {
	var table strings.Builder
	for i := range 50_000 {
		fmt.Fprintf(&table, "11.%d.%d.0\t11.%[1]d.%[2]d.255\t%d\n", i/256, i%256, 1+i%5000)
	}
	db, err := asn.Read("test", strings.NewReader(table.String()))
	require.NoError(b, err)
	store, err := sqlite.Open(b.Context(), filepath.Join(b.TempDir(), "db"), sqlite.Options{})
	require.NoError(b, err)
	defer store.Close()
	var batch ipdb.Batch
	for i := range 100_000 {
		batch.Verdicts = append(batch.Verdicts, offence(fmt.Sprintf("11.%d.%d.%d", i/512, i/2%256, i%2), time.Now(), 3))
	}
	_, err = store.Apply(b.Context(), batch)
	require.NoError(b, err)
	for b.Loop() {
		ranks, err := NewStoreRanker(store, db, StoreOptions{}).Rank(b.Context())
		require.NoError(b, err)
		require.Equal(b, 20, ranks[0].Offenders)
	}
}

func rankOf(t *testing.T, table string, verdicts ...ipdb.Verdict) ([]Rank, error) {
	db, err := asn.Read("test", strings.NewReader(table))
	require.NoError(t, err)
	store := ipdb.NewMemory(ipdb.MemoryOptions{})
	_, err = store.Apply(t.Context(), ipdb.Batch{Verdicts: verdicts})
	require.NoError(t, err)
	return NewStoreRanker(store, db, StoreOptions{}).Rank(t.Context())
}

func TestOffencesDatedFarAheadDoNotRank(t *testing.T) {
	const table = "192.0.2.0\t192.0.2.255\t1\tAU\tOne\n"
	now := time.Now()
	ahead := offence("192.0.2.9", now.AddDate(10, 0, 0), 1)
	ranks, err := rankOf(t, table, ahead, offence("192.0.2.1", now, 1))
	require.NoError(t, err)
	assert.Equal(t, []Rank{{1, "One", 1, 1}}, ranks)

	_, err = rankOf(t, table, ahead)
	assert.ErrorContains(t, err, "check the clock", "a clock far behind releases nobody")
}

func TestTranslatedAddressesRankNoSystem(t *testing.T) {
	ranks, err := rankOf(t, "2001::\t2001:0:ffff:ffff:ffff:ffff:ffff:ffff\t1\tAU\tRelay\n", offence("2001:0:c000:201::1", time.Now(), 1))
	require.NoError(t, err)
	assert.Empty(t, ranks)
}
