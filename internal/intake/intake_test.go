package intake_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/ipdb"
)

var errFull = errors.New("the disk is full")

// The clock in these tests is synctest's, so the times are those of the model store.

func TestEachLineCountsOnceThroughFaults(t *testing.T) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { countThroughFaults(t, seed) })
		})
	}
}

func countThroughFaults(t *testing.T, seed uint64) {
	rng, faults := rand.New(rand.NewPCG(seed, 0)), rand.New(rand.NewPCG(seed, 1))
	s, crashed := newStore(), false
	s.perOffence = 20 * time.Microsecond
	s.fault = func() (bool, error) {
		if crashed || faults.IntN(8) == 0 {
			return !crashed && faults.IntN(2) == 0, errFull
		}
		return true, nil
	}
	logs, addrs, want := []*memoryLog{newLog("a", 333), newLog("b", 7)}, crowd(5000), map[netip.Addr]int{}
	inputs := func() []input {
		flaky, calls := inputOf(logs[1]), 0
		flaky.Detector.(*everyOther).fail = func() error {
			if calls++; calls%50 == 0 {
				return errors.New("no answer")
			}
			return nil
		}
		return []input{inputOf(logs[0]), flaky}
	}
	for range 6 {
		s.with(func() { crashed = false })
		stop := run(t, s.intake(inputs()...))
		for range 3 {
			from := rng.IntN(len(addrs))
			some := addrs[from : from+rng.IntN(len(addrs)-from)]
			logs[rng.IntN(2)].write(twice(some...)...)
			for _, addr := range some {
				want[addr]++
			}
			time.Sleep(time.Duration(rng.IntN(60)) * time.Millisecond)
		}
		s.with(func() { crashed = rng.IntN(3) > 0 })
		stop()
	}
	s.fault = nil
	require.NoError(t, s.intake(inputOf(logs[0]), inputOf(logs[1])).Read(t.Context()))
	require.Equal(t, want, s.all())
}

func TestANewOffenderOvertakesAFlood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, log, flood := newStore(), newLog("a", 2000), crowd(15_000)
		s.perOffence = 100 * time.Microsecond // 1.5 s for all of them
		run(t, s.intake(inputOf(log)))
		log.write(twice(flood...)...)
		time.Sleep(time.Minute)
		log.write(twice(flood...)...)
		time.Sleep(30 * time.Millisecond)
		log.write(twice(newcomer)...)
		time.Sleep(250 * time.Millisecond)
		assert.Equal(t, 1, s.count(newcomer))
		assert.Equal(t, 1, s.count(flood[len(flood)-1]), "the flood is still waiting")
		time.Sleep(5 * time.Second)
		assert.Equal(t, 2, s.count(flood[len(flood)-1]))
	})
}

func TestAQuietLogOvertakesABacklogOfNewOffenders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, busy, quiet, flood := newStore(), newLog("busy", 2000), newLog("quiet", 1), crowd(50_000)
		s.perOffence = 50 * time.Microsecond
		busy.write(twice(flood...)...)
		run(t, s.intake(inputOf(busy), inputOf(quiet)))
		time.Sleep(100 * time.Millisecond)
		quiet.write(twice(newcomer)...)
		time.Sleep(250 * time.Millisecond)
		assert.Equal(t, 1, s.count(newcomer))
		assert.Less(t, len(s.all()), len(flood)/2)
		time.Sleep(time.Minute)
		assert.Len(t, s.all(), len(flood)+1)
	})
}

func TestABatchGrowsWithTheBacklog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, log := newStore(), newLog("a", 2)
		s.perOffence = time.Millisecond
		log.write(slices.Repeat(twice(newcomer), 1000)...)
		run(t, s.intake(inputOf(log)))
		time.Sleep(time.Second)
		assert.Equal(t, 1000, s.count(newcomer))
		s.with(func() { assert.LessOrEqual(t, s.commits, 2) })
	})
}

func TestHarmlessLinesAreNotWorthACommitEach(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, log := newStore(), newLog("a", 1)
		stop := run(t, s.intake(inputOf(log)))
		for range 150 {
			log.write("harmless")
			time.Sleep(100 * time.Millisecond)
		}
		s.with(func() { assert.Equal(t, 1, s.commits) })
		stop()
		assert.Equal(t, "150", string(s.checkpoints["a"]))
	})
}

func TestFailuresAreReportedAndRetried(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, broken, sound := newStore(), newLog("broken", 2), newLog("sound", 2)
		errSource := errors.New("no such device")
		broken.fail(errSource)
		s.fault = func() (bool, error) { return false, errFull }
		run(t, s.intake(inputOf(broken), inputOf(sound)))
		broken.write(twice(newcomer)...)
		sound.write(twice(newcomer)...)
		time.Sleep(time.Minute)
		assert.ErrorIs(t, s.problem(""), errFull)
		assert.ErrorIs(t, s.problem("broken"), errSource)

		s.with(func() { s.fault = nil })
		time.Sleep(time.Minute)
		assert.NoError(t, s.problem(""))
		assert.Equal(t, 1, s.count(newcomer))

		broken.fail(nil)
		time.Sleep(time.Minute)
		assert.NoError(t, s.problem("broken"))
		assert.Equal(t, 2, s.count(newcomer))
	})
}

func TestWhatWaitingCannotCureEndsRun(t *testing.T) {
	for _, permanent := range []error{ipdb.ErrDamaged, ipdb.ErrNewerFormat, ipdb.ErrInvalid} {
		s, log := newStore(), newLog("a", 2)
		s.fault = func() (bool, error) { return false, permanent }
		log.write(twice(newcomer)...)
		assert.ErrorIs(t, s.intake(inputOf(log)).Run(t.Context()), permanent)
	}
	log, errGlob := newLog("a", 2), errors.New("a bad glob")
	log.fail(errGlob)
	config := newStore().config(inputOf(log))
	config.FailFast = true
	assert.ErrorIs(t, intake.New(config).Run(t.Context()), errGlob)
}

func TestAScanBesideTheServiceCountsNothingTwice(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, log, flood := newStore(), newLog("a", 5000), crowd(5000)
		s.perOffence = 100 * time.Microsecond
		run(t, s.intake(inputOf(log)))
		log.write(twice(flood...)...)
		time.Sleep(150 * time.Millisecond) // the service has stored its position, and a queue
		s.with(func() { s.fault = func() (bool, error) { return false, errFull } })
		time.Sleep(time.Minute)
		require.Less(t, len(s.all()), len(flood))

		other := newStore()
		s.with(func() { other.counts, other.checkpoints = maps.Clone(s.counts), maps.Clone(s.checkpoints) })
		require.NoError(t, other.intake(inputOf(log)).Read(t.Context()))
		s.with(func() { s.counts, s.checkpoints, s.fault = other.counts, other.checkpoints, nil })
		log.write(twice(newcomer)...)
		time.Sleep(time.Minute)
		for _, addr := range append(flood, newcomer) {
			require.Equal(t, 1, s.count(addr))
		}
	})
}

func TestAReplacedStoreGetsEveryPosition(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, a, b := newStore(), newLog("a", 2), newLog("b", 2)
		run(t, s.intake(inputOf(a), inputOf(b)))
		a.write(twice(newcomer)...)
		b.write(twice(newcomer)...)
		time.Sleep(time.Second)
		s.with(func() { clear(s.checkpoints) })
		a.write(twice(newcomer)...)
		time.Sleep(time.Second)
		assert.Equal(t, 3, s.count(newcomer))
		s.with(func() { assert.Equal(t, "2", string(s.checkpoints["b"])) })
	})
}

func TestFormerCheckpoints(t *testing.T) {
	former := intake.Names{Position: "former", State: "former state"}
	for name, c := range map[string]struct {
		own    string
		shared bool
		want   int
	}{
		"replace a first start":          {want: 3},
		"replace an older position":      {own: "2", want: 3},
		"are copied from another input":  {shared: true, want: 3},
		"of another input replace none ": {own: "2", shared: true, want: 4},
	} {
		s, log := newStore(), newLog("a", 2)
		log.write(slices.Repeat(twice(newcomer), 5)...)
		s.checkpoints = map[string][]byte{"a": []byte(c.own), "former": []byte("3"), "former state": []byte("true")}
		inputs := []input{inputOf(log)}
		inputs[0].Former = former
		if c.shared {
			other := newLog("former", 2)
			other.write("one", "two", "three")
			inputs = append(inputs, inputOf(other))
		}
		require.NoError(t, s.intake(inputs...).Read(t.Context()))
		assert.Equal(t, c.want, s.count(newcomer), name)
		assert.Equal(t, c.shared, len(s.checkpoints["former"]) > 0, name)
	}
}
