//go:build linux

package nftfw

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/firewall"
)

func (l *lab) banFor(addr string, length time.Duration) Report {
	report, err := l.Ban(l.Context(), Evidence{Ports: new(firewall.Port(22)), For: length}, l.prefix(addr))
	require.NoError(l, err)
	return report
}

func (l *lab) requireEnd(addr string, in time.Duration) {
	l.Helper()
	require.WithinDuration(l, time.Now().Add(in), l.record(addr).Until, time.Minute)
}

func TestABanForATimeEndsThen(t *testing.T) {
	l := newLab(t)
	l.configure(func(c *Config) { c.SyncCheck = 1 })
	l.pattern("kernel", "kern.log", "update", "SRC=__IP__")
	l.mustLoad()
	l.banFor(offender4, time.Hour)
	l.banFor(offender6, 30*day)
	l.blocked(offender4, 22)
	l.requireEnd(offender4, time.Hour)
	l.requireEnd(offender6, 30*day)

	// Neither knocking, nor one failure, nor a file that is written again makes it the usual ten days.
	l.append("log/kern.log", "SRC="+offender4+"\n")
	l.scan()
	l.remove("etc/blacklist.d/" + offender4 + ".auto")
	l.scan()
	l.requireEnd(offender4, time.Hour)

	l.ahead.Store(int64(61 * time.Minute))
	l.scan()
	l.scan()
	l.reaches(offender4, 22)
	assert.Zero(t, l.record(offender4).Lifted)
	l.ahead.Store(int64(11 * day))
	l.scan()
	l.blocked(offender6, 22)
}

func TestABanForATimeShortensNoneAndCanGrow(t *testing.T) {
	l := newLab(t)
	l.mustLoad()
	assert.NotContains(t, l.banFor(offender4, time.Hour).Notes.Error(), "longer")
	l.offend(offender4, 1)
	l.scan()
	l.requireEnd(offender4, time.Hour)
	l.offend(offender4, 1)
	l.scan()
	l.requireEnd(offender4, 10*day)
	assert.Contains(t, l.banFor(offender4, time.Hour).Notes.Error(), "banned for longer already")
	l.requireEnd(offender4, 10*day)

	_, err := l.Lift(t.Context(), l.prefix(offender4))
	require.NoError(t, err)
	l.banFor(offender4, time.Hour)
	l.requireEnd(offender4, time.Hour)
}

// The service lists the bans only every 15 minutes.
func TestTheServiceEndsAShortBanOnTime(t *testing.T) {
	l := newLab(t)
	l.run(RunOptions{})
	l.offend(offender6, 3)
	l.awaitBan(offender6)
	for range 2 { // blacklist.d is new, so the first is found by a listing, and the second by the watch
		l.banFor(offender4, 2*time.Second)
		require.True(t, l.inKernel("blacklist", offender4))
		l.await("the end of the ban", func() bool { return !l.inKernel("blacklist", offender4) })
	}
	assert.True(t, l.inKernel("blacklist", offender6))
}

func TestNoPortsAreNotAllPorts(t *testing.T) {
	l := newLab(t)
	_, err := l.Ban(t.Context(), Evidence{Ports: new(firewall.NoPorts())}, l.prefix(offender4))
	assert.ErrorContains(t, err, "no ports")
	assert.ErrorContains(t, l.dir.WriteAuto(firewall.Whitelist, firewall.Entry{Prefix: l.prefix(offender4), Ports: firewall.NoPorts()}), "no ports")
}
