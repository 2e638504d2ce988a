package jail

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb"
)

// A policy judges an offence by the jail that its Origin names. Its Label is the
// offender's text, unless that is just the address.
type policy struct {
	jails   atomic.Pointer[lineup]
	repeats atomic.Pointer[map[ipdb.Key]repeat] // of the offences that are being reported
}

// A repeat counts an offender's earlier bans.
type repeat struct{ here, anywhere int }

// Judge implements [ipdb.Policy].
func (p *policy) Judge(o ipdb.Offence) (ipdb.Verdict, bool) {
	j := p.jails.Load().byName[o.Origin]
	if j == nil || o.Kind == ipdb.Success {
		return ipdb.Verdict{}, false
	}
	key, ok := j.keyOf(&o)
	var earlier repeat
	if repeats := p.repeats.Load(); repeats != nil && j.Growth != nil {
		earlier = (*repeats)[key]
	}
	v := ipdb.Verdict{Key: key, Time: o.Time, Weight: o.Count, Terms: j.terms(earlier), Sample: o.Sample}
	if isIdentity(key.Prefix) {
		v.Label = o.Label
	}
	if o.Kind == ipdb.Abuse {
		v.Action = ipdb.ActionBan
	}
	return v, ok
}

// keyOf is false if the jail exempts the offender.
func (j *running) keyOf(o *ipdb.Offence) (ipdb.Key, bool) {
	key := ipdb.Key{Prefix: reserved.Mask(o.Addr, 32, j.IPv6Bits), Scope: ipdb.Scope{Rule: j.rule}}
	if identities.Contains(o.Addr) {
		key.Prefix = netip.PrefixFrom(o.Addr, 128)
		return key, true
	}
	if o.Label != "" {
		key.Prefix = ParseOffender(o.Label).Prefix
	}
	var ok bool
	key.Prefix, ok = reserved.Narrow(key.Prefix, o.Addr, j.exemptions.overlaps)
	return key, ok && key.Prefix.IsValid()
}

func (j *running) terms(earlier repeat) ipdb.Terms {
	const maxDoublings = 20
	t := ipdb.Terms{Limit: j.Limit, Window: j.Window, Ban: j.Ban, Rate: ipdb.Rate{Step: 1}}
	if earlier.here > 0 {
		t.Rate.Step = min(1<<(min(earlier.here, maxDoublings)-1)+1, j.Limit)
	}
	if g := j.Growth; earlier.anywhere > 0 && j.Ban != ipdb.Forever {
		length := longest(float64(j.Ban) * float64(int(1)<<min(earlier.anywhere, maxDoublings)))
		if g.Length != nil {
			length = g.Length(earlier.anywhere)
		}
		if g.Max > 0 {
			length = min(length, g.Max)
		}
		if length = max(length, j.Ban); g.Jitter > 0 && length != ipdb.Forever {
			length = longest(float64(length) + float64(rand.N(g.Jitter).Truncate(time.Second)))
		}
		t.Rate.NewBan = length
	}
	t.Recall = recallFor(j.Recall, max(t.Ban, t.Rate.NewBan))
	return t
}

// longest converts nanoseconds, and stops at a century so that no sum overflows.
func longest(nanoseconds float64) time.Duration {
	const century = 100 * 365 * 24 * time.Hour
	return time.Duration(min(nanoseconds, float64(century)))
}

func recallFor(recall, length time.Duration) time.Duration {
	return max(recall, longest(2*float64(length)))
}

// lookUpRepeats reads what Judge needs to know of these offenders.
func (p *policy) lookUpRepeats(ctx context.Context, store ipdb.Store, offences []ipdb.Offence, now time.Time) error {
	jails, repeats := p.jails.Load(), map[ipdb.Key]repeat{}
	for i := range offences {
		j := jails.byName[offences[i].Origin]
		if j == nil || j.Growth == nil {
			continue
		}
		key, ok := j.keyOf(&offences[i])
		if _, known := repeats[key]; known || !ok {
			continue
		}
		var err error
		if repeats[key], err = jails.repeatOf(ctx, store, j, key.Prefix, now); err != nil {
			return err
		}
	}
	p.repeats.Store(&repeats)
	return nil
}

func (l *lineup) repeatOf(ctx context.Context, store ipdb.Store, j *running, prefix netip.Prefix, now time.Time) (earlier repeat, _ error) {
	for _, other := range l.all {
		if j.Growth == nil || other != j && !j.Growth.AllJails {
			continue
		}
		r, err := store.Get(ctx, ipdb.Key{Prefix: prefix, Scope: ipdb.Scope{Rule: other.rule}})
		if err != nil {
			return repeat{}, err
		}
		n := earlierBans(&r, now)
		if earlier.anywhere += n; other == j {
			earlier.here = n
		}
	}
	return earlier, nil
}
