package enforce

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/ipdb"
)

func TestCloseWritesPostponedExtensions(t *testing.T) {
	type enforcer interface {
		ipdb.Enforcer
		Bans(context.Context) ([]ipdb.Ban, error)
		Close() error
	}
	host := nstest.NewHost(t)
	host.Nft(userFirewall("flags timeout;"))
	for name, open := range map[string]func() (enforcer, error){
		"table": func() (enforcer, error) { return Open(Options{NetNS: host.NetNS()}) },
		"sets":  func() (enforcer, error) { return OpenSets(userSet4, SetsOptions{NetNS: host.NetNS()}) },
	} {
		t.Run(name, func(t *testing.T) {
			writer, err := open()
			require.NoError(t, err)
			reader, err := open()
			require.NoError(t, err)
			defer reader.Close()
			bans := manyBans(floodSize)
			first := bans[0].Until
			requireEnds := func(want time.Time) {
				got, err := reader.Bans(t.Context())
				require.NoError(t, err)
				require.Len(t, got, len(bans))
				for _, b := range got {
					require.WithinDuration(t, want, b.Until, maxLag/2-time.Second)
				}
			}
			replace(t, writer, bans...)
			require.NoError(t, writer.Maintain(t.Context()))
			for i := range bans {
				bans[i].Until = first.Add(maxLag)
			}
			require.NoError(t, writer.Update(t.Context(), bans, nil))
			requireEnds(first)
			require.NoError(t, writer.Close())
			requireEnds(first.Add(maxLag))
		})
	}
}

func processorTime(b *testing.B) time.Duration {
	var used unix.Timespec
	require.NoError(b, unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &used))
	return time.Duration(used.Nano())
}

// BenchmarkFlood extends 1,000 of 15,000 bans in each Update, and adds one. The ends
// move as if there were 20 updates a second, so by 0.75 s at a time.
func BenchmarkFlood(b *testing.B) {
	const inForce, extended = 15_000, 1000
	for _, kind := range []struct{ name, sets string }{
		{"table", ""}, {"hash", "flags timeout;"}, {"plain", " "},
	} {
		b.Run(kind.name, func(b *testing.B) {
			host := nstest.NewHost(b)
			var enforcer ipdb.Enforcer = openTable(b, host, Options{})
			if kind.sets != "" {
				enforcer = openSets(b, host, kind.sets)
			}
			bans := manyBans(inForce + b.N)
			require.NoError(b, enforcer.Replace(b.Context(), bans[:inForce]))
			require.NoError(b, enforcer.Maintain(b.Context()))
			end := time.Now().Add(time.Hour)
			b.ReportAllocs()
			b.ResetTimer()
			before := processorTime(b)
			for i := range b.N {
				end = end.Add(50 * time.Millisecond)
				changed := append(slices.Clone(bans[i*extended%inForce:][:extended]), bans[inForce+i])
				for j := range changed {
					changed[j].Until = end
				}
				require.NoError(b, enforcer.Update(b.Context(), changed, nil))
				if i%10 == 9 {
					require.NoError(b, enforcer.Maintain(b.Context()))
				}
			}
			b.ReportMetric((processorTime(b)-before).Seconds()*1000/float64(b.N), "CPU-ms/op")
		})
	}
}
