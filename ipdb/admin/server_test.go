package admin_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
)

func TestTheLifeOfBans(t *testing.T) {
	r, ctx := newRig(t, admin.Options{Name: "shop"}), t.Context()
	a, b, c, d := addr("192.0.2.1"), addr("192.0.2.2"), addr("192.0.2.3"), addr("2001:db8::4")
	r.report(ipdb.Failure, a)
	require.Equal(t, []admin.Reason{{Kind: admin.ReasonCount, Text: "its count is 1 of the 2 that ban, rule ssh", Evidence: []string{`bad "prefix":"9.9.9.9/32" from 192.0.2.1`}}},
		must(r.Why(ctx, netip.PrefixFrom(a, 32), 0)).Reasons)

	r.report(ipdb.Failure, a, b, b, c, c, d, d)
	answer := must(r.Why(ctx, prefix("::ffff:192.0.2.1/128"), 22))
	require.True(t, answer.Blocks())
	require.Equal(t, []any{"shop", admin.KernelUnchecked, 1, 2}, []any{answer.Service, answer.Kernel, len(answer.Reasons), len(answer.Reasons[0].Evidence)})
	answer = must(r.Why(ctx, netip.PrefixFrom(a, 32), 443))
	require.False(t, answer.Blocks(), "the ban is for another port")
	require.Equal(t, 4, r.status().Bans)

	require.Equal(t, []netip.Prefix{prefix("2001:db8::/64")}, must(r.Unban(ctx, prefix("2001:db8::9/128"), "operator")))
	r.report(ipdb.Success, a)
	r.engine.AddExempt(prefix("192.0.2.2/32"))
	must(r.engine.Unban(ctx, prefix("192.0.2.3/32")))
	require.NoError(t, r.Ban(ctx, admin.BanRequest{Prefix: prefix("198.51.100.0/24"), For: time.Millisecond, Note: "a\nnote", By: "operator"}))
	r.await(func() bool { return r.status().Events[admin.EventExpired] == 1 })
	require.Equal(t, []string{
		"banned 192.0.2.1 on 22/tcp for ever, rule ssh, count 2",
		"banned 192.0.2.2 on 22/tcp for ever, rule ssh, count 2",
		"banned 192.0.2.3 on 22/tcp for ever, rule ssh, count 2",
		"banned 2001:db8::/64 on 22/tcp for ever, rule ssh, count 2",
		"lifted 2001:db8::/64 on 22/tcp, rule ssh, count 2, by operator",
		"lifted 192.0.2.1 on 22/tcp, rule ssh, count 2, by a successful login",
		"lifted 192.0.2.2 on 22/tcp, rule ssh, count 2, by the never-ban list",
		"lifted 192.0.2.3 on 22/tcp, rule ssh, count 2, by the service's own command",
		`banned 198.51.100.0/24 for ever, rule manual, by operator, note: a\nnote`,
		"expired 198.51.100.0/24, rule manual",
	}, texts(r.history(admin.HistoryQuery{})))
	require.ErrorIs(t, r.Ban(ctx, admin.BanRequest{Prefix: prefix("192.0.2.0/24"), For: time.Hour}), admin.ErrExempt)
	require.ErrorIs(t, r.Ban(ctx, admin.BanRequest{Prefix: prefix("203.0.113.0/24")}), admin.ErrInvalid)
}

func TestALiftNamesItsNode(t *testing.T) {
	r, key := newRig(t, admin.Options{}), ipdb.Key{Prefix: prefix("192.0.2.1/32")}
	now := time.Now()
	tally := ipdb.Tally{Node: "far", Version: 1, BanAt: now, BanFor: time.Hour}
	must(r.engine.Apply(t.Context(), ipdb.Batch{Shares: []ipdb.Share{{Key: key, Tally: tally}}}))
	require.Equal(t, "far", must(r.Bans(t.Context(), admin.Query{})).Bans[0].Node)
	tally.Version, tally.Lifted = 2, now.Add(time.Millisecond)
	must(r.engine.Apply(t.Context(), ipdb.Batch{Shares: []ipdb.Share{{Key: key, Tally: tally}}}))
	r.await(func() bool { return len(r.history(admin.HistoryQuery{})) == 2 })
	require.Equal(t, []string{"banned 192.0.2.1 for ever, node far", "lifted 192.0.2.1, by node far"}, texts(r.history(admin.HistoryQuery{})))
}

func TestUnbanLeavesAWiderBanOfAPerson(t *testing.T) {
	r, ctx, one := newRig(t, admin.Options{}), t.Context(), prefix("192.0.2.1/32")
	require.NoError(t, r.Ban(ctx, admin.BanRequest{Prefix: prefix("192.0.2.0/24"), For: ipdb.Forever}))
	r.report(ipdb.Failure, one.Addr())
	require.Equal(t, []netip.Prefix{one}, must(r.Unban(ctx, one, "")))
	reasons := must(r.Why(ctx, one, 0)).Reasons
	require.Len(t, reasons, 1)
	require.Equal(t, "unban 192.0.2.0/24 as a whole", reasons[0].Remedy)
	require.Len(t, must(r.Unban(ctx, prefix("192.0.0.0/16"), "")), 1)
	require.False(t, r.engine.Banned(one.Addr()))
}

// A fakeKernel holds what the test says.
type fakeKernel struct {
	ipdb.Enforcer
	holds   atomic.Bool
	repairs atomic.Uint64
}

func (*fakeKernel) Replace(context.Context, []ipdb.Ban) error            { return nil }
func (*fakeKernel) Update(context.Context, []ipdb.Ban, []ipdb.Key) error { return nil }
func (*fakeKernel) Maintain(context.Context) error                       { return nil }
func (k *fakeKernel) Repairs() uint64                                    { return k.repairs.Load() }
func (k *fakeKernel) Blocks(context.Context, netip.Addr, ipdb.Scope) (bool, error) {
	return k.holds.Load(), nil
}

func TestTheKernelMayDifferEitherWay(t *testing.T) {
	kernel, a := new(fakeKernel), addr("192.0.2.1")
	r := rigOn(t, newEngine(t, ipdb.Options{Enforcer: kernel}), admin.Options{})
	for _, banned := range []bool{false, true} {
		kernel.holds.Store(banned)
		require.Equal(t, admin.KernelAgrees, must(r.Why(t.Context(), netip.PrefixFrom(a, 32), 0)).Kernel)
		kernel.holds.Store(!banned)
		require.Equal(t, admin.KernelDiffers, must(r.Why(t.Context(), netip.PrefixFrom(a, 32), 0)).Kernel)
		r.report(ipdb.Abuse, a)
	}
}

func TestProblemsBeginAndEndOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		kernel, events := new(fakeKernel), make(chan admin.Event, 100)
		engine := must(ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), nil, reserved.None{}, ipdb.Options{Enforcer: kernel}))
		server := admin.NewServer(t.Context(), admin.ForEngine(engine, admin.EngineOptions{}), admin.Options{OnEvent: func(e admin.Event) { events <- e }})
		defer background(t, server.Run)()
		after := func(d time.Duration) (all []admin.Event) {
			for time.Sleep(d); len(events) > 0; {
				all = append(all, <-events)
			}
			return all
		}
		time.Sleep(time.Second)
		engine.SetHealth("disk", errors.New("a flicker"))
		require.Empty(t, after(2*time.Second))
		engine.SetHealth("disk", nil)
		require.Empty(t, after(time.Minute))
		for i := range 10 {
			engine.SetHealth("disk", fmt.Errorf("cannot write file%d; make room", i))
			time.Sleep(2 * time.Second)
		}
		engine.SetHealth("disk", nil)
		require.Equal(t, []string{"problem: cannot write file1; make room", "resolved: cannot write file1"}, texts(after(time.Minute)))

		for range 5 {
			kernel.repairs.Add(1)
			require.Empty(t, after(31*time.Minute), "a person who reloads a firewall now and then")
		}
		kernel.repairs.Add(2)
		require.Equal(t, admin.ProblemRepairs, after(time.Minute)[0].Problem.Kind)
		require.Equal(t, admin.EventResolved, after(time.Hour)[0].Kind)
	})
}

func TestAddKeepsKindsAndRemedies(t *testing.T) {
	stale := admin.Problem{Kind: admin.ProblemLogStale, Cause: "it is\told", Remedy: "one; two", Evidence: "seen"}
	var s admin.Status
	s.Add(nil)
	s.Add(errors.Join(fmt.Errorf("jail a: %w", stale), diag.Problems{{File: "f", Line: 3, Cause: "bad", Remedy: "mend it"}}, errors.New("full; make room"), errors.New("odd\x1b")))
	s.Add(errors.New("full; make room"))
	require.Equal(t, []admin.Problem{
		{Kind: admin.ProblemLogStale, Cause: `jail a: it is\told`, Remedy: "one; two", Evidence: "seen"},
		{Kind: admin.ProblemFault, Cause: "f:3: bad", Remedy: "mend it"},
		{Kind: admin.ProblemFault, Cause: "full", Remedy: "make room"},
		{Kind: admin.ProblemFault, Cause: `odd\x1b`, Remedy: "correct that; the service's log may say more"},
	}, s.Problems)
}

var anyPrefix = rapid.Custom(func(t *rapid.T) netip.Prefix {
	a := netip.AddrFrom4([4]byte{192, 0, 2, rapid.ByteRange(0, 15).Draw(t, "host")})
	if rapid.Bool().Draw(t, "IPv6") {
		a = netip.AddrFrom16([16]byte{0: 0x20, 15: a.As4()[3]})
	}
	return netip.PrefixFrom(a, a.BitLen()-rapid.SampledFrom([]int{0, 0, 1, 3, 24, a.BitLen()}).Draw(t, "width")).Masked()
})

// The pages of two joined engines are checked against sorting all that the stores hold.
func TestPagesHaveEachBanOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		q := admin.Query{Rule: rapid.SampledFrom([]string{"", "SS", "web"}).Draw(t, "rule"), Limit: rapid.IntRange(1, 6).Draw(t, "limit")}
		if rapid.Bool().Draw(t, "within") {
			q.Within = anyPrefix.Draw(t, "prefix")
		}
		var services []admin.Service
		var want, got []string
		var all []ipdb.BanInfo
		for range 2 {
			engine := must(ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), nil, reserved.None{}, ipdb.Options{}))
			for _, p := range rapid.SliceOfN(anyPrefix, 0, 30).Draw(t, "bans") {
				v := ipdb.Verdict{Key: ipdb.Key{Prefix: p, Scope: ipdb.Scope{Rule: rapid.SampledFrom([]string{"ssh", "Web"}).Draw(t, "by")}}, Terms: ipdb.Terms{Ban: time.Hour}}
				v.Action = rapid.SampledFrom([]ipdb.Action{ipdb.ActionBan, ipdb.ActionBan, ipdb.ActionClear}).Draw(t, "action")
				engine.Banned(p.Addr()) // so that lifted bans stay in its table
				must(engine.Apply(t.Context(), ipdb.Batch{Verdicts: []ipdb.Verdict{v}}))
			}
			services, all = append(services, admin.ForEngine(engine, admin.EngineOptions{})), append(all, must(engine.Bans(t.Context()))...)
		}
		slices.SortFunc(all, func(a, b ipdb.BanInfo) int { return cmp.Or(a.Prefix.Compare(b.Prefix), cmp.Compare(a.Rule, b.Rule)) })
		for _, b := range all {
			if (!q.Within.IsValid() || q.Within.Overlaps(b.Prefix)) && strings.Contains(strings.ToLower(b.Rule), strings.ToLower(q.Rule)) {
				want = append(want, fmt.Sprint(b.Prefix, b.Rule))
			}
		}
		for more := true; more; more = q.After.IsValid() {
			page := must(admin.Join(services...).Bans(t.Context(), q))
			require.Equal(t, len(want), page.Total)
			require.True(t, len(page.Bans) >= q.Limit || !page.Next.IsValid())
			require.True(t, len(page.Bans) <= q.Limit || page.Bans[q.Limit-1].Prefix == page.Bans[len(page.Bans)-1].Prefix)
			for _, b := range page.Bans {
				got = append(got, fmt.Sprint(b.Prefix, b.Rule))
			}
			q.After = page.Next
		}
		require.Equal(t, want, got)
	})
}
