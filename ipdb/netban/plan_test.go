package netban

import (
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/blacknets/asn"
)

func TestOnlyMoreThanTheLimitBans(t *testing.T) {
	w := newWorld()
	assert.Equal(t, "203.0.113.0/24", w.round(t, w.guard(t, Options{}), counts{1: 10, 3: 11}))
}

func TestSharedSpaceStaysUntilBothAreReleased(t *testing.T) {
	w := newWorld()
	g := w.guard(t, Options{})
	assert.Equal(t, "192.0.2.0/24 198.51.100.0/24 2001:db8:1::/48", w.round(t, g, counts{1: 20, 2: 20}))
	assert.Equal(t, "192.0.2.128/25 198.51.100.0/24", w.round(t, g, counts{2: 20}))
	assert.Empty(t, w.round(t, g, nil))
}

func TestNeverBan(t *testing.T) {
	w := newWorld()
	w.exempt = setOf("192.0.2.0/25 2001:db8::/32")
	g := w.guard(t, Options{NeverBan: []asn.Number{4}})
	assert.Equal(t, "192.0.2.128/25 203.0.113.0/26 203.0.113.128/25", w.round(t, g, counts{1: 20, 3: 30, 4: 40, 5: 50}))
	assert.Equal(t, []string{"AS5 no-addresses", "AS4 never-ban", "AS3 ban", "AS1 ban"}, decisions(g.Stats().Plan))
}

func TestCapLeavesOutWholeSystems(t *testing.T) {
	w := newWorld()
	g := w.guard(t, Options{CapIPv4: 24})
	assert.Equal(t, "203.0.113.0/24", w.round(t, g, counts{2: 50, 3: 40, 1: 30, 4: 20}))
	assert.Equal(t, []string{"AS2 over-cap", "AS3 ban", "AS1 over-cap", "AS4 ban"}, decisions(g.Stats().Plan))

	assert.Empty(t, w.round(t, w.guard(t, Options{CapIPv6: 49}), counts{1: 30}))
	assert.Equal(t, "192.0.2.0/24", w.round(t, w.guard(t, Options{CapIPv6: 49, IPv4Only: true}), counts{1: 30}))

	_, err := New(w, w, w, Options{CapIPv4: 33})
	assert.ErrorContains(t, err, "not prefix lengths")
}

func TestPlanChangesNothing(t *testing.T) {
	w := newWorld()
	w.offenders = counts{3: 11, 1: 2}
	dir := t.TempDir()
	plan, err := w.guard(t, Options{StateFile: dir + "/net.json"}).Plan(t.Context())
	require.NoError(t, err)
	assert.Equal(t, []string{"AS3 ban", "AS1 under-limit"}, decisions(plan))
	assert.Equal(t, "203.0.113.0/24", listed(plan.Addrs))
	assert.Zero(t, w.writes)
	assert.NoFileExists(t, dir+"/net.json")
}

func TestHoldOutlastsLostEvidence(t *testing.T) {
	w, now := newWorld(), time.Now()
	g := w.guard(t, Options{HoldUntil: now.Add(time.Hour), Now: func() time.Time { return now }})
	w.round(t, g, counts{3: 11})
	for range 2 {
		assert.Equal(t, "192.0.2.128/25 198.51.100.0/24 203.0.113.0/24", w.round(t, g, counts{2: 12, 3: 1}))
		assert.Equal(t, []string{"AS2 ban", "AS3 hold"}, decisions(g.Stats().Plan))
	}
	now = now.Add(time.Hour)
	assert.Empty(t, w.round(t, g, nil))
}

// The model decides address by address, in a space of 64.
func TestPlanAgreesWithModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		addrs := func(mask uint64) *blacknets.Set {
			var b blacknets.Builder
			for i := range byte(64) {
				if mask>>i&1 == 1 {
					b.Add(netip.AddrFrom4([4]byte{192, 0, 2, i}))
				}
			}
			set, _ := b.Set()
			return set
		}
		masks := rapid.SliceOfN(rapid.Uint64(), 6, 6).Draw(t, "masks")
		exempt, capBits := rapid.Uint64().Draw(t, "exempt"), rapid.IntRange(26, 32).Draw(t, "cap")
		spared := asn.Number(rapid.IntRange(1, 6).Draw(t, "spared"))
		w := &world{exempt: addrs(exempt), offenders: counts{}, prefixes: map[asn.Number]*blacknets.Set{}}
		var want uint64
		offenders := 16
		for i, mask := range masks {
			as := asn.Number(i + 1)
			offenders -= rapid.IntRange(0, 2).Draw(t, "fewer")
			w.offenders[as], w.prefixes[as] = offenders, addrs(mask)
			with := want | mask&^exempt&^masks[spared-1]
			if offenders > 10 && addrs(with).NumAddrs() <= float64(int(1)<<(32-capBits)) {
				want = with
			}
		}
		g, err := New(w, w, w, Options{CapIPv4: capBits, NeverBan: []asn.Number{spared}})
		require.NoError(t, err)
		plan, err := g.Plan(t.Context())
		require.NoError(t, err)
		require.Equal(t, listed(addrs(want)), listed(plan.Addrs))
	})
}

func TestTranslatedRangesAreNoPartOfASystem(t *testing.T) {
	w := newWorld()
	w.prefixes[1] = setOf("2001::/32 64:ff9b::/96 2001:db8:1::/48")
	assert.Equal(t, "2001:db8:1::/48", w.round(t, w.guard(t, Options{}), counts{1: 20}))
}
