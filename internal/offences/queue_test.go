package offences

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/fixture"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
)

func nobody(netip.Addr) bool { return false }

func address(i int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)})
}

// judged returns what a store makes of offences.
func judged(t *testing.T, found []ipdb.Offence) map[netip.Prefix]string {
	now, store := time.Unix(1e9, 0), ipdb.NewMemory(ipdb.MemoryOptions{})
	engine, err := ipdb.New(store, ipdb.Threshold{}, reserved.None{}, ipdb.Options{Now: func() time.Time { return now }})
	require.NoError(t, err)
	require.NoError(t, engine.Report(t.Context(), found))
	results := map[netip.Prefix]string{}
	for r, err := range ipdb.Records(t.Context(), store, 0) {
		require.NoError(t, err)
		results[r.Key.Prefix] = fmt.Sprint(r.Count(now), r.Banned(now), slices.Sorted(slices.Values(r.Own.Labels)))
	}
	return results
}

func TestAddingUpChangesNoResult(t *testing.T) {
	for seed := range uint64(10) {
		rng := rand.New(rand.NewPCG(seed, 0))
		q := NewQueue(func(addr netip.Addr) bool { return addr.As4()[3]%2 == 0 })
		var added, taken []ipdb.Offence
		for range 8 {
			from := len(added)
			for range rng.IntN(3000) {
				o := ipdb.Offence{Addr: address(rng.IntN(1500)), Count: rng.IntN(3), Label: fmt.Sprint(rng.IntN(2)), Origin: fmt.Sprint(rng.IntN(3))}
				if rng.IntN(10) == 0 {
					o.Kind = ipdb.Kind(rng.IntN(3))
				}
				if rng.IntN(2) == 0 {
					o.Sample = "a line"
				}
				added = append(added, o)
			}
			q.Add(added[from:])
			taken = append(taken, q.Take(false)...)
			if rng.IntN(2) == 0 {
				data, err := q.MarshalBinary()
				require.NoError(t, err)
				require.NoError(t, q.UnmarshalBinary(data))
			}
		}
		taken = append(taken, q.Take(true)...)
		require.Equal(t, intake.Empty, q.Urgency())
		require.Less(t, len(taken), len(added))
		require.Equal(t, judged(t, added), judged(t, taken), "seed %d", seed)
	}
}

func TestTheLastSamplesAreKept(t *testing.T) {
	q, addr := NewQueue(nobody), address(1)
	for i := range 5 {
		q.Add([]ipdb.Offence{{Addr: addr, Count: 2, Sample: fmt.Sprint("secret ", i)}})
	}
	data, err := q.MarshalBinary()
	require.NoError(t, err)
	assert.NotContains(t, string(data), "secret")
	assert.Equal(t, []ipdb.Offence{
		{Addr: addr, Count: 8, Sample: "secret 2"}, {Addr: addr, Count: 1, Sample: "secret 3"}, {Addr: addr, Count: 1, Sample: "secret 4"},
	}, q.Take(false))
}

func TestATakeMakesRoom(t *testing.T) {
	for _, banned := range []bool{false, true} {
		q := NewQueue(func(netip.Addr) bool { return banned })
		for i := range 2 * capacity {
			q.Add([]ipdb.Offence{{Addr: address(i)}})
		}
		require.True(t, q.Full())
		q.Take(false)
		require.False(t, q.Full())
		require.Len(t, q.Take(false), batchSize)
	}
}

// inTurn returns so many rounds of one offence from each of n addresses.
func inTurn(rounds, n int, log string) (found []ipdb.Offence) {
	for i := range rounds * n {
		found = append(found, ipdb.Offence{Addr: address(i % n), Origin: log, Sample: fmt.Sprint("line ", i)})
	}
	return found
}

func TestFastOffendersAndQuietLogsOvertakeABacklog(t *testing.T) {
	q := NewQueue(nobody)
	fast, quiet := ipdb.Offence{Addr: address(1 << 20), Count: 1, Origin: "busy"}, ipdb.Offence{Addr: address(2 << 20), Count: 1, Origin: "quiet"}
	q.Add(inTurn(3, 5000, "busy"))
	q.Add([]ipdb.Offence{fast, quiet, fast, fast})
	fast.Count = 3
	assert.ElementsMatch(t, []ipdb.Offence{fast, quiet}, q.Take(false), "in a commit of their own")

	q.Add([]ipdb.Offence{quiet})
	next := q.Take(false)
	assert.Contains(t, next, quiet)
	assert.Len(t, next, batchSize, "the backlog has its turn, with one sample each")
	assert.Contains(t, next, ipdb.Offence{Addr: address(0), Count: 3, Origin: "busy", Sample: "line 0"})
	assert.Len(t, q.Take(false), batchSize, "an even flood has no quick commits")
}

var waiting = []ipdb.Offence{
	{Addr: netip.MustParseAddr("192.0.2.7"), Count: 300, Label: "openssh", Origin: "/var/log/auth.log"},
	{
		Addr: netip.MustParseAddr("2001:db8::7"), Kind: ipdb.Abuse, Count: 1, Time: time.UnixMicro(1_700_000_000_000_001), Label: "a\nb",
		Socket: ipdb.Socket{Addr: netip.MustParseAddrPort("192.0.2.1:22"), Protocol: ipdb.TCP, Type: 1, Owner: 7, HasOwner: true},
	},
}

func storedQueue() []byte {
	q := NewQueue(nobody)
	q.Add(waiting)
	data, _ := q.MarshalBinary()
	return data
}

func TestVersion1Opens(t *testing.T) {
	q := NewQueue(nobody)
	require.NoError(t, q.UnmarshalBinary([]byte(fixture.Text(t, "v1", "queue", func() string { return string(storedQueue()) }))))
	assert.Equal(t, waiting, q.Take(true))
	assert.ErrorIs(t, q.UnmarshalBinary([]byte{queueVersion + 1}), ipdb.ErrNewerFormat)
}

func FuzzQueue(f *testing.F) {
	f.Add(storedQueue())
	f.Fuzz(func(t *testing.T, data []byte) {
		q, again := NewQueue(nobody), NewQueue(nobody)
		if q.UnmarshalBinary(data) != nil {
			return
		}
		data, err := q.MarshalBinary()
		require.NoError(t, err)
		require.NoError(t, again.UnmarshalBinary(data))
		require.Equal(t, q.Take(true), again.Take(true))
	})
}
