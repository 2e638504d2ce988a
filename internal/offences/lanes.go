package offences

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/nftward/nftward/ipdb"
)

// A lane holds offenders, oldest first.
type lane struct {
	log       string
	offenders []*offender
}

func (q *Queue) laneFor(addr netip.Addr, log string) *lane {
	if q.banned(addr) {
		return &q.waiting
	}
	if q.lanes[log] == nil {
		q.lanes[log] = &lane{log: log}
		q.urgent = append(q.urgent, q.lanes[log])
	}
	return q.lanes[log]
}

// separateFastest gives a lane of their own to the offenders that are much faster than
// their lane's average, which is one offence for each turn through the lane.
func (q *Queue) separateFastest() {
	var fastest []*offender
	for _, l := range q.urgent {
		for _, who := range l.offenders {
			if l.isLong() && who.pace() < len(l.offenders)/8 {
				fastest = append(fastest, who)
			}
		}
	}
	if len(fastest) == 0 {
		return
	}
	slices.SortStableFunc(fastest, func(a, b *offender) int { return cmp.Compare(a.pace(), b.pace()) })
	fastest = fastest[:min(len(fastest), quickSize)]
	slowest := fastest[len(fastest)-1].pace()
	for _, l := range q.urgent {
		l.offenders = slices.DeleteFunc(l.offenders, func(who *offender) bool { return who.pace() <= slowest && slices.Contains(fastest, who) })
	}
	q.urgent = slices.Insert(q.urgent, 0, &lane{offenders: fastest})
}

func (l *lane) isLong() bool { return len(l.offenders) > quickSize }

func (q *Queue) hasLongAndShortLanes() bool {
	return slices.ContainsFunc(q.urgent, (*lane).isLong) && slices.ContainsFunc(q.urgent, func(l *lane) bool { return !l.isLong() })
}

// takeUrgent takes from the lanes of at most maxLen offenders in turn, until left entries stay.
func (q *Queue) takeUrgent(left, maxLen int) (found []ipdb.Offence) {
	var passed []*lane
	for len(q.urgent) > 0 && q.entries > left {
		l := q.urgent[0]
		q.urgent = q.urgent[1:]
		if len(l.offenders) > maxLen {
			passed = append(passed, l)
			continue
		}
		found = q.takeFirst(l, found)
		if len(l.offenders) > 0 {
			q.urgent = append(q.urgent, l)
		} else if q.lanes[l.log] == l {
			delete(q.lanes, l.log)
		}
	}
	q.urgent = append(q.urgent, passed...)
	return found
}
