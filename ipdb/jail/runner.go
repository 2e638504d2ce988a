package jail

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/nftward/nftward/ipdb"
)

const (
	maxTasks = 10_000
	// At the end, the calls that wait get drainTime, and then the actions get stopTime to stop.
	drainTime = 10 * time.Second
	stopTime  = time.Minute
)

// A task is news of one ban.
type task struct {
	kind EventKind
	key  ipdb.Key
	ban  *Ban
}

// A runner calls one jail's actions.
type runner struct {
	announcer *announcer
	jail      string
	wakeup    chan struct{}
	stop      context.CancelFunc

	// The announcer's lock guards these.
	tasks     []task
	extending map[ipdb.Key]bool // it has a task for an extension, which serves for later ones too
	behind    bool              // tasks are left out until the bans have been compared
	wanted    *[]Action         // nil if they have not changed

	actions []Action
	told    map[ipdb.Key]*Ban
}

func startRunner(ctx context.Context, a *announcer, jail string, all *sync.WaitGroup) *runner {
	r := &runner{announcer: a, jail: jail, wakeup: make(chan struct{}, 1), extending: map[ipdb.Key]bool{}, told: map[ipdb.Key]*Ban{}}
	// An action that starts hears of these as restored.
	maps.Copy(r.told, a.bans[jail])
	ctx, r.stop = context.WithCancel(ctx)
	all.Go(func() { r.run(ctx) })
	return r
}

func (r *runner) wake() {
	select {
	case r.wakeup <- struct{}{}:
	default:
	}
}

func (r *runner) setActions(actions []Action) {
	r.wanted = &actions
	r.wake()
}

func (r *runner) add(t task) {
	switch {
	case r.behind, t.kind == EventExtended && r.extending[t.key]:
	case len(r.tasks) == maxTasks:
		r.behind = true
		r.announcer.group.setHealth(r.jail, queuePart, fmt.Errorf("they are more than %d bans behind; make them faster", maxTasks))
	default:
		if t.kind == EventExtended {
			r.extending[t.key] = true
		}
		r.tasks = append(r.tasks, t)
		r.wake()
	}
}

func (r *runner) run(ending context.Context) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ending))
	defer cancel()
	defer context.AfterFunc(ending, func() { time.AfterFunc(drainTime, cancel) })()
	for ended := false; ctx.Err() == nil; {
		if work := r.next(); work != nil {
			work(ctx)
			continue
		}
		if ended {
			break
		}
		select {
		case <-r.wakeup:
		case <-ending.Done():
			ended = true
		}
	}
	stopping, cancelStopping := context.WithTimeout(context.WithoutCancel(ending), stopTime)
	defer cancelStopping()
	r.changeActions(stopping, nil)
	r.announcer.group.setHealth(r.jail, queuePart, nil)
}

// next returns what there is to do, or nil.
func (r *runner) next() func(context.Context) {
	a := r.announcer
	a.mu.Lock()
	defer a.mu.Unlock()
	switch {
	case r.wanted != nil:
		actions := *r.wanted
		r.wanted = nil
		return func(ctx context.Context) { r.changeActions(ctx, actions) }
	case len(r.tasks) > 0:
		t := r.tasks[0]
		r.tasks[0], r.tasks = task{}, r.tasks[1:]
		if t.kind == EventExtended {
			delete(r.extending, t.key)
			t.ban = cmp.Or(a.bans[r.jail][t.key], t.ban)
		}
		return func(ctx context.Context) { r.tell(ctx, t) }
	case r.behind:
		bans := maps.Clone(a.bans[r.jail])
		r.behind = false
		return func(ctx context.Context) { r.catchUp(ctx, bans) }
	}
	return nil
}

func (r *runner) catchUp(ctx context.Context, bans map[ipdb.Key]*Ban) {
	for key, b := range r.told {
		if bans[key] == nil {
			r.tell(ctx, task{EventUnbanned, key, b})
		}
	}
	for key, b := range bans {
		if old := r.told[key]; old == nil {
			r.tell(ctx, task{EventBanned, key, b})
		} else if old != b {
			r.tell(ctx, task{EventExtended, key, b})
		}
	}
	r.announcer.mu.Lock()
	defer r.announcer.mu.Unlock()
	if !r.behind {
		r.announcer.group.setHealth(r.jail, queuePart, nil)
	}
}

func (r *runner) tell(ctx context.Context, t task) {
	if ctx.Err() != nil {
		return
	}
	if r.told[t.key] = t.ban; t.kind == EventUnbanned {
		delete(r.told, t.key)
	}
	for _, action := range r.actions {
		switch {
		case t.kind == EventExtended && action.Extend != nil:
			r.report(action, " extending", action.Extend(ctx, *t.ban))
		case t.kind == EventUnbanned && action.Unban != nil:
			r.report(action, " unbanning", action.Unban(ctx, *t.ban))
		case (t.kind == EventBanned || t.kind == EventRestored) && action.Ban != nil:
			r.report(action, "", action.Ban(ctx, *t.ban))
		}
	}
}

// report keeps an action's tasks apart, since a good unban does not show that bans work.
func (r *runner) report(action Action, doing string, err error) {
	r.announcer.group.setHealth(r.jail, actionPart+action.Name+doing, err)
}

// changeActions stops the actions that are not wanted, last first, and starts the new ones.
func (r *runner) changeActions(ctx context.Context, wanted []Action) {
	find := func(list []Action, a Action) int {
		return slices.IndexFunc(list, func(b Action) bool { return a.Name == b.Name && a.Version == b.Version })
	}
	bans := make([]Ban, 0, len(r.told))
	for _, b := range r.told {
		bans = append(bans, *b)
	}
	sortBans(bans)
	for _, old := range slices.Backward(r.actions) {
		if find(wanted, old) < 0 {
			if old.Stop != nil {
				r.report(old, "", old.Stop(ctx, bans))
			}
			for _, doing := range []string{"", " extending", " unbanning"} {
				r.report(old, doing, nil)
			}
		}
	}
	old := r.actions
	r.actions = nil
	for _, action := range wanted {
		if i := find(old, action); i >= 0 {
			action = old[i]
		} else {
			r.start(ctx, action, bans)
		}
		r.actions = append(r.actions, action)
	}
}

func (r *runner) start(ctx context.Context, action Action, bans []Ban) {
	if action.Start != nil {
		r.report(action, "", action.Start(ctx))
	}
	for _, b := range bans {
		if b.Restored = true; action.Ban != nil && ctx.Err() == nil {
			r.report(action, "", action.Ban(ctx, b))
		}
	}
}
