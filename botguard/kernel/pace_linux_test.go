package kernel

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/botguard"
)

// A trial is one client of a Guard on a simulated kernel.
type trial struct {
	*simulator
	t        *testing.T
	guard    *botguard.Guard
	client   netip.Addr
	interval time.Duration
	nextTick time.Time
}

var trialClients = []string{"203.0.113.1", "2001:db8::1"}

func perSecond(count, burst int) botguard.Limit {
	return botguard.Limit{Rate: botguard.Rate{Count: count, Per: time.Second}, Burst: burst}
}

// newTrial has its first tick after phase.
func newTrial(t *testing.T, client string, suspect botguard.Limit, interval, phase time.Duration) *trial {
	k := newSimulator(Options{Suspect: suspect})
	guard, err := botguard.New(botguard.Options{
		Enforcer: k, SuspectReader: k, Now: func() time.Time { return k.now },
		Interval: interval, NoDNS: true, Crawlers: []botguard.Crawler{}, MaxSources: 256, NoAutoTune: true,
	})
	require.NoError(t, err)
	return &trial{k, t, guard, netip.MustParseAddr(client), interval, k.now.Add(phase)}
}

func (tr *trial) throttle() *trial {
	require.NoError(tr.t, tr.guard.Signal(botguard.Signal{Addr: tr.client, Action: botguard.ActionGrey}))
	require.NoError(tr.t, tr.guard.Tick(tr.t.Context()))
	return tr
}

// send opens n connections at once after each pause, for a time.
func (tr *trial) send(n int, pause, length time.Duration) botguard.Record {
	for range length / pause {
		next := tr.now.Add(pause)
		for ; !tr.nextTick.After(next); tr.nextTick = tr.nextTick.Add(tr.interval) {
			tr.now = tr.nextTick
			require.NoError(tr.t, tr.guard.Tick(tr.t.Context()))
		}
		tr.now = next
		for range n {
			tr.connect(tr.client)
		}
	}
	record, _ := tr.guard.Lookup(tr.client)
	return record
}

// The throttle and the meter refill at fixed rates, so at some paces each
// connection that the throttle admits finds a fresh token in the meter.
func TestASteadyFloodIsBannedAtEveryPace(t *testing.T) {
	const interval = 200 * time.Millisecond
	for _, client := range trialClients {
		var escaped []time.Duration
		for pause := 5 * time.Millisecond; pause <= 80*time.Millisecond; pause += time.Millisecond {
			for phase := time.Duration(0); phase < interval; phase += 55 * time.Millisecond {
				tr := newTrial(t, client, perSecond(10, 5), interval, phase)
				tr.send(1, pause, phase) // the meter starts that long before the throttle
				if tr.throttle().send(1, pause, 10*time.Second).State != botguard.Ban {
					escaped = append(escaped, pause)
				}
			}
		}
		assert.Empty(t, escaped, client)
	}
}

func TestFloodsAreBannedUnderTheDefaults(t *testing.T) {
	for _, c := range []struct {
		n     int
		pause time.Duration
	}{
		{1, time.Second / 32}, {1, time.Second / 40}, {1, time.Second / 50}, {1, time.Second / 100},
		// The throttle admits the start of a volley, while the meter is still full.
		{50, time.Second}, {200, 5 * time.Second}, {100, 45 * time.Second},
	} {
		for _, client := range trialClients {
			tr := newTrial(t, client, botguard.Limit{}, time.Minute, 7*time.Second).throttle()
			assert.Equal(t, botguard.Ban, tr.send(c.n, c.pause, 21*time.Minute).State, "%s, %d every %s", client, c.n, c.pause)
		}
	}
}

// The client stays above the grey rate, so it is still refused after it has slowed down.
func TestAClientThatSlowsDownGetsNoMoreHits(t *testing.T) {
	const interval = 2 * time.Second
	for _, client := range trialClients {
		for pause := 5 * time.Millisecond; pause <= 50*time.Millisecond; pause += 5 * time.Millisecond {
			tr := newTrial(t, client, perSecond(10, 5), interval, interval).throttle()
			for burst := 1; burst <= 9; burst++ {
				tr.send(1, pause, interval/2)
				record := tr.send(1, 125*time.Millisecond, 3*interval-tr.now.Sub(tr.nextTick.Add(-interval)))
				require.Equal(t, botguard.Grey, record.State)
				require.Equal(t, burst, record.Hits, "%s every %s: a burst within one tick is one hit", client, pause)
			}
		}
	}
}

func TestOldExcessIsForgotten(t *testing.T) {
	tr := newTrial(t, trialClients[0], botguard.Limit{}, time.Minute, time.Minute).throttle()
	tr.send(100, time.Second, time.Second)
	require.Zero(t, tr.send(1, 61*time.Second, 10*time.Minute).Hits)
}
