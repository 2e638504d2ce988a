package bench

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/benchdata"
	"github.com/nftward/nftward/internal/nfnl"
)

const (
	floodLines, floodAddresses = 1_000_000, 15_000
	pollEvery                  = 2 * time.Millisecond
)

// nearMiss stays one wrong password short of a ban.
var nearMiss = benchdata.Scattered(1 << 20)

// An attack writes to the logs of a running defender, and watches its sets.
type attack struct {
	*site
	defender defender
	daemon   daemon

	want       benchdata.Tally // of all that was written
	addresses  int             // how many of the Scattered ones are in use
	offenders  []*offender
	generation uint32 // of the ruleset, at the last poll
}

// An offender is an address outside the flood, and how long its ban took.
type offender struct {
	addr    netip.Addr
	written time.Time
	took    time.Duration // so far, until it is banned
	banned  bool
}

func appendFailure(text []byte, stamp string, addr netip.Addr, n int) []byte {
	return fmt.Appendf(text, "%s gate sshd[%d]: Failed password for root from %v port %d ssh2\n", stamp, 1000+n, addr, 1024+n%60_000)
}

// floodText returns wrong passwords in so many equal parts, and adds them to want.
// The addresses take turns, in a new random order each time round.
func floodText(lines, parts int, want benchdata.Tally) [][]byte {
	rng, stamp, width := rand.New(rand.NewPCG(11, 12)), time.Now().Format(time.Stamp), shortened(floodAddresses)
	text, order := make([][]byte, parts), []int(nil)
	for n := range lines {
		if n%width == 0 {
			order = rng.Perm(width)
		}
		addr, part := benchdata.Scattered(order[n%width]), int(int64(n)*int64(parts)/int64(lines))
		want[addr]++
		text[part] = appendFailure(text[part], stamp, addr, n)
	}
	return text
}

// newAttack starts a defender on a fresh site, and returns once it has banned from each log.
func newAttack(b *testing.B, d defender) *attack {
	a := &attack{site: newSite(b), defender: d, want: benchdata.Tally{}, addresses: shortened(floodAddresses)}
	logs := []string{floodedLog, sameGlobLog, otherLog}
	for _, log := range logs {
		a.write(log, "")
	}
	a.daemon = d.start(a.site)
	time.Sleep(2 * time.Second) // a first start reads from the end of each log, and does its upkeep
	for _, log := range logs {
		require.True(b, a.await(time.Minute, a.offend(log)), "%s bans nobody from %s", d.name, log)
	}
	a.fail(floodedLog, nearMiss, strikes-1)
	return a
}

func (a *attack) append(log string, text []byte) {
	f, err := os.OpenFile(a.path(log), os.O_WRONLY|os.O_APPEND, 0)
	require.NoError(a.b, err)
	defer f.Close()
	_, err = f.Write(text)
	require.NoError(a.b, err)
}

func (a *attack) fail(log string, addr netip.Addr, times int) {
	var text []byte
	for n := range times {
		text = appendFailure(text, time.Now().Format(time.Stamp), addr, floodLines+a.addresses*strikes+n)
	}
	a.want[addr] += times
	a.append(log, text)
}

// offend writes enough wrong passwords for a ban, from a new address.
func (a *attack) offend(log string) *offender {
	o := &offender{addr: benchdata.Scattered(a.addresses), written: time.Now()}
	a.addresses++
	a.offenders = append(a.offenders, o)
	a.fail(log, o.addr, strikes)
	return o
}

// poll notes the offenders that have reached the kernel, and then sleeps a moment.
func (a *attack) poll() {
	generation, err := a.kernel.Generation()
	require.NoError(a.b, err)
	var sets []*nfnl.Set
	if generation != a.generation && slices.ContainsFunc(a.offenders, (*offender).waits) {
		a.generation, sets = generation, a.sets(a.defender.table)
	}
	for _, o := range a.offenders {
		if o.waits() {
			o.banned, o.took = a.has(sets, o.addr.AsSlice()), time.Since(o.written)
		}
	}
	time.Sleep(pollEvery)
}

func (o *offender) waits() bool { return !o.banned }

// await reports whether all the offenders were banned within the limit.
func (a *attack) await(limit time.Duration, offenders ...*offender) bool {
	for start := time.Now(); slices.ContainsFunc(offenders, (*offender).waits); a.poll() {
		if time.Since(start) > limit {
			return false
		}
	}
	return true
}

// finish waits for the offenders. A peer is cut off after a while, and finish
// reports that. One of ours must end with exactly the right counts and bans.
func (a *attack) finish() (cutOff bool) {
	if a.defender.counts == nil {
		return !a.await(time.Duration(shortened(2000))*10*time.Millisecond, a.offenders...)
	}
	const limit = 2 * time.Minute
	require.True(a.b, a.await(limit, append(a.offenders, a.offend(floodedLog))...), "%s has not banned every offender", a.defender.name)
	allBanned := func() bool {
		sets := a.sets(a.defender.table)
		for i := range a.addresses {
			if !a.has(sets, storedKey(i)) {
				return false
			}
		}
		return true
	}
	for start := time.Now(); !allBanned() || !maps.Equal(a.want, a.defender.counts(a.site)); time.Sleep(200 * time.Millisecond) {
		require.Less(a.b, time.Since(start), limit/4, "%s has other counts or bans", a.defender.name)
	}
	a.requireHolds(a.defender.table, a.addresses, storedKey)
	require.False(a.b, a.has(a.sets(a.defender.table), nearMiss.AsSlice()))
	return false
}

// stop ends the defender and its site, and returns its peak.
func (a *attack) stop() (mib float64) {
	defer a.life.end()
	return a.daemon.stop()
}

// A reading is one side of a figure.
type reading struct {
	cost
	cutOff bool
}

// delayAt returns a percentile of the times that these offenders waited.
func delayAt(p int, offenders []*offender, mib float64) reading {
	sorted := slices.SortedFunc(slices.Values(offenders), func(a, b *offender) int { return cmp.Compare(a.took, b.took) })
	upTo := sorted[:min(len(sorted)*p/100+1, len(sorted))]
	return reading{cost{upTo[len(upTo)-1].took.Seconds(), mib}, slices.ContainsFunc(upTo, (*offender).waits)}
}
