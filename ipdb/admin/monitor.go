package admin

import (
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"
)

// So many repairs within the window show another program at work, and not a person.
const (
	maxRepairs   = 3
	repairWindow = time.Hour
)

// repairLog turns a count of repairs into their times.
type repairLog struct {
	mu    sync.Mutex
	count uint64
	times []time.Time // the last few
}

func (l *repairLog) check(status *Status) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if status.Repairs > l.count {
		l.times = append(l.times, slices.Repeat([]time.Time{time.Now()}, int(min(status.Repairs-l.count, maxRepairs)))...)
		l.count, l.times = status.Repairs, l.times[max(len(l.times)-maxRepairs, 0):]
	}
	if len(l.times) == maxRepairs && time.Since(l.times[0]) < repairWindow {
		status.Add(Problem{
			Kind: ProblemRepairs, Cause: "another program keeps changing its table, and each time the bans lapse until the repair",
			Remedy: `find that program with "nft monitor", and make it flush only its own tables`,
		})
	}
}

// openProblems turns statuses into events. A problem must be there twice running to begin, and
// be gone twice to end, so that one that flickers says little.
type openProblems struct{ before, announced []Problem }

func (o *openProblems) update(now []Problem) (events []Event) {
	o.announced = slices.DeleteFunc(o.announced, func(p Problem) bool {
		gone := !has(now, p) && !has(o.before, p)
		if gone {
			events = append(events, Event{Kind: EventResolved, Problem: &p})
		}
		return gone
	})
	for _, p := range now {
		if has(o.before, p) && !has(o.announced, p) {
			o.announced, events = append(o.announced, p), append(events, Event{Kind: EventProblem, Problem: &p})
		}
	}
	o.before = now
	return events
}

// has ignores digits, since a fault may name another count, port or temporary file each time.
func has(list []Problem, p Problem) bool {
	withoutDigits := func(text string) string {
		return strings.Map(func(r rune) rune {
			if unicode.IsDigit(r) {
				return -1
			}
			return r
		}, text)
	}
	cause := withoutDigits(p.Cause)
	return slices.ContainsFunc(list, func(other Problem) bool { return other.Cause == p.Cause || withoutDigits(other.Cause) == cause })
}
