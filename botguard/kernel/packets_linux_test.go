package kernel_test

import (
	"context"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go4.org/netipx"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/botguard/kernel"
	"github.com/nftward/nftward/internal/netlab"
	"github.com/nftward/nftward/internal/nstest"
)

func TestBlockingCutsOnlyTheGuardedPorts(t *testing.T) {
	l := newLab(t, kernel.Options{})
	l.client.Serve(80)
	open := l.hold(a4)
	l.move(place(a4, botguard.Ban), place(aNet, botguard.Emergency), place(nat, botguard.Ban))

	require.Error(t, netlab.RoundTrip(open, nstest.Silence))
	for _, from := range []string{a4, a6, a6twin, nat} {
		l.blocked(from)
	}
	for _, from := range []string{b4, b6, nat2} {
		l.reaches(from, 1)
	}
	l.client.Reaches("tcp", a4, "192.0.2.1:22")
	l.server.Reaches("tcp", "192.0.2.1", a4+":80")

	l.move(place(a6, botguard.Allow), place(a4, botguard.Unknown))
	l.reaches(a4, 1)
	l.reaches(a6, 1)
	l.blocked(a6twin)
}

func TestTheKernelEndsAStateByItself(t *testing.T) {
	l := newLab(t, kernel.Options{})
	brief := place(a4, botguard.Ban)
	brief.TTL = 300 * time.Millisecond
	l.move(place(a4, botguard.Ban))
	l.move(brief)
	require.NoError(t, l.Close())
	l.reaches(a4, 1)
}

func TestThrottlesAreEachSourcesOwn(t *testing.T) {
	l := newLab(t, kernel.Options{})
	l.move(limited(a4, botguard.Pending, 3, 0), limited(b4, botguard.Grey, 1, 0), limited(aNet, botguard.Grey, 2, 0))

	open := l.hold(a4)
	l.reaches(a4, 2)
	l.blocked(a4)
	require.NoError(t, netlab.RoundTrip(open, nstest.Patience), "a throttle spares open connections")
	l.reaches(b4, 1)
	l.blocked(b4)
	l.reaches(a6, 1)
	l.reaches(a6twin, 1)
	l.blocked(a6)

	l.move(limited(b4, botguard.Grey, 2, 0))
	l.reaches(b4, 2)
	l.blocked(b4)
}

func TestCrawlersKeepToTheirOwnLimits(t *testing.T) {
	l := newLab(t, kernel.Options{Suspect: hourly(1)})
	l.move(limited(a4, botguard.Allow, 4, 0), limited(a6, botguard.Allow, 100, 2))
	l.move(limited(b4, botguard.Allow, 100, 3))

	l.reaches(a4, 4)
	l.blocked(a4)
	for from, most := range map[string]int{a6: 2, b4: 3} {
		first := l.hold(from)
		for range most - 1 {
			l.hold(from)
		}
		l.blocked(from)
		require.NoError(t, first.Close())
		l.hold(from)
	}
	require.Empty(t, l.suspects())
}

func TestOnlyFreshExcessIsSuspect(t *testing.T) {
	l := newLab(t, kernel.Options{Suspect: hourly(3)})
	l.reaches(a4, 4)
	l.reaches(b4, 3)
	l.reaches(a6, 3)
	l.reaches(a6twin, 1)
	l.reaches(b6, 3)
	require.Equal(t, []string{a4, a6twin}, l.suspects())
	require.Empty(t, l.suspects())
}

func TestRefusedAttemptsCountAtTheNextHandshake(t *testing.T) {
	l := newLab(t, kernel.Options{Suspect: hourly(2)})
	for source, from := range map[string]string{a4: a4, aNet: a6} {
		l.move(limited(source, botguard.Grey, 1, 0))
		l.reaches(from, 1)
		l.blocked(from)
		l.blocked(from)
		require.Empty(t, l.suspects())

		l.move(limited(source, botguard.Grey, 2, 0))
		l.reaches(from, 1)
		require.Equal(t, []string{from}, l.suspects())
	}
}

func TestRefusedExcessCountsOnceThoughTheMeterHasRefilled(t *testing.T) {
	l := newLab(t, kernel.Options{Suspect: hourly(1)})
	for source, from := range map[string]string{a4: a4, aNet: a6} {
		l.move(limited(source, botguard.Grey, 1, 0))
		l.reaches(from, 1)
		l.blocked(from)
		require.Empty(t, l.suspects())

		l.move(limited(source, botguard.Grey, 2, 0))
		for _, want := range [][]string{{from}, nil} {
			l.server.Nft("flush set inet botguard http_bot_meter; flush set inet botguard http_bot_meter6")
			l.reaches(from, 1)
			require.Equal(t, want, l.suspects())
		}
	}
}

// Both buckets start at the first connection, so the meter has a token whenever the throttle has.
func TestAThrottledFloodIsSuspectAgainAndAgain(t *testing.T) {
	perSecond := func(n int) botguard.Limit {
		return botguard.Limit{Rate: botguard.Rate{Count: n, Per: time.Second}, Burst: 2}
	}
	l := newLab(t, kernel.Options{Suspect: perSecond(10)})
	for _, c := range []struct {
		source, from string
		pause        time.Duration
	}{{a4, a4, 25 * time.Millisecond}, {b4, b4, 23 * time.Millisecond}, {aNet, a6, 20 * time.Millisecond}} {
		grey := place(c.source, botguard.Grey)
		grey.Limit = perSecond(5)
		l.move(grey)
		for attempts, hits := 0, 0; hits < 4; attempts++ {
			require.Less(t, attempts, 200, "%d hits at a pause of %s", hits, c.pause)
			ctx, cancel := context.WithTimeout(t.Context(), c.pause)
			if conn, err := l.client.Dial(ctx, "tcp", ip(c.from), target(c.from, 80)); err == nil {
				conn.Close()
			}
			<-ctx.Done()
			cancel()
			hits += len(l.suspects())
		}
	}
}

// To the server, a client that never hears its answers is like a forged address.
func TestUnfinishedHandshakesCostTheSourceNothing(t *testing.T) {
	l := newLab(t, kernel.Options{Suspect: hourly(1)})
	l.client.Nft("table inet deaf { chain input { type filter hook input priority 0; tcp sport 80 drop; }; }")
	for _, from := range []string{a4, a4, a4, a6, a6, a6} {
		l.blocked(from)
	}
	l.client.Nft("delete table inet deaf")
	l.reaches(a4, 1)
	l.reaches(a6, 1)
	require.Empty(t, l.suspects())
	l.reaches(a4, 1)
	require.Equal(t, []string{a4}, l.suspects())
}

func TestAConnectionCountsOnce(t *testing.T) {
	l := bareLab(t)
	l.server.Nft("table inet tracking { chain input { type filter hook input priority 0; ct state new counter; }; }")
	older := l.hold(a4)
	l.open(kernel.Options{Suspect: hourly(1)})
	l.rebuild()
	enforcing := l.Table
	l.open(kernel.Options{Suspect: hourly(1), Table: "trial", DryRun: true})
	l.rebuild()

	newer := l.hold(a4)
	for range 5 {
		require.NoError(t, netlab.RoundTrip(older, nstest.Patience))
		require.NoError(t, netlab.RoundTrip(newer, nstest.Patience))
	}
	l.reaches(b4, 2)
	require.Equal(t, []string{b4}, l.suspects())
	l.Table = enforcing
	require.Equal(t, []string{b4}, l.suspects())
}

type exempt struct{ *netipx.IPSet }

func (e exempt) Overlaps(p netip.Prefix) bool { return e.OverlapsPrefix(p) }

func TestNobodyAnswersForAStrangerInTheSame64(t *testing.T) {
	var b netipx.IPSetBuilder
	b.Add(ip(a6))
	set, err := b.IPSet()
	require.NoError(t, err)
	l := newLab(t, kernel.Options{Suspect: hourly(2), Exempt: exempt{set}})

	for _, want := range [][]string{nil, {nat, a6}} {
		for busy, quiet := range map[string]string{a6: a6twin, nat: nat2} {
			l.reaches(busy, 3)
			l.reaches(quiet, 1)
		}
		require.Equal(t, want, l.suspects())
	}
}

func TestDryRunFindsSuspectsAndDropsNothing(t *testing.T) {
	l := newLab(t, kernel.Options{DryRun: true, Suspect: hourly(2)})
	l.move(place(b4, botguard.Ban), limited(a4, botguard.Grey, 1, 0), limited(a6, botguard.Allow, 1, 1))
	for _, from := range []string{a4, b4, a6, b6} {
		l.reaches(from, 3)
	}
	require.Equal(t, []string{b6}, l.suspects(), "a4 would have finished one handshake")
	require.NotContains(t, l.server.Nft("list ruleset"), "drop")
}

func TestPortsPublishedByDNAT(t *testing.T) {
	l := newLab(t, kernel.Options{Ports: []uint16{81, 82}})
	container := l.server.Peer("10.0.0.2")
	container.Serve(8080)
	require.NoError(t, l.server.Sysctl("net.ipv4.ip_forward", "1"))
	l.server.Nft(`table ip nat {
		chain pre { type nat hook prerouting priority -100; tcp dport 81 dnat to 10.0.0.2:8080; tcp dport 82 dnat to 192.0.2.1:22; }
		chain post { type nat hook postrouting priority 100; ip daddr 10.0.0.2 masquerade; }
	}`)
	l.move(place(a4, botguard.Ban))
	for _, to := range []string{"192.0.2.1:81", "192.0.2.1:82"} {
		l.client.Reaches("tcp", b4, to)
		l.client.Blocked("tcp", a4, to)
	}
	l.reaches(a4, 1)
}

func TestOne64CannotFillTheSuspectSet(t *testing.T) {
	l := newLab(t, kernel.Options{Suspect: hourly(1)})
	var many []string
	for addr := ip("2001:db8:c::1"); len(many) < 60; addr = addr.Next() {
		many = append(many, addr.String())
	}
	l.client = l.server.Peer(many...)
	began := time.Now()
	for _, from := range many {
		l.reaches(from, 1)
	}
	// The first eight are marked, and then one a second.
	found := len(l.suspects())
	require.GreaterOrEqual(t, found, 8)
	require.LessOrEqual(t, found, 9+int(time.Since(began).Seconds()))
}
