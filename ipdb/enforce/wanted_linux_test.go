package enforce

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb"
)

func TestWantedBansAgainstAMap(t *testing.T) {
	rng := rand.New(rand.NewPCG(7, 8))
	pool := manyBans(8)
	w := newWantedBans(nil, 1, nil)
	model := map[ipdb.Key]instant{}
	kernel := map[target]instant{} // a set without timeouts, written as they say
	for now := instant(1); now < 20_000; now++ {
		for _, ended := range w.expire(now) {
			delete(kernel, ended)
		}
		key := pool[rng.IntN(len(pool))].Key
		key.Rule = fmt.Sprint(rng.IntN(3))
		var changed []target
		if rng.IntN(4) == 0 {
			delete(model, key)
			changed = w.update(nil, []ipdb.Key{key}, now)
		} else {
			model[key] = now + instant(rng.IntN(30))
			changed = w.update([]ipdb.Ban{{Key: key, Until: time.UnixMilli(int64(model[key]))}}, nil, now)
		}
		const limit = 5
		for _, target := range append(changed, w.admit(limit)...) {
			if kernel[target] = w.end(target); kernel[target] == 0 {
				delete(kernel, target)
			}
		}

		want := map[target]instant{}
		for key, end := range model {
			if end > now {
				want[targetOf(key)] = max(want[targetOf(key)], end)
			}
		}
		require.Equal(t, want, maps.Collect(w.all()))
		require.Len(t, kernel, min(limit, len(want)))
		require.Equal(t, kernel, maps.Collect(w.inForce(shape{bits: 32})))
	}
}

func TestLiftsLeaveNothingBehind(t *testing.T) {
	w := newWantedBans(nil, 1, nil)
	for _, b := range manyBans(10_000) {
		w.update([]ipdb.Ban{b}, nil, 1)
		w.update(nil, keys(b), 1)
		w.expire(1)
	}
	require.Empty(t, w.longest)
	require.Empty(t, w.waiting)
	require.Less(t, len(w.ends), 2000)
}

// The model is a kernel that ends each ban at the time last written.
func TestPostponedExtensionsNeverEndABanEarly(t *testing.T) {
	rng := rand.New(rand.NewPCG(9, 10))
	pool := manyBans(5000)
	w := newWantedBans(nil, 1, nil)
	kernel := map[target]instant{}
	now, asked, written := instant(1), 0, 0
	step := func(bans []ipdb.Ban, lifted []ipdb.Key) {
		now = now.add(500 * time.Millisecond)
		w.expire(now)
		changed := append(w.update(bans, lifted, now), w.admit(len(pool))...)
		asked, written = asked+len(bans), written+len(changed)
		once := map[target]bool{}
		for _, target := range changed {
			require.False(t, once[target], "the kernel refuses a key that comes twice")
			once[target], kernel[target] = true, w.end(target)
		}
		for _, b := range pool {
			target := targetOf(b.Key)
			if want, got := w.end(target), kernel[target]; (want > now) != (got > now) || want > now && (got > want || got.add(maxLag) < want) {
				t.Fatalf("at %d, %v ends at %d in place of %d", now, b.Key, got, want)
			}
		}
	}
	for range 100 {
		var bans []ipdb.Ban
		var lifted []ipdb.Key
		for i, b := range pool {
			length := time.Hour
			switch {
			case rng.IntN(200) == 0:
				lifted = append(lifted, b.Key)
				continue
			case i%50 == 0:
				length = time.Duration(rng.IntN(120)) * time.Second
			case i%10 == 0:
				length = minLeft + time.Second
			}
			bans = append(bans, ipdb.Ban{Key: b.Key, Until: time.UnixMilli(int64(now.add(length)))})
		}
		step(bans, lifted)
	}
	require.Less(t, written, asked/5)
	for range 140 {
		step(nil, nil)
	}
	for target, end := range w.all() {
		require.Equal(t, end, kernel[target])
	}
	require.Zero(t, w.postponed)
}
