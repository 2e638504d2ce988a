// Package offences has the parts of the log path that know about offences: the
// detector for pattern files, and the queue that adds offences up.
package offences

import (
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"
	"unique"

	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/ipdb"
)

const (
	// batchSize is how many entries make a commit that a new offender can wait for.
	batchSize = 1000
	// quickSize is how many offenders of one lane may overtake a backlog in a commit of their own.
	quickSize = 64
	// capacity bounds the queue's memory and its checkpoint.
	capacity = 32 * batchSize
	// MaxSamples is as many as a store keeps.
	MaxSamples = 3
	// MaxSampleLen is where a store cuts them.
	MaxSampleLen = 512
	// maxCount is where a store's counts stop growing.
	maxCount = 1<<31 - 1
)

// A Queue adds up equal failures, so a flood costs a write for each address and
// commit, not for each line. It is an [intake.Queue].
//
// Addresses that are not banned yet go first, and their logs take turns. In a log with a
// backlog, those that offend much faster than the rest overtake it. The offences of one
// address stay together and in order.
type Queue struct {
	// KeepApart adds nothing up, for a policy that may not go by an offence's count.
	KeepApart bool

	banned func(netip.Addr) bool

	byAddr  map[netip.Addr]*offender
	urgent  []*lane          // those that hold an offender; the first has the next turn
	lanes   map[string]*lane // the same, by log
	waiting lane             // offenders that were banned when they were added
	entries int

	added    int  // the offences so far, which serve as a clock
	wasQuick bool // the last Take was only of short lanes
}

type offender struct {
	addr    netip.Addr
	entries []entry
	inline  [1]entry // backs entries at first, which spares each line a cache miss

	count       int
	first, last int // the queue's clock at its offences
}

// pace returns how many offences were added for each of the offender's own.
func (o *offender) pace() int {
	if o.count < 2 {
		return math.MaxInt
	}
	return (o.last - o.first) / (o.count - 1)
}

// An entry is offences that differ only in their counts and samples.
type entry struct {
	class   unique.Handle[class]
	time    int64 // Unix microseconds; 0 for none
	count   int
	samples []string // the last few
}

// A class is what many offences have in common. Its JSON is stored.
type class struct {
	Kind   ipdb.Kind   `json:"kind,omitempty"`
	Label  string      `json:"label,omitempty"`
	Origin string      `json:"origin,omitempty"`
	Socket ipdb.Socket `json:"socket,omitzero"`
}

// NewQueue returns an empty queue. It asks banned about each address that it
// does not hold yet. A wrong answer only changes the order.
func NewQueue(banned func(netip.Addr) bool) *Queue {
	return &Queue{banned: banned, byAddr: map[netip.Addr]*offender{}, lanes: map[string]*lane{}}
}

func (q *Queue) reset() {
	empty := NewQueue(q.banned)
	empty.KeepApart = q.KeepApart
	*q = *empty
}

// Add implements [intake.Queue].
func (q *Queue) Add(found []ipdb.Offence) {
	var last class
	var handle unique.Handle[class]
	for i := range found {
		o := &found[i]
		if c := (class{o.Kind, o.Label, o.Origin, o.Socket}); i == 0 || c != last {
			last, handle = c, unique.Make(c)
		}
		e := entry{class: handle, count: min(max(o.Count, 1), maxCount)}
		if !o.Time.IsZero() {
			e.time = o.Time.UnixMicro()
		}
		who := q.add(o.Addr, e, o.Sample)
		q.added++
		if who.count == 0 {
			who.first = q.added
		}
		who.last, who.count = q.added, who.count+min(e.count, maxCount-who.count)
	}
}

func (q *Queue) add(addr netip.Addr, e entry, sample string) *offender {
	who := q.byAddr[addr]
	if who == nil {
		who = &offender{addr: addr}
		who.entries = who.inline[:0]
		q.byAddr[addr] = who
		lane := q.laneFor(addr, e.class.Value().Origin)
		lane.offenders = append(lane.offenders, who)
	}
	target := who.alike(&e)
	if target != nil && !q.KeepApart {
		target.count += min(e.count, maxCount-target.count)
	} else {
		who.entries = append(who.entries, e)
		target = &who.entries[len(who.entries)-1]
		q.entries++
	}
	// Behind a backlog one sample must do, since to keep the latest costs a copy of each line.
	if sample != "" && (len(target.samples) == 0 || q.entries <= batchSize) {
		if len(target.samples) == MaxSamples {
			target.samples = slices.Delete(target.samples, 0, 1)
		}
		target.samples = append(target.samples, strings.Clone(sample)) // it may be part of a long string
	}
	return who
}

// alike returns the recent entry that e can be added to, or nil. A failure is
// never moved across a success, which forgives only what came before it.
func (o *offender) alike(e *entry) *entry {
	const searched = 16
	for i := len(o.entries) - 1; i >= max(len(o.entries)-searched, 0); i-- {
		switch other := &o.entries[i]; {
		case other.class.Value().Kind != ipdb.Failure:
			return nil
		case other.class == e.class && other.time == e.time:
			return other
		}
	}
	return nil
}

// Take implements [intake.Queue].
func (q *Queue) Take(all bool) (found []ipdb.Offence) {
	before := q.entries
	if !all && before > batchSize {
		q.separateFastest()
		// Quick commits alternate with full ones, so that they cannot starve the backlog.
		if q.wasQuick = !q.wasQuick && !q.Full() && q.hasLongAndShortLanes(); q.wasQuick {
			return q.takeUrgent(before-2*quickSize, quickSize)
		}
	}
	left := 0 // the entries that may stay
	if !all {
		left = min(max(before-batchSize, 0), capacity-1)
	}
	found = q.takeUrgent(left, math.MaxInt)
	if !all && q.entries < before && before > batchSize {
		// A small share keeps this commit quick, and no ban waits for ever to be extended.
		left = min(q.entries-batchSize/8, capacity-1)
	}
	for len(q.waiting.offenders) > 0 && q.entries > left {
		found = q.takeFirst(&q.waiting, found)
	}
	if q.entries == 0 && before > batchSize/8 {
		q.reset() // a map does not shrink
	}
	return found
}

func (q *Queue) takeFirst(l *lane, found []ipdb.Offence) []ipdb.Offence {
	who := l.offenders[0]
	l.offenders[0], l.offenders = nil, l.offenders[1:]
	delete(q.byAddr, who.addr)
	q.entries -= len(who.entries)
	for i := range who.entries {
		found = who.entries[i].appendTo(found, who.addr)
	}
	return found
}

// appendTo appends an offence for each sample. The first has the rest of the count.
func (e *entry) appendTo(found []ipdb.Offence, addr netip.Addr) []ipdb.Offence {
	c := e.class.Value()
	o := ipdb.Offence{Addr: addr, Kind: c.Kind, Count: e.count, Label: c.Label, Origin: c.Origin, Socket: c.Socket}
	if e.time != 0 {
		o.Time = time.UnixMicro(e.time)
	}
	if len(e.samples) == 0 {
		return append(found, o)
	}
	o.Count -= len(e.samples) - 1
	for _, sample := range e.samples {
		o.Sample = sample
		found = append(found, o)
		o.Count = 1
	}
	return found
}

// Full implements [intake.Queue].
func (q *Queue) Full() bool { return q.entries >= capacity }

// Urgency implements [intake.Queue].
func (q *Queue) Urgency() intake.Urgency {
	switch {
	case len(q.urgent) > 0:
		return intake.Urgent
	case q.entries > 0:
		return intake.CanWait
	}
	return intake.Empty
}
