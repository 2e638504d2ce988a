package fallback

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
)

var (
	errFull  = errors.New("the disk is full")
	offender = netip.MustParseAddr("192.0.2.7")
	key      = ipdb.Key{Prefix: netip.PrefixFrom(offender, 32)}
	policy   = ipdb.Threshold{Limit: 2, Window: time.Hour, Ban: time.Hour}
)

type failingStore struct {
	ipdb.Store
	err error
}

func (s *failingStore) Apply(ctx context.Context, batch ipdb.Batch) ([]ipdb.Change, error) {
	if s.err != nil {
		return nil, s.err
	}
	return s.Store.Apply(ctx, batch)
}

type mapTable struct {
	bans map[ipdb.Key]ipdb.Ban
	err  error
}

func (m *mapTable) Replace(ctx context.Context, bans []ipdb.Ban) error {
	return m.Update(ctx, bans, slices.Collect(maps.Keys(m.bans)))
}

func (m *mapTable) Update(_ context.Context, bans []ipdb.Ban, lifted []ipdb.Key) error {
	if m.err != nil {
		return m.err
	}
	for _, key := range lifted {
		delete(m.bans, key)
	}
	for _, ban := range bans {
		m.bans[ban.Key] = ban
	}
	return nil
}

func (m *mapTable) Maintain(context.Context) error   { return m.err }
func (m *mapTable) Remove(ctx context.Context) error { return m.Replace(ctx, nil) }

func (m *mapTable) Bans(context.Context) ([]ipdb.Ban, error) {
	return slices.Collect(maps.Values(m.bans)), nil
}

type rig struct {
	*Reporter
	store        *failingStore
	own, unsaved *mapTable
}

// afterOutage returns a reporter that has banned from memory, and whose store works again.
func afterOutage(t *testing.T) rig {
	r := rig{
		store: &failingStore{ipdb.NewMemory(ipdb.MemoryOptions{}), errFull},
		own:   &mapTable{bans: map[ipdb.Key]ipdb.Ban{}}, unsaved: &mapTable{bans: map[ipdb.Key]ipdb.Ban{}},
	}
	engine, err := ipdb.New(r.store, policy, reserved.None{}, ipdb.Options{Enforcer: r.own})
	require.NoError(t, err)
	r.Reporter, err = New(t.Context(), engine, policy, reserved.None{}, r.unsaved, Options{})
	require.NoError(t, err)
	for _, position := range []string{"1", "2"} {
		require.NoError(t, r.Report(t.Context(), []ipdb.Offence{{Addr: offender}}, ipdb.Checkpoint{Name: "input", Value: []byte(position)}))
	}
	require.ErrorIs(t, r.handOver(t.Context()), errFull)
	require.ErrorIs(t, r.Err(), errFull)
	require.Contains(t, r.unsaved.bans, key)
	r.store.err = nil
	return r
}

func TestBacklogIsStoredOnceAtTheEnd(t *testing.T) {
	r := afterOutage(t)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	require.NoError(t, r.Run(ended))
	require.NoError(t, r.handOver(t.Context()))
	require.NoError(t, r.Err())
	require.Contains(t, r.own.bans, key)
	require.Empty(t, r.unsaved.bans)
	record, err := r.store.Get(t.Context(), key)
	require.NoError(t, err)
	require.Equal(t, 2, record.Count(time.Now()))
	position, err := r.store.Checkpoint(t.Context(), "input")
	require.NoError(t, err)
	require.Equal(t, "2", string(position))
}

func TestTableStaysUntilTheEngineEnforces(t *testing.T) {
	r := afterOutage(t)
	r.own.err = errors.New("the kernel refuses")
	require.ErrorIs(t, r.handOver(t.Context()), r.own.err)
	require.Contains(t, r.unsaved.bans, key)
	r.own.err = nil
	require.NoError(t, r.handOver(t.Context()))
	require.Contains(t, r.own.bans, key)
	require.Empty(t, r.unsaved.bans)
}

func TestUnbanReachesATableThatStays(t *testing.T) {
	r := afterOutage(t)
	r.own.err = errors.New("the kernel refuses")
	require.Error(t, r.handOver(t.Context()))
	_, err := r.engine.Unban(t.Context(), key.Prefix)
	require.NoError(t, err)
	require.Error(t, r.handOver(t.Context()))
	require.Empty(t, r.unsaved.bans)
}

func TestBacklogIsBounded(t *testing.T) {
	r := afterOutage(t)
	r.waiting = maxBacklog
	require.ErrorIs(t, r.Report(t.Context(), []ipdb.Offence{{Addr: offender}}), errBacklogFull)
}
