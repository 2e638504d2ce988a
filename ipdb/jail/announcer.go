package jail

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/ipdb"
)

// An announcer follows the engine's events, and tells the jails' actions and the group's
// OnEvent. Nothing that bans waits for it.
type announcer struct {
	group  *Group
	events <-chan ipdb.Event
	wakeup chan struct{} // the jails or their exemptions have changed

	mu      sync.Mutex
	bans    map[string]map[ipdb.Key]*Ban // by jail, as they were announced; no Ban is changed
	runners map[string]*runner
}

func (a *announcer) wake() {
	select {
	case a.wakeup <- struct{}{}:
	default:
	}
}

// run returns when the actions have stopped.
func (a *announcer) run(ctx context.Context) error {
	var runners sync.WaitGroup
	defer runners.Wait()
	jails := a.group.policy.jails.Load()
	a.restore(ctx, jails, a.group.kernel.takeInitial())
	a.lineUp(ctx, jails, &runners)
	a.liftExempt(ctx, jails)
	for {
		select {
		case <-ctx.Done():
			return nil
		case e := <-a.events:
			a.handle(ctx, jails, e)
		case <-a.wakeup:
			old := jails
			jails = a.group.policy.jails.Load()
			if slices.ContainsFunc(jails.all, func(j *running) bool { return old.byName[j.Name] == nil }) {
				a.restore(ctx, jails, slices.DeleteFunc(a.inForce(ctx), func(b ipdb.Ban) bool { return old.byName[jailOf(b.Key)] != nil }))
			}
			a.lineUp(ctx, jails, &runners)
			a.liftExempt(ctx, jails)
		}
	}
}

// inForce waits for the store, whose failure the engine reports.
func (a *announcer) inForce(ctx context.Context) (bans []ipdb.Ban) {
	for delay := new(backoff.Delay); ; {
		infos, err := a.group.engine.Bans(ctx)
		if err == nil || !delay.Wait(ctx) {
			for _, info := range infos {
				bans = append(bans, ipdb.Ban{Key: info.Key(), Until: info.Until})
			}
			return bans
		}
	}
}

// lineUp gives each jail's runner its actions, and ends those of the jails that are gone.
func (a *announcer) lineUp(ctx context.Context, jails *lineup, runners *sync.WaitGroup) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for name, r := range a.runners {
		if jails.byName[name] == nil {
			r.stop()
			delete(a.runners, name)
		}
	}
	maps.DeleteFunc(a.bans, func(name string, _ map[ipdb.Key]*Ban) bool { return jails.byName[name] == nil })
	for _, j := range jails.all {
		if a.runners[j.Name] == nil && len(j.Actions) > 0 {
			a.runners[j.Name] = startRunner(ctx, a, j.Name, runners)
		}
		if r := a.runners[j.Name]; r != nil {
			r.setActions(j.Actions)
		}
	}
}

func (a *announcer) restore(ctx context.Context, jails *lineup, bans []ipdb.Ban) {
	for _, ban := range bans {
		if j := jails.byName[jailOf(ban.Key)]; j != nil && ctx.Err() == nil {
			a.begin(ctx, j, ban, true)
		}
	}
}

func (a *announcer) handle(ctx context.Context, jails *lineup, e ipdb.Event) {
	if e.Kind == ipdb.EventMissed {
		a.catchUp(ctx, jails)
		return
	}
	ban := ipdb.Ban{Key: e.Key(), Until: e.Until}
	j := jails.byName[jailOf(ban.Key)]
	if j == nil { // a reload may have added it a moment ago
		if j = a.group.policy.jails.Load().byName[jailOf(ban.Key)]; j == nil {
			return
		}
	}
	if e.Kind == ipdb.EventBegan || e.Kind == ipdb.EventExtended {
		a.begin(ctx, j, ban, false)
	} else {
		a.end(ban.Key)
	}
}

// catchUp announces whatever differs from the store.
func (a *announcer) catchUp(ctx context.Context, jails *lineup) {
	gone := map[ipdb.Key]bool{}
	for _, bans := range a.bans {
		for key := range bans {
			gone[key] = true
		}
	}
	for _, ban := range a.inForce(ctx) {
		delete(gone, ban.Key)
		if j := jails.byName[jailOf(ban.Key)]; j != nil {
			a.begin(ctx, j, ban, false)
		}
	}
	for key := range gone {
		if ctx.Err() == nil {
			a.end(key)
		}
	}
}

// begin announces a ban, or its new end.
func (a *announcer) begin(ctx context.Context, j *running, ban ipdb.Ban, restored bool) {
	if old := a.bans[j.Name][ban.Key]; old != nil {
		if b := *old; !b.End().Equal(ban.Until) {
			b.setEnd(ban.Until)
			a.announce(EventExtended, ban.Key, &b)
		}
		return
	}
	r, err := a.group.engine.Store().Get(ctx, ban.Key)
	if err != nil || r.BanningTally().BanAt.IsZero() {
		r = ipdb.Record{Key: ban.Key, Own: ipdb.Tally{BanAt: a.group.opts.Now(), Strikes: 1}}
	}
	b := banOf(&r, ban.Until)
	if t := r.BanningTally(); !ban.Until.IsZero() && t.BanAt.Add(t.BanFor).After(ban.Until) {
		// The store has an extension already, whose event is still to come.
		b.Start, b.Length = ban.Until.Add(-t.BanFor).Local(), t.BanFor
	}
	j.bans.Add(1)
	if b.Restored = restored; restored {
		a.announce(EventRestored, ban.Key, b)
		return
	}
	if f, known := j.evidence.take(ban.Key); known {
		b.Lines, b.Fields = f.Lines, f.Fields
	}
	a.announce(EventBanned, ban.Key, b)
	if j.Growth != nil && b.Length > j.Ban+time.Millisecond {
		a.group.opts.OnEvent(b.event(EventGrown))
	}
}

func (a *announcer) end(key ipdb.Key) {
	if b := a.bans[jailOf(key)][key]; b != nil {
		a.announce(EventUnbanned, key, b)
	}
}

func (b *Ban) event(kind EventKind) Event {
	return Event{Kind: kind, Jail: b.Jail, Offender: b.Offender, Time: b.Start, Length: b.Length, Count: b.Count}
}

func (a *announcer) announce(kind EventKind, key ipdb.Key, b *Ban) {
	a.group.opts.OnEvent(b.event(kind))
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.bans[b.Jail] == nil {
		a.bans[b.Jail] = map[ipdb.Key]*Ban{}
	}
	if a.bans[b.Jail][key] = b; kind == EventUnbanned {
		delete(a.bans[b.Jail], key)
	}
	if r := a.runners[b.Jail]; r != nil {
		r.add(task{kind, key, b})
	}
}

// liftExempt lifts the bans of offenders that their jail has come to exempt.
func (a *announcer) liftExempt(ctx context.Context, jails *lineup) {
	var batch ipdb.Batch
	for _, j := range jails.all {
		for key, b := range a.bans[j.Name] {
			if b.Failures > 0 && !isIdentity(key.Prefix) && j.exemptions.overlaps(key.Prefix) {
				batch.Verdicts = append(batch.Verdicts, ipdb.Verdict{Key: key, Action: ipdb.ActionClear})
			}
		}
	}
	_, err := a.group.engine.Apply(ctx, batch)
	if err != nil && ctx.Err() == nil {
		time.AfterFunc(time.Second, a.wake) // the engine reports the store's failure
	}
}

func (a *announcer) banned(jail string) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.bans[jail])
}
