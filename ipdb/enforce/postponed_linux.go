package enforce

import "time"

// A flood extends thousands of bans by a moment each, many times a second, and
// rewriting a timeout costs the kernel more than all the rest of an offence. So
// such extensions are postponed, and each ban is written once for many of them.
const (
	// floodSize is the fewest changes in one update of which any are postponed.
	floodSize = 32
	// maxLag is how much earlier than wanted a ban may end in the kernel, and
	// how long an extension waits. It is all that a crash can cost a ban.
	maxLag = 10 * time.Second
	// minLeft is how long a ban must still have in the kernel for its extension to wait.
	minLeft = time.Minute
	// catchUpSize bounds the extensions that one update catches up on, so that
	// a new ban never waits long behind them.
	catchUpSize = 1000
)

// postponed are the targets whose end in the kernel is earlier than the wanted one.
type postponed struct {
	byTarget map[target]postponement
	queue    []ending // by due time; it may name targets that have been written since
}

type postponement struct{ kernelEnd, due instant }

// add reports whether moving a target's end may wait, and if so notes it.
func (p *postponed) add(t target, before, after, now instant) bool {
	entry, known := p.byTarget[t]
	if !known {
		entry = postponement{kernelEnd: before, due: now.add(maxLag)}
	}
	if after <= entry.kernelEnd || after.add(-maxLag) > entry.kernelEnd || entry.kernelEnd < now.add(minLeft) {
		return false
	}
	if !known {
		if p.byTarget == nil {
			p.byTarget = map[target]postponement{}
		}
		p.byTarget[t] = entry
		p.queue = append(p.queue, ending{entry.due, t})
	}
	return true
}

func (p *postponed) remove(t target) { delete(p.byTarget, t) }

// takeDue removes and returns the targets that have waited long enough. It passes
// catchUpSize only for those that might otherwise end in the kernel.
func (p *postponed) takeDue(now instant) (due []target) {
	for ; len(p.queue) > 0; p.queue = p.queue[1:] {
		next := p.queue[0]
		if next.at > now || len(due) >= catchUpSize && next.at.add(minLeft/2) > now {
			return due
		}
		if p.byTarget[next.target].due == next.at {
			due = append(due, next.target)
			p.remove(next.target)
		}
	}
	*p = postponed{} // an emptied map keeps its memory
	return due
}
