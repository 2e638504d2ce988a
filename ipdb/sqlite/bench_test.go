package sqlite_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/benchdata"
	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/sqlite"
)

// BenchmarkRecord gives the same batches to the store and to one prepared
// upsert per offence, in turn, with the same driver, journal and durability.
func BenchmarkRecord(b *testing.B) {
	const batchSize, sources = 1000, 50_000
	store := open(b, tempPath(b), sqlite.Options{})
	plain := open(b, tempPath(b), sqlite.Options{}).DB()
	_, err := plain.Exec(`CREATE TABLE counts (ip TEXT PRIMARY KEY, count INT, last INT)`)
	require.NoError(b, err)
	upsert, err := plain.Prepare(`INSERT INTO counts VALUES (?, 1, ?) ON CONFLICT DO UPDATE SET count = count + 1, last = excluded.last`)
	require.NoError(b, err)

	random := rand.New(rand.NewPCG(1, 1))
	offences := make([]ipdb.Offence, batchSize)
	var ours, theirs time.Duration
	for b.Loop() {
		for i := range offences {
			n := random.Uint32N(sources) * 2654435761
			offences[i] = ipdb.Offence{Addr: netip.AddrFrom4([4]byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)}), Time: time.Now()}
		}

		start := time.Now()
		batch := ipdb.Batch{Verdicts: make([]ipdb.Verdict, batchSize)}
		for i, o := range offences {
			batch.Verdicts[i], _ = ipdb.Threshold{}.Judge(o)
		}
		_, err := store.Apply(b.Context(), batch)
		require.NoError(b, err)
		ours += time.Since(start)

		start = time.Now()
		tx, err := plain.Begin()
		require.NoError(b, err)
		stmt := tx.Stmt(upsert)
		for _, o := range offences {
			if _, err := stmt.Exec(o.Addr.String(), o.Time.Unix()); err != nil {
				b.Fatal(err)
			}
		}
		require.NoError(b, tx.Commit())
		theirs += time.Since(start)
	}
	total := float64(b.N * batchSize)
	b.ReportMetric(total/ours.Seconds(), "offences/s")
	b.ReportMetric(total/theirs.Seconds(), "upserts/s")
	b.ReportMetric(theirs.Seconds()/ours.Seconds(), "ratio")
}

// discard is an enforcer that costs nothing.
type discard struct{}

func (discard) Replace(context.Context, []ipdb.Ban) error            { return nil }
func (discard) Update(context.Context, []ipdb.Ban, []ipdb.Key) error { return nil }
func (discard) Maintain(context.Context) error                       { return nil }

// BenchmarkFlood is the engine's share of a wide flood: batches of 1,000 offenders
// with their log lines, out of 15,000 that are banned already, beside Run.
func BenchmarkFlood(b *testing.B) {
	const batchSize, sources = 1000, 15_000
	engine, err := ipdb.New(open(b, tempPath(b), sqlite.Options{}), ipdb.Threshold{}, reserved.None{}, ipdb.Options{Enforcer: discard{}})
	require.NoError(b, err)
	ctx, cancel := context.WithCancel(b.Context())
	var run sync.WaitGroup
	run.Go(func() { _ = engine.Run(ctx) })
	defer run.Wait()
	defer cancel()

	offences := make([]ipdb.Offence, sources)
	for i := range offences {
		addr := benchdata.Scattered(i)
		line := fmt.Sprintf("Dec 25 07:00:00 host sshd[4242]: Failed password for root from %v port 50000 ssh2", addr)
		offences[i] = ipdb.Offence{Addr: addr, Count: 3, Label: "openssh", Sample: line}
	}
	for range 3 {
		require.NoError(b, engine.Report(ctx, offences))
	}
	random := rand.New(rand.NewPCG(1, 1))
	for b.Loop() {
		for i := range batchSize {
			j := i + random.IntN(sources-i)
			offences[i], offences[j] = offences[j], offences[i]
		}
		require.NoError(b, engine.Report(ctx, offences[:batchSize], ipdb.Checkpoint{Name: "log", Value: []byte(offences[0].Sample)}))
	}
	require.NoError(b, engine.Sync(ctx))
}
