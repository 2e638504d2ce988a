package nfnl

import (
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/internal/nstest"
)

func claimAs(t *testing.T, host *nstest.Host, process, name string) *Claim {
	c := NewClaim(host.NetNS(), name, slog.New(slog.DiscardHandler))
	c.process = process
	t.Cleanup(func() { require.NoError(t, c.Close()) })
	return c
}

func TestAClaimIsForOneNameInOneNamespace(t *testing.T) {
	host := nstest.NewHost(t)
	first, second := claimAs(t, host, "1", "table inet t"), claimAs(t, host, "2", "table inet t")
	require.NoError(t, first.Take(t.Context(), nil))
	require.Empty(t, host.Nft("list ruleset"))
	host.Nft("flush ruleset")

	err := second.Take(t.Context(), nil)
	require.ErrorIs(t, err, ErrClaimed)
	require.ErrorContains(t, err, "table inet t: another running process writes it: stop")
	for _, other := range []*Claim{claimAs(t, host, "2", "table inet u"), claimAs(t, nstest.NewHost(t), "2", "table inet t")} {
		require.NoError(t, other.Take(t.Context(), nil))
		require.True(t, other.Held())
	}

	require.NoError(t, first.Close())
	require.NoError(t, second.Take(t.Context(), nil))
	require.True(t, second.Held())
}

func TestAHolderLetsInItsProcessAndItsKey(t *testing.T) {
	host := nstest.NewHost(t)
	key := func() string { return "store" }
	holder, reloaded, command := claimAs(t, host, "1", "x"), claimAs(t, host, "1", "x"), claimAs(t, host, "2", "x")
	require.NoError(t, holder.Take(t.Context(), nil))
	holder.Share("store")
	require.NoError(t, reloaded.Take(t.Context(), nil))
	require.NoError(t, command.Take(t.Context(), key))
	require.False(t, reloaded.Held() || command.Held())

	holder.Share("another store")
	require.ErrorIs(t, command.Take(t.Context(), key), ErrClaimed)

	require.NoError(t, holder.Close())
	require.NoError(t, reloaded.Take(t.Context(), nil))
	require.True(t, reloaded.Held())
}

func TestOneOfManyAtOnceGetsTheClaim(t *testing.T) {
	host := nstest.NewHost(t)
	var all sync.WaitGroup
	var winners atomic.Int32
	for _, process := range []string{"1", "2", "3", "4", "5", "6"} {
		c := claimAs(t, host, process, "x")
		all.Go(func() {
			if c.Take(t.Context(), nil) == nil {
				winners.Add(1)
			}
		})
	}
	all.Wait()
	require.EqualValues(t, 1, winners.Load())
}

func TestALoggerOnTheSameGroupDoesNotBlockAClaim(t *testing.T) {
	host := nstest.NewHost(t)
	require.NoError(t, claimAs(t, host, "logger", "x").bind(roleLock, ""))
	require.NoError(t, claimAs(t, host, "1", "x").Take(t.Context(), nil))
	require.ErrorIs(t, claimAs(t, host, "2", "x").Take(t.Context(), nil), ErrClaimed)
}

func TestAClaimNeedsTheCapability(t *testing.T) {
	host := nstest.NewHost(t)
	unprivileged := claimAs(t, host, "1", "x")
	require.NoError(t, unprivileged.conn.connect())
	results := make(chan error, 3)
	go func() {
		runtime.LockOSThread() // capabilities belong to the thread, which ends with the goroutine
		var none [2]unix.CapUserData
		results <- unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0])
		results <- unprivileged.Take(t.Context(), nil)
		results <- unprivileged.bind(roleLock, "")
	}()
	require.NoError(t, <-results)
	require.ErrorIs(t, <-results, ErrPermission)
	require.ErrorIs(t, <-results, ErrPermission)
	require.NoError(t, claimAs(t, host, "2", "x").Take(t.Context(), nil))
}

func TestGroupNumbersStayTheSameBetweenReleases(t *testing.T) {
	c := NewClaim(0, "table inet nftward", nil)
	require.EqualValues(t, 55366, c.group(roleLock, ""))
}
