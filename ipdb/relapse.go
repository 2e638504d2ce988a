package ipdb

import (
	"maps"
	"slices"
	"sync"
	"time"
)

const (
	// relapseGrace is how long after a ban its offender's lines may still be on their way.
	relapseGrace = 10 * time.Second
	// relapseLimit allows for the open connections that time out after a ban.
	relapseLimit  = 10
	relapseMemory = 10 * time.Minute
	maxRelapses   = 64
)

// relapses count the offences of some keys that are banned.
type relapses struct {
	mu    sync.Mutex
	byKey map[Key]*relapse
}

type relapse struct {
	banned, last time.Time
	offences     int
}

// StillOffending returns up to 64 keys that have had 10 or more offences while they were banned, the
// last within 10 minutes. Their bans may miss the traffic, as for a wrong port or behind a proxy.
func (e *Engine) StillOffending() []Key {
	r := &e.relapses
	r.mu.Lock()
	defer r.mu.Unlock()
	r.forgetOld(e.opts.Now())
	keys := slices.DeleteFunc(slices.Collect(maps.Keys(r.byKey)), func(key Key) bool { return r.byKey[key].offences < relapseLimit })
	slices.SortFunc(keys, func(a, b Key) int { return a.Prefix.Compare(b.Prefix) })
	return keys
}

func (r *relapses) forgetOld(now time.Time) {
	maps.DeleteFunc(r.byKey, func(_ Key, one *relapse) bool {
		// One that has only had stragglers soon makes room for another.
		return now.Sub(one.last) > relapseMemory || one.offences == 0 && now.Sub(one.last) > 2*relapseGrace
	})
}

func (r *relapses) note(changes []Change, verdicts []Verdict, now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.byKey) == maxRelapses {
		r.forgetOld(now)
	}
	for i := range changes {
		switch old, next := &changes[i].Old, &changes[i].New; {
		case !next.Own.Last.After(old.Own.Last) || !old.Banned(now):
			if len(r.byKey) > 0 && (!old.Banned(now) || !next.Banned(now)) {
				delete(r.byKey, next.Key)
			}
		case len(r.byKey) < maxRelapses && r.byKey[next.Key] == nil:
			if r.byKey == nil {
				r.byKey = map[Key]*relapse{}
			}
			r.byKey[next.Key] = &relapse{banned: old.BanningTally().BanAt, last: now}
		}
	}
	if len(r.byKey) == 0 {
		return
	}
	for i := range verdicts {
		// A verdict without a limit is a person's, or counts what a firewall has dropped.
		if v := &verdicts[i]; v.counts() && v.Terms.Limit > 0 && v.Action != ActionCountKnown {
			if one := r.byKey[v.Key]; one != nil && v.Time.Sub(one.banned) >= relapseGrace {
				one.last, one.offences = now, addCounts(one.offences, v.Weight)
			}
		}
	}
}
