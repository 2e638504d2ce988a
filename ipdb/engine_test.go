package ipdb_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/ipdb"
)

// world is an engine's surroundings: its enforcer, its never-ban list, and a
// store whose reads can fail.
type world struct {
	ipdb.Store
	t      *testing.T
	engine *ipdb.Engine
	log    strings.Builder
	ahead  atomic.Int64 // of the engine's clock

	mu                            sync.Mutex
	bans                          map[string]time.Time // nil once flushed
	replaces                      int
	enforceErr, readErr, writeErr error
	exemptEdits                   int
	exempt                        []netip.Prefix
}

func newWorld(t *testing.T, policy ipdb.Policy, exempt ...string) *world {
	t.Helper()
	w := &world{Store: ipdb.NewMemory(ipdb.MemoryOptions{}), t: t}
	for _, p := range exempt {
		w.exempt = append(w.exempt, netip.MustParsePrefix(p))
	}
	var err error
	w.engine, err = ipdb.New(w, policy, w, ipdb.Options{Enforcer: w, Now: w.now, Logger: slog.New(slog.NewTextHandler(&w.log, nil))})
	require.NoError(t, err)
	return w
}

// other returns an engine on the same store, as another process would have.
func (w *world) other() *ipdb.Engine {
	engine, err := ipdb.New(w, ipdb.Threshold{}, w, ipdb.Options{Now: w.now})
	require.NoError(w.t, err)
	return engine
}

func (w *world) now() time.Time { return time.Now().Add(time.Duration(w.ahead.Load())) }

func (w *world) with(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

func (w *world) Changes(ctx context.Context, after uint64, limit int) ([]ipdb.Record, error) {
	records, err := w.Store.Changes(ctx, after, limit)
	w.with(func() { err = errors.Join(err, w.readErr) })
	return records, err
}

func (w *world) Apply(ctx context.Context, batch ipdb.Batch) (_ []ipdb.Change, err error) {
	w.with(func() { err = w.writeErr })
	if err != nil {
		return nil, err
	}
	return w.Store.Apply(ctx, batch)
}

func (w *world) Replace(ctx context.Context, bans []ipdb.Ban) error {
	w.with(func() { w.bans, w.replaces = map[string]time.Time{}, w.replaces+1 })
	return w.Update(ctx, bans, nil)
}

func (w *world) Update(ctx context.Context, bans []ipdb.Ban, lifted []ipdb.Key) error {
	err := w.Maintain(ctx)
	if err != nil && !errors.Is(err, ipdb.ErrPartial) {
		return err
	}
	w.with(func() {
		for _, ban := range bans {
			w.bans[ban.Key.String()] = ban.Until
		}
		for _, key := range lifted {
			delete(w.bans, key.String())
		}
	})
	return err
}

func (w *world) Maintain(context.Context) (err error) {
	w.with(func() {
		if err = w.enforceErr; w.bans == nil {
			err = errors.New("the table is gone")
		}
	})
	return err
}

func (w *world) Overlaps(p netip.Prefix) (found bool) {
	w.with(func() { found = slices.ContainsFunc(w.exempt, p.Overlaps) })
	return found
}

func (w *world) Refresh() (version uint64, _ error) {
	w.with(func() { version = uint64(len(w.exempt) + 100*w.exemptEdits) })
	return version, nil
}

func (w *world) abuse(addrs ...string) {
	w.t.Helper()
	var offences []ipdb.Offence
	for _, addr := range addrs {
		offences = append(offences, ipdb.Offence{Addr: netip.MustParseAddr(addr), Kind: ipdb.Abuse})
	}
	require.NoError(w.t, w.engine.Report(w.t.Context(), offences))
}

// after lets time pass, and checks what is enforced then.
func (w *world) after(d time.Duration, want ...string) {
	w.t.Helper()
	time.Sleep(d)
	synctest.Wait()
	w.with(func() { require.ElementsMatch(w.t, want, slices.Collect(maps.Keys(w.bans))) })
}

// running runs a test in fake time, beside Engine.Run.
func running(t *testing.T, policy ipdb.Policy, exempt []string, test func(*testing.T, *world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, policy, exempt...)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		done := make(chan error, 1)
		go func() { done <- w.engine.Run(ctx) }()
		synctest.Wait()
		test(t, w)
		cancel()
		require.NoError(t, <-done)
	})
}

func TestBanIsEnforcedWithoutWaitingForATick(t *testing.T) {
	running(t, ipdb.Threshold{Limit: 3}, nil, func(t *testing.T, w *world) {
		report := func(addr string, count int) {
			require.NoError(t, w.engine.Report(t.Context(), []ipdb.Offence{{Addr: netip.MustParseAddr(addr), Count: count}}))
		}
		report("192.0.2.7", 2)
		report("2001:db8::1%eth0", 2)
		w.after(0)
		report("::ffff:192.0.2.7", 0)
		report("2001:db8::2", 0)
		w.after(0, "192.0.2.7/32", "2001:db8::/64")
		require.WithinDuration(t, time.Now().Add(time.Hour), w.bans["192.0.2.7/32"], 0)

		changes, err := w.engine.Unban(t.Context(), netip.MustParsePrefix("2001:db8::9/128"))
		require.NoError(t, err)
		require.Len(t, changes, 1)
		w.after(0, "192.0.2.7/32")
		require.Equal(t, ipdb.Stats{Offences: 6, Bans: 2, Lifts: 1, Rebuilds: 1}, w.engine.Stats())
	})
}

func TestExemptAddressesAreNeverEnforced(t *testing.T) {
	running(t, ipdb.Threshold{IPv4Bits: 24}, []string{"192.0.2.1/32"}, func(t *testing.T, w *world) {
		w.abuse("192.0.2.1", "192.0.2.200", "198.51.100.7")
		w.after(0, "192.0.2.128/25", "198.51.100.0/24")
		require.EqualValues(t, 1, w.engine.Stats().Exempted)

		wide := ipdb.Key{Prefix: netip.MustParsePrefix("192.0.0.0/16")}
		_, err := w.engine.Apply(t.Context(), ipdb.Batch{Verdicts: []ipdb.Verdict{{Key: wide, Action: ipdb.ActionBan}}})
		require.ErrorIs(t, err, ipdb.ErrExempt)
		peer := ipdb.Tally{Node: "a", BanAt: time.Now(), BanFor: time.Hour}
		_, err = w.engine.Apply(t.Context(), ipdb.Batch{Shares: []ipdb.Share{{Key: wide, Tally: peer}}})
		require.NoError(t, err)
		w.after(0, "192.0.2.128/25", "198.51.100.0/24")

		w.with(func() { w.exempt = append(w.exempt, netip.MustParsePrefix("198.51.100.9/32")) })
		w.after(time.Second, "192.0.2.128/25")
	})
}

func TestOtherProcessesAreFollowed(t *testing.T) {
	running(t, nil, nil, func(t *testing.T, w *world) {
		other, err := ipdb.New(w, ipdb.Threshold{Ban: ipdb.Forever}, w, ipdb.Options{})
		require.NoError(t, err)
		require.NoError(t, other.Report(t.Context(), []ipdb.Offence{{Addr: netip.MustParseAddr("192.0.2.7"), Kind: ipdb.Abuse}}))
		w.after(time.Second, "192.0.2.7/32")
		require.Zero(t, w.bans["192.0.2.7/32"])
	})
}

func TestFlushIsRepaired(t *testing.T) {
	running(t, ipdb.Threshold{}, nil, func(_ *testing.T, w *world) {
		w.abuse("192.0.2.7")
		w.after(0, "192.0.2.7/32")
		w.with(func() { w.bans = nil })
		w.after(500*time.Millisecond, "192.0.2.7/32")

		w.with(func() { w.bans = nil })
		w.abuse("192.0.2.8")
		w.after(0, "192.0.2.7/32", "192.0.2.8/32")
	})
}

func TestFailingEnforcerIsRetriedGently(t *testing.T) {
	running(t, ipdb.Threshold{}, nil, func(t *testing.T, w *world) {
		broken := errors.New("kernel says no")
		w.with(func() { w.enforceErr = broken })
		for range 600 {
			w.abuse("192.0.2.7")
			time.Sleep(100 * time.Millisecond)
		}
		require.ErrorIs(t, w.engine.Stats().Err, broken)
		w.with(func() {
			require.Less(t, w.replaces, 30)
			w.enforceErr = nil
		})
		w.after(5*time.Second, "192.0.2.7/32")
		require.NoError(t, w.engine.Stats().Err)
		require.Equal(t, 1, strings.Count(w.log.String(), "falls short"))
	})
}

func TestFullSetAndBrokenStoreKeepTheBans(t *testing.T) {
	running(t, ipdb.Threshold{}, nil, func(t *testing.T, w *world) {
		w.with(func() { w.enforceErr = fmt.Errorf("set is full: %w", ipdb.ErrPartial) })
		w.abuse("192.0.2.7")
		w.after(time.Minute, "192.0.2.7/32")
		require.ErrorIs(t, w.engine.Stats().Err, ipdb.ErrPartial)

		damaged := errors.New("damaged")
		w.with(func() { w.enforceErr, w.readErr = nil, damaged })
		require.NoError(t, w.other().Ban(t.Context(), netip.MustParsePrefix("192.0.2.9/32"), time.Hour, ""))
		w.abuse("192.0.2.8")
		w.after(time.Minute, "192.0.2.7/32", "192.0.2.8/32")
		require.ErrorIs(t, w.engine.Stats().Err, damaged)

		w.with(func() { w.readErr = nil })
		w.after(time.Second, "192.0.2.7/32", "192.0.2.8/32", `192.0.2.9/32 "nftward:manual"`)
		require.NoError(t, w.engine.Stats().Err)
		require.Equal(t, 1, w.replaces)
	})
}

func TestRunPrunes(t *testing.T) {
	running(t, ipdb.Threshold{}, nil, func(t *testing.T, w *world) {
		w.abuse("192.0.2.7")
		for _, left := range []int{1, 0} {
			time.Sleep(40 * time.Minute)
			records, err := w.Changes(t.Context(), 0, 10)
			require.NoError(t, err)
			require.Len(t, records, left)
		}
	})
}

// lockedStore is a store whose write lock someone else holds.
type lockedStore struct {
	*world
	prunes atomic.Int32
}

func (s *lockedStore) Prune(context.Context, time.Time) error {
	s.prunes.Add(1)
	time.Sleep(30 * time.Second)
	return errors.New("locked")
}

func TestPruningDelaysNoRepairAndFollowsAFailedCommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, ipdb.Threshold{})
		w.abuse("192.0.2.7")
		store := &lockedStore{world: w}
		engine, err := ipdb.New(store, nil, w, ipdb.Options{Enforcer: w})
		require.NoError(t, err)
		go func() { _ = engine.Run(t.Context()) }()
		w.after(time.Second, "192.0.2.7/32")
		w.with(func() { w.bans = nil })
		w.after(time.Second, "192.0.2.7/32")
		time.Sleep(5 * time.Minute)
		require.EqualValues(t, 1, store.prunes.Load())

		w.with(func() { w.writeErr = errors.New("full") })
		require.Error(t, engine.Ban(t.Context(), netip.MustParsePrefix("192.0.2.8/32"), time.Hour, ""))
		time.Sleep(70 * time.Second)
		require.EqualValues(t, 2, store.prunes.Load())
	})
}

func TestAJumpAheadEndsNoBanForAnHour(t *testing.T) {
	const day = 24 * time.Hour
	left := func(w *world, key string) (d time.Duration) {
		w.with(func() { d = w.bans[key].Sub(w.now()) })
		return d.Round(time.Minute)
	}
	jump := func(t *testing.T, w *world) {
		t.Helper()
		w.abuse("192.0.2.7")
		w.ahead.Store(int64(400 * day))
		w.after(time.Second, "192.0.2.7/32")
		require.Contains(t, w.log.String(), "check the date")
	}
	running(t, ipdb.Threshold{Ban: day}, nil, func(t *testing.T, w *world) { // and comes back
		jump(t, w)
		w.after(50*time.Minute, "192.0.2.7/32") // past several prunings
		w.ahead.Store(0)
		w.after(time.Second, "192.0.2.7/32")
		require.Equal(t, day-50*time.Minute, left(w, "192.0.2.7/32"))
	})
	running(t, ipdb.Threshold{Ban: day}, nil, func(t *testing.T, w *world) { // and stays
		jump(t, w)
		w.abuse("192.0.2.8")
		w.after(time.Second, "192.0.2.7/32", "192.0.2.8/32")
		require.Equal(t, time.Hour, left(w, "192.0.2.7/32"))
		require.Equal(t, day, left(w, "192.0.2.8/32"))
		w.after(75*time.Minute, "192.0.2.8/32")
		records, err := w.Changes(t.Context(), 0, 10)
		require.NoError(t, err)
		require.Len(t, records, 1)
	})
	running(t, ipdb.Threshold{Ban: 10 * time.Minute}, nil, func(t *testing.T, w *world) { // and lengthens no ban
		jump(t, w)
		require.Equal(t, 10*time.Minute, left(w, "192.0.2.7/32"))
		w.abuse("192.0.2.8")
		time.Sleep(20 * time.Minute)
		w.with(func() { w.bans = nil })
		w.after(time.Second)
	})
}

func TestRunFailsIfEnforcementNeverWorked(t *testing.T) {
	w := newWorld(t, nil)
	w.enforceErr = errors.New("no capability")
	require.ErrorIs(t, w.engine.Run(t.Context()), w.enforceErr)
}

func TestMisuseIsRefused(t *testing.T) {
	_, err := ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), nil, nil, ipdb.Options{})
	require.ErrorContains(t, err, "never-ban")
	require.ErrorContains(t, newWorld(t, nil).engine.Report(t.Context(), nil), "no policy")
	require.ErrorIs(t, newWorld(t, ipdb.Threshold{}).engine.Report(t.Context(), []ipdb.Offence{{}}), ipdb.ErrInvalid)
}

// by64 is a user's policy that knows nothing of translated addresses.
type by64 struct{}

func (by64) Judge(o ipdb.Offence) (ipdb.Verdict, bool) {
	v, _ := ipdb.Threshold{}.Judge(o)
	v.Key.Prefix, _ = o.Addr.Prefix(64)
	return v, true
}

func TestTranslatedAddressesCountSingly(t *testing.T) {
	for _, policy := range []ipdb.Policy{ipdb.Threshold{}, by64{}} {
		running(t, policy, nil, func(t *testing.T, w *world) {
			for i := range 5 {
				for _, network := range []string{"64:ff9b::c000:20", "2001:0:4136:e378::", "2001:db8::"} {
					addr := netip.MustParseAddr(fmt.Sprint(network, i))
					require.NoError(t, w.engine.Report(t.Context(), []ipdb.Offence{{Addr: addr}}))
				}
			}
			w.abuse("64:ff9b::c000:209")
			w.after(0, "2001:db8::/64", "64:ff9b::c000:209/128")
		})
	}
}
