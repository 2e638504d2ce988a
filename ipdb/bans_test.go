package ipdb_test

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
)

var (
	addr   = netip.MustParseAddr
	prefix = netip.MustParsePrefix
)

// clusteredAddr makes addresses that share prefixes of every length.
func clusteredAddr(random *rand.Rand) netip.Addr {
	b := addr([]string{"198.51.100.7", "2001:db8:1:2::7", "::1:2:3"}[random.IntN(3)]).AsSlice()
	for range random.IntN(4) {
		b[random.IntN(len(b))] ^= 1 << random.IntN(8)
	}
	a, _ := netip.AddrFromSlice(b)
	return a
}

func clusteredPrefix(random *rand.Rand) netip.Prefix {
	a := clusteredAddr(random)
	p, _ := a.Prefix(a.BitLen() - random.IntN(1+random.IntN(a.BitLen()+1)))
	return p
}

// storedBans is the slow way to the bans in force.
func (w *world) storedBans() map[ipdb.Key]time.Time {
	bans := map[ipdb.Key]time.Time{}
	for r, err := range ipdb.Records(w.t.Context(), w.Store, 0) {
		require.NoError(w.t, err)
		if ban, banned := r.Ban(w.now()); banned && !w.Overlaps(r.Key.Prefix) {
			bans[r.Key] = ban.Until
		}
	}
	return bans
}

func slowBannedUntil(bans map[ipdb.Key]time.Time, a netip.Addr) (latest time.Time, banned bool) {
	for key, until := range bans {
		if !key.Prefix.Contains(a) {
			continue
		}
		if until.IsZero() {
			return until, true
		}
		if banned = true; until.After(latest) {
			latest = until
		}
	}
	return latest, banned
}

// randomStep changes something, and reports whether engine knows of it without a Sync.
func (w *world) randomStep(random *rand.Rand, engine *ipdb.Engine, known []ipdb.Key) bool {
	ctx, length := w.t.Context(), []time.Duration{time.Second, time.Minute, time.Hour, ipdb.Forever}[random.IntN(4)]
	key := ipdb.Key{Prefix: clusteredPrefix(random), Scope: ipdb.Scope{Port: uint16(random.IntN(3))}}
	if len(known) > 0 && random.IntN(2) == 0 {
		key = known[random.IntN(len(known))]
	}
	by := []*ipdb.Engine{engine, engine, w.other()}[random.IntN(3)]
	var err error
	switch random.IntN(12) {
	case 0:
		time.Sleep(time.Duration(random.IntN(1<<random.IntN(14))) * time.Second / 2)
		return true
	case 1:
		w.with(func() { w.exempt = []netip.Prefix{reserved.Mask(clusteredAddr(random), 32, 128)}; w.exemptEdits++ })
		return false
	case 2:
		_, err = by.Unban(ctx, reserved.Mask(key.Prefix.Addr(), 32, 128))
	case 3:
		err = by.Ban(ctx, key.Prefix, length, "")
	case 4:
		err = by.Report(ctx, []ipdb.Offence{{Addr: clusteredAddr(random), Kind: ipdb.Kind(random.IntN(3)), Count: 3}})
	case 5:
		tally := ipdb.Tally{Node: "b", Version: time.Now().UnixMicro(), BanAt: time.Now(), BanFor: length}
		_, err = by.Apply(ctx, ipdb.Batch{Shares: []ipdb.Share{{Key: key, Tally: tally}}})
	case 6:
		_, err = by.Apply(ctx, ipdb.Batch{Verdicts: []ipdb.Verdict{{Key: key, Action: ipdb.ActionLift}}})
	default:
		_, err = by.Apply(ctx, ipdb.Batch{Verdicts: []ipdb.Verdict{{Key: key, Action: ipdb.ActionBan, Terms: ipdb.Terms{Ban: length}}}})
	}
	if !errors.Is(err, ipdb.ErrExempt) {
		require.NoError(w.t, err)
	}
	return by == engine
}

// received returns the events that are waiting.
func received(events <-chan ipdb.Event) (all []ipdb.Event) {
	for {
		synctest.Wait()
		select {
		case event := <-events:
			all = append(all, event)
		default:
			return all
		}
	}
}

func TestLookupsEventsAndEnforcerAgreeWithTheStore(t *testing.T) {
	for seed := range uint64(12) {
		synctest.Test(t, func(t *testing.T) {
			random, w := rand.New(rand.NewPCG(seed, 1)), newWorld(t, nil)
			engine, err := ipdb.New(w, ipdb.Threshold{IPv4Bits: 24}, w, ipdb.Options{Enforcer: w}) // on the system's clock
			require.NoError(t, err)
			events, told := engine.Events(t.Context()), map[ipdb.Key]time.Time{}
			var keys []ipdb.Key
			for range 400 {
				synced := !w.randomStep(random, engine, keys) || random.IntN(3) == 0
				if synced {
					require.NoError(t, engine.Sync(t.Context()))
				}
				want := w.storedBans()
				for range 20 {
					a := clusteredAddr(random)
					wantUntil, wantBanned := slowBannedUntil(want, a)
					if until, banned := engine.BannedUntil(a); banned != wantBanned || !until.Equal(wantUntil) || engine.Banned(a) != banned {
						t.Fatalf("seed %d: %v: got %v %v, want %v %v", seed, a, until, banned, wantUntil, wantBanned)
					}
				}
				if synced {
					replay(t, told, received(events))
					require.Equal(t, want, told, "the events")
					keys = w.requireListedAndEnforced(engine, want)
				}
			}
		})
	}
}

func replay(t *testing.T, bans map[ipdb.Key]time.Time, events []ipdb.Event) {
	t.Helper()
	for _, event := range events {
		_, known := bans[event.Key()]
		require.Equal(t, event.Kind != ipdb.EventBegan, known, event)
		bans[event.Key()] = event.Until
		if event.Kind == ipdb.EventLifted || event.Kind == ipdb.EventExpired {
			delete(bans, event.Key())
		}
	}
}

func (w *world) requireListedAndEnforced(engine *ipdb.Engine, want map[ipdb.Key]time.Time) (keys []ipdb.Key) {
	listed, err := engine.Bans(w.t.Context())
	require.NoError(w.t, err)
	require.Len(w.t, listed, len(want))
	got := map[string]time.Time{}
	for _, ban := range listed {
		require.Equal(w.t, want[ban.Key()], ban.Until)
		got[ban.Key().String()], keys = ban.Until, append(keys, ban.Key())
	}
	maps.DeleteFunc(w.bans, func(_ string, until time.Time) bool { return !until.IsZero() && !until.After(time.Now()) })
	require.Equal(w.t, got, w.bans, "the enforcer")
	return keys
}

func TestBannedKnowsTheStoreWithoutRun(t *testing.T) {
	w := newWorld(t, ipdb.Threshold{IPv4Bits: 24}, "192.0.2.1/32")
	w.abuse("192.0.2.200", "2001:db8::1")
	engine, err := ipdb.New(w, nil, w, ipdb.Options{})
	require.NoError(t, err)
	for text, want := range map[string]bool{
		"192.0.2.129": true, "::ffff:192.0.2.129": true, "2001:db8::9%eth0": true, "192.0.2.1": false, "192.0.2.2": false, "::c000:2c8": false,
	} {
		a := addr(text)
		require.Equal(t, want, engine.Banned(a), text)
		require.Zero(t, testing.AllocsPerRun(10, func() { engine.Banned(a); engine.BannedUntil(a) }))
	}
	require.False(t, engine.Banned(netip.Addr{}))
}

func TestAnUnreadableStoreIsIllHealthWithoutAnEnforcer(t *testing.T) {
	w := newWorld(t, ipdb.Threshold{})
	w.abuse("192.0.2.7")
	engine := w.other()
	w.readErr = ipdb.ErrDamaged
	require.False(t, engine.Banned(addr("192.0.2.7")))
	require.ErrorIs(t, engine.Stats().Err, ipdb.ErrDamaged)
	require.NoError(t, engine.Ban(t.Context(), prefix("192.0.2.8/32"), time.Hour, ""))
	require.True(t, engine.Banned(addr("192.0.2.8")))
	require.ErrorIs(t, engine.Sync(t.Context()), ipdb.ErrDamaged)

	w.readErr = nil
	require.NoError(t, engine.Sync(t.Context()))
	require.True(t, engine.Banned(addr("192.0.2.7")))
	require.NoError(t, engine.Stats().Err)
}

func TestAnExemptionLiftsEvenIfTheStoreIsUnreadable(t *testing.T) {
	running(t, ipdb.Threshold{}, nil, func(t *testing.T, w *world) {
		w.abuse("192.0.2.7", "192.0.2.8")
		w.with(func() { w.readErr, w.exempt = ipdb.ErrDamaged, []netip.Prefix{prefix("192.0.2.7/32")} })
		w.after(time.Second, "192.0.2.8/32")
		require.False(t, w.engine.Banned(addr("192.0.2.7")))
	})
}

func TestBannedThroughClockJumps(t *testing.T) {
	const day = 24 * time.Hour
	running(t, ipdb.Threshold{Ban: 10 * time.Minute}, nil, func(t *testing.T, w *world) {
		a := addr("192.0.2.7")
		w.abuse("192.0.2.7", "192.0.2.8")
		events := w.engine.Events(t.Context())
		w.ahead.Store(int64(day))
		require.True(t, w.engine.Banned(a), "before Run has seen the jump")
		w.after(9*time.Minute, "192.0.2.7/32", "192.0.2.8/32")
		until, _ := w.engine.BannedUntil(a)
		require.Equal(t, time.Minute, until.Sub(w.now()))
		bans, err := w.engine.Bans(t.Context())
		require.NoError(t, err)
		require.Len(t, bans, 2)

		_, err = w.engine.Unban(t.Context(), prefix("192.0.2.8/32"))
		require.NoError(t, err)
		w.after(0, "192.0.2.7/32")
		time.Sleep(2 * time.Minute)
		require.False(t, w.engine.Banned(a))
		require.Equal(t, "extended extended lifted expired", kinds(received(events)))
	})
	running(t, ipdb.Threshold{Ban: time.Minute}, nil, func(t *testing.T, w *world) {
		w.abuse("192.0.2.7")
		w.engine.Events(t.Context()) // so that the ended ban is swept
		time.Sleep(2 * time.Minute)
		w.ahead.Store(int64(-time.Hour))
		w.after(time.Second, "192.0.2.7/32")
		require.True(t, w.engine.Banned(addr("192.0.2.7")), "bans end by the date")
	})
}

func TestBannedBesideConcurrentCommits(t *testing.T) {
	engine, err := ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), nil, reserved.None{}, ipdb.Options{Interval: time.Millisecond})
	require.NoError(t, err)
	require.NoError(t, engine.Ban(t.Context(), prefix("192.0.2.0/24"), time.Hour, ""))
	ctx, cancel := context.WithCancel(t.Context())
	var run, writers sync.WaitGroup
	run.Go(func() { _ = engine.Run(ctx) })
	for n := range byte(4) {
		writers.Go(func() {
			for i := range 250 {
				a := netip.AddrFrom4([4]byte{198, 18, n, byte(i)})
				if err := engine.Ban(ctx, netip.PrefixFrom(a, 32), time.Hour, ""); err != nil || !engine.Banned(a) || !engine.Banned(addr("192.0.2.7")) {
					t.Error("a ban is missing", a, err)
				}
				if _, err := engine.Unban(ctx, netip.PrefixFrom(a, 32)); err != nil || engine.Banned(a) {
					t.Error("a ban has stayed", a, err)
				}
			}
		})
	}
	writers.Wait()
	cancel()
	run.Wait()
}

func TestOnlyUnbanEndsAManualBan(t *testing.T) {
	running(t, ipdb.Threshold{}, nil, func(t *testing.T, w *world) {
		ctx, a := t.Context(), addr("192.0.2.7")
		require.NoError(t, w.engine.Ban(ctx, prefix("::ffff:192.0.2.7/128"), time.Hour, "first"))
		require.NoError(t, w.engine.Ban(ctx, prefix("192.0.2.7/32"), time.Minute, "spam"))
		require.NoError(t, w.engine.Ban(ctx, prefix("2001:db8::1/48"), ipdb.Forever, ""))
		w.abuse("192.0.2.7")
		require.NoError(t, w.engine.Report(ctx, []ipdb.Offence{{Addr: a, Kind: ipdb.Success}}))
		w.after(0, `192.0.2.7/32 "nftward:manual"`, `2001:db8::/48 "nftward:manual"`)
		bans, err := w.engine.Bans(ctx)
		require.NoError(t, err)
		text, err := json.Marshal(bans)
		require.NoError(t, err)
		require.JSONEq(t, `[{"prefix":"192.0.2.7/32","rule":"nftward:manual","count":0,"until":"2000-01-01T01:00:00Z","note":"spam"},
			{"prefix":"2001:db8::/48","rule":"nftward:manual","count":0}]`, string(text))

		// Another node hears of the ban, and then sees a good login.
		r, err := w.Get(ctx, bans[0].Key())
		require.NoError(t, err)
		r.Own.Node = "a"
		node := newWorld(t, ipdb.Threshold{}).engine
		_, err = node.Apply(ctx, ipdb.Batch{Shares: []ipdb.Share{{Key: r.Key, Tally: r.Own}}})
		require.NoError(t, err)
		require.NoError(t, node.Report(ctx, []ipdb.Offence{{Addr: a, Kind: ipdb.Success}}))
		there, err := node.Bans(ctx)
		require.NoError(t, err)
		bans[0].Node = "a"
		require.Equal(t, bans[:1], there)

		_, err = w.engine.Unban(ctx, prefix("192.0.2.7/32"))
		require.NoError(t, err)
		require.False(t, w.engine.Banned(a))
	})
}

func TestBanRefusesWhatItCannotDo(t *testing.T) {
	w, ctx, p := newWorld(t, nil, "192.0.2.1/32"), t.Context(), prefix("198.51.100.7/32")
	require.ErrorIs(t, w.engine.Ban(ctx, prefix("::ffff:192.0.2.9/120"), time.Hour, ""), ipdb.ErrExempt)
	require.ErrorIs(t, w.engine.Ban(ctx, netip.Prefix{}, time.Hour, ""), ipdb.ErrInvalid)
	require.ErrorContains(t, w.engine.Ban(ctx, p, 0, ""), "positive duration")
	require.ErrorIs(t, w.engine.Ban(ctx, p, -time.Hour, ""), ipdb.ErrInvalid)
	require.ErrorIs(t, w.engine.Ban(ctx, p, time.Hour, strings.Repeat("x", 513)), ipdb.ErrInvalid)
	require.Empty(t, w.storedBans())
}

func TestAFullMemoryStoreSaysSo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		engine, err := ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{MaxRecords: 1}), nil, reserved.None{}, ipdb.Options{})
		require.NoError(t, err)
		go func() { _ = engine.Run(t.Context()) }()
		require.NoError(t, engine.Ban(t.Context(), prefix("192.0.2.7/32"), time.Minute, ""))
		require.ErrorContains(t, engine.Ban(t.Context(), prefix("192.0.2.8/32"), time.Minute, ""), "full")
		require.ErrorContains(t, engine.Stats().Err, "MaxRecords")
		time.Sleep(time.Hour)
		require.NoError(t, engine.Stats().Err)
	})
}

func TestActionBanWithoutTermsIsLogged(t *testing.T) {
	w := newWorld(t, nil)
	for range 3 {
		_, err := w.engine.Apply(t.Context(), ipdb.Batch{Verdicts: []ipdb.Verdict{{Key: ipdb.Key{Prefix: prefix("192.0.2.7/32")}, Action: ipdb.ActionBan}}})
		require.NoError(t, err)
	}
	require.Equal(t, 1, strings.Count(w.log.String(), "Engine.Ban"))
}

// postdating is a policy that dates its verdicts ahead.
type postdating struct{}

func (postdating) Judge(o ipdb.Offence) (ipdb.Verdict, bool) {
	o.Time = o.Time.AddDate(10, 0, 0)
	return ipdb.Threshold{}.Judge(o)
}

func TestTimesAheadAreClamped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, ahead := addr("192.0.2.7"), time.Now().AddDate(10, 0, 0)
		verdict, _ := ipdb.Threshold{}.Judge(ipdb.Offence{Addr: a, Kind: ipdb.Abuse, Time: ahead})
		offence, policy, applied, lifted := newWorld(t, ipdb.Threshold{}), newWorld(t, postdating{}), newWorld(t, nil), newWorld(t, ipdb.Threshold{})
		require.NoError(t, offence.engine.Report(t.Context(), []ipdb.Offence{{Addr: a, Kind: ipdb.Abuse, Time: ahead}}))
		policy.abuse("192.0.2.7")
		_, err := applied.engine.Apply(t.Context(), ipdb.Batch{Verdicts: []ipdb.Verdict{verdict}})
		require.NoError(t, err)
		_, err = lifted.engine.Apply(t.Context(), ipdb.Batch{Verdicts: []ipdb.Verdict{{Key: verdict.Key, Action: ipdb.ActionLift, Time: ahead}}})
		require.NoError(t, err)
		lifted.abuse("192.0.2.7")
		for i, w := range []*world{offence, policy, applied, lifted} {
			require.WithinDuration(t, time.Now().Add(time.Hour), w.storedBans()[verdict.Key], time.Millisecond, i)
		}
	})
}

func kinds(events []ipdb.Event) string {
	var names []string
	for _, event := range events {
		names = append(names, string(event.Kind))
	}
	return strings.Join(names, " ")
}

func TestAddExempt(t *testing.T) {
	running(t, ipdb.Threshold{}, nil, func(t *testing.T, w *world) {
		w.abuse("192.0.2.7", "192.0.2.8")
		w.engine.AddExempt(prefix("::ffff:192.0.2.7/128"), netip.Prefix{})
		require.False(t, w.engine.Banned(addr("192.0.2.7")))
		w.engine.AddExempt(prefix("2001:db8::1/128"))
		w.abuse("192.0.2.7", "2001:db8::1", "2001:db8::8000:0:0:1")
		w.after(0, "192.0.2.8/32", "2001:db8:0:0:8000::/65")
	})

	random, engine := rand.New(rand.NewPCG(1, 2)), newWorld(t, nil).engine
	var added []netip.Prefix
	for i := range 1000 {
		p := clusteredPrefix(random)
		if i%20 == 0 && p.Bits() > p.Addr().BitLen()*3/4 {
			engine.AddExempt(p)
			added = append(added, p)
		}
		require.Equal(t, slices.ContainsFunc(added, p.Overlaps), engine.Ban(t.Context(), p, time.Hour, "") != nil, p)
	}
}
