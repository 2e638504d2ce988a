package enforce

import (
	"cmp"
	"container/heap"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/nftward/nftward/ipdb"
)

// A ruleBan is one rule's ban on a target.
type ruleBan struct {
	rule string
	end  instant
}

// wantedBans are the bans that the kernel should have, kept so that no set ever has to be read. A
// target is either in force, or waiting for room in the kernel.
type wantedBans struct {
	longest   map[shape]map[target]ruleBan
	others    map[target][]ruleBan // shorter bans, where several rules ban a target
	waiting   map[target]bool
	ends      endQueue
	postponed postponed
	groups    map[string]uint16 // by rule; may be nil
}

func (w *wantedBans) targetOf(k ipdb.Key) target {
	t := targetOf(k)
	t.group = w.groups[k.Rule]
	return t
}

// checkKeys refuses what could not have come from a store.
func checkKeys(bans []ipdb.Ban) error {
	for _, b := range bans {
		if p := b.Key.Prefix; !p.IsValid() || p.Addr().Is4In6() {
			return fmt.Errorf("%w: cannot ban %v: the prefix must be valid and not IPv4-mapped", ipdb.ErrInvalid, p)
		}
	}
	return nil
}

var errNotStarted = errors.New("call Replace before Update")

// newWantedBans returns these bans, all in force.
func newWantedBans(bans []ipdb.Ban, now instant, groups map[string]uint16) *wantedBans {
	w := &wantedBans{longest: map[shape]map[target]ruleBan{}, others: map[target][]ruleBan{}, waiting: map[target]bool{}, groups: groups}
	counts := map[shape]int{}
	for _, b := range bans {
		counts[w.targetOf(b.Key).shape()]++
	}
	for s, n := range counts {
		w.longest[s] = make(map[target]ruleBan, n)
	}
	w.ends = make(endQueue, 0, len(bans))
	for _, b := range bans {
		w.record(w.targetOf(b.Key), ruleBan{b.Key.Rule, endOf(b.Until)}, now)
	}
	maps.DeleteFunc(w.longest, func(_ shape, bans map[target]ruleBan) bool { return len(bans) == 0 })
	return w
}

// end returns when the last ban on a target ends, or 0 if there is none.
func (w *wantedBans) end(t target) instant { return w.longest[t.shape()][t].end }

// record replaces a rule's ban on a target. One that has ended is a lift.
// It returns the target's end before and after.
func (w *wantedBans) record(t target, c ruleBan, now instant) (before, after instant) {
	old, known := w.longest[t.shape()][t]
	if known && (old.rule != c.rule || len(w.others[t]) > 0) {
		bans := slices.DeleteFunc(append(w.others[t], old), func(o ruleBan) bool { return o.rule == c.rule || o.end <= now })
		bans = append(bans, c)
		slices.SortFunc(bans, func(a, b ruleBan) int { return cmp.Compare(b.end, a.end) })
		c = bans[0]
		w.others[t] = bans[1:]
		if len(bans) == 1 {
			delete(w.others, t)
		}
	}
	if c.end <= now {
		if known {
			w.forget(t)
		}
		return old.end, 0
	}
	bans := w.longest[t.shape()]
	if bans == nil {
		bans = map[target]ruleBan{}
		w.longest[t.shape()] = bans
	}
	bans[t] = c
	// A later end is found when the earlier one comes up.
	if c.end != never && (!known || c.end < old.end) {
		w.ends.push(ending{c.end, t})
	}
	return old.end, c.end
}

func (w *wantedBans) forget(t target) {
	bans := w.longest[t.shape()]
	delete(bans, t)
	if len(bans) == 0 {
		delete(w.longest, t.shape())
	}
	delete(w.others, t)
	delete(w.waiting, t)
	w.postponed.remove(t)
}

// update records bans and lifts. New targets wait. It returns, once each, those
// in force that are to be written now, because they have another end or none.
func (w *wantedBans) update(bans []ipdb.Ban, lifted []ipdb.Key, now instant) []target {
	changed := make(map[target]instant, len(bans)+len(lifted)) // with the end before
	apply := func(k ipdb.Key, end instant) {
		t := w.targetOf(k)
		waited := w.waiting[t]
		before, after := w.record(t, ruleBan{k.Rule, end}, now)
		switch {
		case before == after || waited || changed[t] != 0:
		case before == 0:
			w.waiting[t] = true
		default:
			changed[t] = before
		}
	}
	// Bans first, so that a target that passes from one rule to another keeps its place.
	for _, b := range bans {
		apply(b.Key, endOf(b.Until))
	}
	for _, k := range lifted {
		apply(k, 0)
	}
	var write []target
	for t, before := range changed {
		waits := len(changed) >= floodSize && w.postponed.add(t, before, w.end(t), now)
		if !waits {
			w.postponed.remove(t)
			write = append(write, t)
		}
	}
	return append(write, w.postponed.takeDue(now)...)
}

// expire forgets the targets whose time has come, and returns those that were in force.
func (w *wantedBans) expire(now instant) (ended []target) {
	for len(w.ends) > 0 && w.ends[0].at <= now {
		t := w.ends[0].target
		heap.Pop(&w.ends)
		switch end := w.end(t); {
		case end == 0 || end == never:
		case end > now:
			w.ends.push(ending{end, t})
		default:
			if !w.waiting[t] {
				ended = append(ended, t)
			}
			w.forget(t)
		}
	}
	if len(w.ends) > 2*w.size()+1024 { // mostly left by lifts
		w.ends = nil
		for t, end := range w.all() {
			if end != never {
				w.ends.push(ending{end, t})
			}
		}
	}
	return ended
}

// admit puts waiting targets in force until there are limit, and returns them.
func (w *wantedBans) admit(limit int) (admitted []target) {
	room := limit - (w.size() - len(w.waiting))
	if room <= 0 || len(w.waiting) == 0 {
		return nil
	}
	for t := range w.waiting {
		if len(admitted) == room {
			return admitted
		}
		admitted = append(admitted, t)
		delete(w.waiting, t)
	}
	w.waiting = map[target]bool{} // an emptied map keeps its memory
	return admitted
}

// keepInForce makes every target wait, except those that the kernel has already.
// The caller then writes all that are in force afresh.
func (w *wantedBans) keepInForce(inKernel func(target) (bool, error)) error {
	w.postponed = postponed{}
	clear(w.waiting)
	for t := range w.all() {
		present, err := inKernel(t)
		if err != nil {
			return err
		}
		if !present {
			w.waiting[t] = true
		}
	}
	return nil
}

func (w *wantedBans) size() (n int) {
	for _, bans := range w.longest {
		n += len(bans)
	}
	return n
}

func (w *wantedBans) all() iter.Seq2[target, instant] {
	return func(yield func(target, instant) bool) {
		for _, bans := range w.longest {
			for t, c := range bans {
				if !yield(t, c.end) {
					return
				}
			}
		}
	}
}

// inForce yields the targets of one shape that are in force, in random order.
func (w *wantedBans) inForce(s shape) iter.Seq2[target, instant] {
	return func(yield func(target, instant) bool) {
		for t, c := range w.longest[s] {
			if !w.waiting[t] && !yield(t, c.end) {
				return
			}
		}
	}
}

// sampleSize is how many of a set's elements are looked up to see that it is whole.
const sampleSize = 1000

// sample returns some targets of one shape that the kernel must have, whatever the drift.
func (w *wantedBans) sample(s shape, now instant) (targets []target) {
	for t, end := range w.inForce(s) {
		if end > now.add(maxDrift) {
			targets = append(targets, t)
			if len(targets) == sampleSize {
				break
			}
		}
	}
	return targets
}

// nests reports whether a target lies inside another, or another inside it.
func (w *wantedBans) nests(t target) bool {
	p := t.prefix()
	for s, bans := range w.longest {
		if s.bits < t.bits {
			outer, _ := p.Addr().Prefix(int(s.bits))
			if w.end(targetOf(ipdb.Key{Prefix: outer})) != 0 {
				return true
			}
		} else if s.bits > t.bits {
			for inner := range bans {
				if p.Overlaps(inner.prefix()) {
					return true
				}
			}
		}
	}
	return false
}

// An ending is a time at which a target's ban may be over.
type ending struct {
	at     instant
	target target
}

// An endQueue is a heap with the earliest ending on top.
type endQueue []ending

func (q endQueue) Len() int           { return len(q) }
func (q endQueue) Less(i, j int) bool { return q[i].at < q[j].at }
func (q endQueue) Swap(i, j int)      { q[i], q[j] = q[j], q[i] }
func (q *endQueue) Push(e any)        { *q = append(*q, e.(ending)) }

func (q *endQueue) Pop() any {
	*q = (*q)[:len(*q)-1]
	return nil // expire reads the top before it pops
}

// push is heap.Push without its allocation.
func (q *endQueue) push(e ending) {
	*q = append(*q, e)
	heap.Fix(q, len(*q)-1)
}
