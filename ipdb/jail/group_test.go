package jail_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/benchdata"
	"github.com/nftward/nftward/internal/dnstest"
	"github.com/nftward/nftward/internal/fixture"
	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/jail"
	"github.com/nftward/nftward/patterns/fail2ban"
	"github.com/nftward/nftward/patterns/logtail"
)

// A rig is a group without a table, on a clock that the test can move ahead.
type rig struct {
	*testing.T
	*jail.Group
	store ipdb.Store
	log   string
	opts  jail.Options
	ahead atomic.Int64
	stop  func()

	mu    sync.Mutex
	calls []string
}

func newRig(t *testing.T) *rig {
	r := &rig{T: t, store: ipdb.NewMemory(ipdb.MemoryOptions{}), log: filepath.Join(t.TempDir(), "log")}
	r.opts = jail.Options{NoTable: true, NeverBan: reserved.None{}, Now: r.now}
	r.write("")
	return r
}

func (r *rig) now() time.Time { return time.Now().Add(time.Duration(r.ahead.Load())) }

func (r *rig) start(jails ...jail.Jail) {
	ctx, cancel := context.WithCancel(context.Background())
	group, err := jail.Open(ctx, r.store, jails, r.opts)
	require.NoError(r, err)
	done := make(chan error)
	go func() { done <- group.Run(ctx) }()
	r.Group, r.stop = group, sync.OnceFunc(func() {
		cancel()
		require.NoError(r, errors.Join(<-done, group.Close()))
	})
	r.Cleanup(r.stop)
}

func (r *rig) jail(name string, limit int, exprs ...string) jail.Jail {
	filter := new(fail2ban.Filter)
	for _, text := range exprs {
		filter.Fail = append(filter.Fail, fail2ban.Expr{Text: text})
	}
	return jail.Jail{Name: name, Limit: limit, Filter: filter, Source: logtail.Files{Globs: []string{r.log}, FromStart: true}}
}

func (r *rig) write(text string) {
	f, err := os.OpenFile(r.log, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	require.NoError(r, err)
	defer f.Close()
	_, err = f.WriteString(text)
	require.NoError(r, err)
}

func (r *rig) logAt(age time.Duration, messages ...string) {
	r.write(r.now().Add(-age).Format(time.DateTime) + " " + strings.Join(messages, "\n"+r.now().Add(-age).Format(time.DateTime)+" ") + "\n")
}

func (r *rig) eventually(check func(c *assert.CollectT)) {
	r.Helper()
	require.EventuallyWithT(r, check, 30*time.Second, 5*time.Millisecond)
}

func (r *rig) bans(name string) []jail.Ban {
	listings, err := r.List(r.Context())
	require.NoError(r, err)
	return listings[name].Bans
}

func (r *rig) awaitBans(name string, want ...string) []jail.Ban {
	r.Helper()
	r.eventually(func(c *assert.CollectT) {
		var got []string
		for _, b := range r.bans(name) {
			got = append(got, b.Offender.String())
		}
		assert.ElementsMatch(c, want, got)
	})
	return r.bans(name)
}

// recorder returns an action that notes its calls.
func (r *rig) recorder(name, version string) jail.Action {
	note := func(args ...any) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.calls = append(r.calls, name+version+" "+strings.TrimSpace(fmt.Sprintln(args...)))
		return nil
	}
	return jail.Action{
		Name: name, Version: version,
		Start: func(context.Context) error { return note("start") },
		Ban:   func(_ context.Context, b jail.Ban) error { return note("ban", b.Offender, b.Restored) },
		Unban: func(_ context.Context, b jail.Ban) error { return note("unban", b.Offender) },
		Stop:  func(_ context.Context, bans []jail.Ban) error { return note("stop", len(bans)) },
	}
}

func (r *rig) awaitCalls(want ...string) {
	r.Helper()
	r.eventually(func(c *assert.CollectT) {
		r.mu.Lock()
		defer r.mu.Unlock()
		if assert.Equal(c, want, r.calls) {
			r.calls = nil
		}
	})
}

func TestEachJailCountsByItself(t *testing.T) {
	r := newRig(t)
	r.start(r.jail("quick", 2, "bad <ADDR>"), r.jail("slow", 3, "(?:bad|odd) <ADDR>"))
	r.logAt(0, "bad 192.0.2.1", "bad 192.0.2.1", "odd 192.0.2.2", "odd 192.0.2.2", "bad 192.0.2.2", "bad 2001:db8::1", "bad 2001:db8::2")
	r.awaitBans("quick", "192.0.2.1", "2001:db8::/64")
	r.awaitBans("slow", "192.0.2.2")
	n, err := r.Unban(t.Context(), "", jail.ParseOffender("2001:db8::9"), jail.ParseOffender("192.0.2.2"))
	require.NoError(t, err)
	require.Equal(t, 2, n)
	r.awaitBans("quick", "192.0.2.1")
	require.NoError(t, r.Err())
}

func TestOldLinesCountOnlyAsTheyAreWritten(t *testing.T) {
	r := newRig(t)
	r.logAt(time.Hour, "bad 192.0.2.1")
	r.write("bad 192.0.2.2\n")
	r.logAt(5*time.Minute, "bad 192.0.2.3")
	r.start(r.jail("a", 1, "bad <ADDR>"))
	require.WithinDuration(t, time.Now().Add(-5*time.Minute), r.awaitBans("a", "192.0.2.3")[0].Start, time.Minute)
	r.logAt(time.Hour, "bad 192.0.2.4")
	require.WithinDuration(t, time.Now(), r.awaitBans("a", "192.0.2.3", "192.0.2.4")[1].Start, time.Minute)
}

func TestASessionOutlastsARestart(t *testing.T) {
	r := newRig(t)
	j := r.jail("a", 2, `<F-MLFID>pid \d+</F-MLFID> (?:<F-NOFAIL>from</F-NOFAIL> <ADDR>|fails)`)
	r.logAt(0, "pid 1 from 192.0.2.1", "pid 1 fails", "pid 2 from 192.0.2.2", "pid 2 fails")
	r.start(j)
	r.stop()
	r.logAt(0, "pid 2 fails")
	r.start(j)
	r.awaitBans("a", "192.0.2.2")
}

func TestStateFormat1(t *testing.T) {
	r := newRig(t)
	r.ahead.Store(int64(time.Until(time.Date(2026, 1, 31, 10, 0, 0, 0, time.UTC))))
	j := r.jail("a", 1, `<F-MLFID>pid \d+</F-MLFID> (?:<F-NOFAIL>from</F-NOFAIL> <ADDR>|fails)`)
	store := func(state string) {
		_, err := r.store.Apply(t.Context(), ipdb.Batch{Checkpoints: []ipdb.Checkpoint{{Name: "jail/a/state", Value: []byte(state)}}})
		require.NoError(t, err)
	}
	state := fixture.Text(t, "state-v1", "state", func() string {
		r.logAt(0, "pid 2 from 192.0.2.2", "pid 1 from 192.0.2.1", "pid 1 fails")
		r.start(j)
		r.awaitBans("a", "192.0.2.1")
		r.stop()
		state, err := r.store.Checkpoint(t.Context(), "jail/a/state")
		require.NoError(t, err)
		r.store = ipdb.NewMemory(ipdb.MemoryOptions{})
		require.NoError(t, os.Truncate(r.log, 0))
		return string(state)
	})
	r.logAt(0, "pid 2 fails")

	store("\x02" + state[1:])
	_, err := jail.Open(t.Context(), r.store, []jail.Jail{j}, r.opts)
	require.ErrorIs(t, err, ipdb.ErrNewerFormat)

	store(state)
	r.start(j)
	r.awaitBans("a", "192.0.2.2")
}

func TestGrowth(t *testing.T) {
	r := newRig(t)
	offender := jail.Failure{Offender: jail.ParseOffender("192.0.2.1")}
	group, err := jail.Open(t.Context(), r.store, []jail.Jail{
		{Name: "a", Limit: 5, Ban: time.Hour, Growth: &jail.Growth{Max: 7 * time.Hour}},
		{Name: "b", Limit: 1, Ban: time.Minute, Growth: &jail.Growth{AllJails: true, Jitter: time.Minute, Length: func(n int) time.Duration { return time.Duration(n) * time.Hour }}},
	}, r.opts) // not run, since that would take the leaps for a wrong clock
	require.NoError(t, err)
	defer group.Close()
	r.Group = group
	earn := func(name string) (failures int, hours float64) {
		for ; len(r.bans(name)) == 0; failures++ {
			require.NoError(t, r.Report(t.Context(), name, offender))
		}
		length := r.bans(name)[0].Length
		r.ahead.Add(int64(length + time.Minute))
		return failures, length.Hours()
	}
	for _, want := range [][2]int{{5, 1}, {3, 2}, {2, 4}, {1, 7}} {
		failures, hours := earn("a")
		require.Equal(t, want, [2]int{failures, int(hours)})
	}
	_, hours := earn("b")
	require.InDelta(t, 4+0.5/60, hours, 0.51/60)
	r.ahead.Add(int64(48 * time.Hour))
	failures, hours := earn("a")
	require.Equal(t, [2]int{5, 1}, [2]int{failures, int(hours)}, "the bans are forgotten")
}

func TestNamesAndExemptions(t *testing.T) {
	r, dns := newRig(t), dnstest.Start(t)
	dns.Add("both.example. A 192.0.2.1", "both.example. AAAA 2001:db8::1", "office.example. A 192.0.2.2")
	r.opts.Resolver = dns.Resolver()
	j := r.jail("a", 1, "bad <HOST>$", "net <SUBNET>$")
	j.IPv6Bits, j.Exempt, j.ExemptNames = 128, []netip.Prefix{netip.MustParsePrefix("198.51.100.128/32")}, []string{"office.example", "gone.example"}
	j.Ignore = func(_ context.Context, f jail.Failure) (bool, error) { return strings.HasSuffix(f.Lines[0], ".3"), nil }
	r.start(j)
	r.logAt(0, "bad nowhere.example", "bad 192.0.2.2", "bad 192.0.2.3", "bad 198.51.100.128", "net 198.51.100.0/24", "bad both.example")
	r.awaitBans("a", "192.0.2.1", "2001:db8::1", "198.51.100.0/25")
	require.ErrorContains(t, r.Err(), `"gone.example" is to be ignored, but can be banned`)

	_, err := r.Ban(t.Context(), "a", jail.ParseOffender("192.0.2.2"))
	require.NoError(t, err)
	j.Exempt, j.ExemptNames = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}, nil
	require.NoError(t, r.Reload(t.Context(), []jail.Jail{j}))
	r.awaitBans("a", "192.0.2.2", "2001:db8::1", "198.51.100.0/25")
	require.NoError(t, r.Err())
}

func TestActionsAcrossReloadsAndRestarts(t *testing.T) {
	r := newRig(t)
	j := r.jail("a", 1, "user <F-ID>.+</F-ID>$")
	j.Ban, j.Actions = ipdb.Forever, []jail.Action{r.recorder("x", "1"), r.recorder("y", "1")}
	r.start(j)
	r.logAt(0, "user bob\x1b")
	r.awaitCalls("x1 start", "y1 start", `x1 ban bob\x1b false`, `y1 ban bob\x1b false`)

	j.Actions = []jail.Action{r.recorder("x", "1"), r.recorder("y", "2")}
	require.NoError(t, r.Reload(t.Context(), []jail.Jail{j}))
	r.awaitCalls("y1 stop 1", "y2 start", `y2 ban bob\x1b true`)
	require.ErrorContains(t, r.Reload(t.Context(), []jail.Jail{j, j}), "another of that name")
	require.NoError(t, r.Reload(t.Context(), nil))
	r.awaitCalls("y2 stop 1", "x1 stop 1")
	j.Actions = j.Actions[:1]
	require.NoError(t, r.Reload(t.Context(), []jail.Jail{j}))
	r.awaitCalls("x1 start", `x1 ban bob\x1b true`)

	r.stop()
	r.start(j)
	r.awaitCalls("x1 stop 1", "x1 start", `x1 ban bob\x1b true`)
	_, err := r.Unban(t.Context(), "a")
	require.NoError(t, err)
	r.awaitCalls(`x1 unban bob\x1b`)
}

func TestABanEndsForItsActions(t *testing.T) {
	r := newRig(t)
	r.start(jail.Jail{Name: "a", Ban: time.Second, Actions: []jail.Action{r.recorder("x", "")}})
	r.awaitCalls("x start")
	_, err := r.Ban(t.Context(), "a", jail.ParseOffender("192.0.2.1"))
	require.NoError(t, err)
	r.awaitCalls("x ban 192.0.2.1 false", "x unban 192.0.2.1")
}

func TestAStuckActionHoldsUpNoBanAndMissesNone(t *testing.T) {
	const offenders = 12_000
	r, release := newRig(t), make(chan struct{})
	var told sync.Map
	var calls atomic.Int64
	j := r.jail("a", 1, "bad <ADDR>")
	j.Actions = []jail.Action{{Name: "stuck", Ban: func(_ context.Context, b jail.Ban) error {
		<-release
		if _, again := told.LoadOrStore(b.Offender, true); again {
			return errors.New("told twice")
		}
		calls.Add(1)
		return nil
	}}}
	r.start(j)
	var lines []string
	for i := range offenders {
		lines = append(lines, fmt.Sprint("bad ", benchdata.Scattered(i)))
	}
	r.logAt(0, lines...)
	r.eventually(func(c *assert.CollectT) { assert.Equal(c, offenders, r.Stats()["a"].Banned) })
	require.ErrorContains(t, r.Err(), "more than 10000 bans behind")
	close(release)
	r.eventually(func(c *assert.CollectT) {
		assert.EqualValues(c, offenders, calls.Load())
		assert.NoError(c, r.Err())
	})
}

func TestImportTwiceBringsNoLiftedBanBack(t *testing.T) {
	r := newRig(t)
	start := time.Now().Add(-time.Minute).Truncate(time.Second)
	bans := []jail.Ban{
		{Jail: "a", Offender: jail.ParseOffender("192.0.2.1"), Start: start, Length: time.Hour, Count: 3, Failures: 5, Lines: []string{"x"}, Fields: map[string]string{"user": "a b"}},
		{Jail: "a", Offender: jail.ParseOffender("bob"), Start: start, Length: ipdb.Forever, Count: 1},
	}
	require.NoError(t, jail.Import(t.Context(), r.store, bans, time.Hour))
	r.start(jail.Jail{Name: "a"})
	require.Equal(t, []jail.Ban{bans[1], bans[0]}, r.bans("a"))
	_, err := r.Unban(t.Context(), "a", bans[1].Offender)
	require.NoError(t, err)
	require.NoError(t, jail.Import(t.Context(), r.store, bans, time.Hour))
	require.Equal(t, bans[:1], r.bans("a"))
}

func TestBadJails(t *testing.T) {
	r := newRig(t)
	twoKinds := r.jail("a", 1, "<ADDR>")
	twoKinds.Detector = struct{ jailDetector }{}
	for want, j := range map[string]jail.Jail{
		"no space":      {Name: "a b"},
		"out of range":  {Name: "a", Ban: -1},
		"has no Source": {Name: "a", Filter: twoKinds.Filter},
		"only one of":   twoKinds,
		"nothing says":  r.jail("a", 1, "bad"),
	} {
		require.ErrorContains(t, j.Check(), want)
		_, err := jail.Open(t.Context(), r.store, []jail.Jail{j}, r.opts)
		require.ErrorContains(t, err, want)
	}
}

// A jailDetector takes each line for an address that deserves a ban at once.
type jailDetector struct{}

func (jailDetector) Detect(_ context.Context, chunk logtail.Chunk) (found []ipdb.Offence, _ error) {
	for line := range strings.FieldsSeq(string(chunk.Lines)) {
		addr, _ := netip.ParseAddr(line)
		found = append(found, ipdb.Offence{Addr: addr, Kind: ipdb.Abuse})
	}
	return found, nil
}

func TestADetectorOfOnesOwn(t *testing.T) {
	r := newRig(t)
	r.start(jail.Jail{Name: "a", Detector: jailDetector{}, Source: logtail.Files{Globs: []string{r.log}}})
	r.write("nonsense\n192.0.2.1\n")
	r.awaitBans("a", "192.0.2.1")
}
