package jailconf

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/f2bconf"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/jail"
)

var commandKeys = []string{
	"actionstart", "actionstop", "actionflush", "actioncheck", "actionrepair", "actionban", "actionreban", "actionprolong", "actionunban",
}

// A commandAction runs the commands of a file in action.d. Its calls come one at a time.
type commandAction struct {
	shell
	ipv4, ipv6 *commandSet // the same, unless the action has keys for a family
	onDemand   bool        // a set starts at its first ban
	noRestored bool
	baseBan    time.Duration
}

// A commandSet is an action's commands for one family, and what they have done.
type commandSet struct {
	commands map[string]string // by key
	started  bool
	bans     map[jail.Offender]jail.Ban
}

var historyTags = regexp.MustCompile(`<ip(?:jail)?(?:matches|failures)>`)

func (r *reader) readCommands(name string, scope f2bconf.Scope) {
	before := len(r.jail.Problems)
	get := func(scope f2bconf.Scope, key string) f2bconf.Value {
		v, _, err := scope.Get(key)
		r.report(err)
		return v
	}
	set := func(family string) *commandSet {
		s := &commandSet{commands: map[string]string{}, bans: map[jail.Offender]jail.Ban{}}
		for _, key := range commandKeys {
			s.commands[key] = strings.TrimSpace(get(scope.ForFamily(family), key).Text)
			if tag := historyTags.FindString(s.commands[key]); tag != "" {
				r.differs("the action %s gets only this ban's failures in %s", name, tag)
			}
		}
		return s
	}
	a := &commandAction{shell: shell{shared: r.config.shared, limit: time.Minute}, ipv4: set("inet4"), ipv6: set("inet6"), baseBan: r.jail.Ban}
	if maps.Equal(a.ipv4.commands, a.ipv6.commands) {
		a.ipv6 = a.ipv4
	}
	a.noRestored, _ = get(scope, "norestored").Bool()
	a.onDemand = a.ipv6 != a.ipv4 || len(scope.Config.Values(f2bconf.Init+"?family=inet6")) > 0
	if v := get(scope, "actionstart_on_demand"); v.Text != "" {
		a.onDemand, _ = v.Bool()
	}
	if v := get(scope, "timeout"); v.Text != "" {
		limit, err := v.Duration()
		r.report(err)
		a.limit = cmp.Or(limit, a.limit)
	}
	if len(r.jail.Problems) > before {
		return
	}
	action := jail.Action{
		Name: name, Version: fmt.Sprint(a.ipv4.commands, a.ipv6.commands, a.limit, a.onDemand, a.noRestored),
		Start: a.start, Ban: a.ban, Unban: a.unban, Stop: a.stop,
	}
	if a.ipv4.commands["actioncheck"]+a.ipv4.commands["actionprolong"] != "" {
		action.Extend = a.extend
	}
	if a.ipv4.commands["actionprolong"] != "" {
		action.Version += a.baseBan.String()
	}
	r.jail.Actions = append(r.jail.Actions, action)
}

func (a *commandAction) sets() []*commandSet { return slices.Compact([]*commandSet{a.ipv4, a.ipv6}) }

func (a *commandAction) setFor(b *jail.Ban) *commandSet {
	if addressOf(b).Is6() {
		return a.ipv6
	}
	return a.ipv4
}

// call runs one command, if the set has it. The ban may be nil.
func (a *commandAction) call(ctx context.Context, s *commandSet, key string, b *jail.Ban) error {
	if s.commands[key] == "" {
		return nil
	}
	select {
	case a.commands <- struct{}{}:
		defer func() { <-a.commands }()
	case <-ctx.Done():
		return fmt.Errorf("%s: %w", key, ctx.Err())
	}
	if err := a.run(ctx, s.commands[key], b); err != nil {
		return fmt.Errorf("%s: %w", key, err)
	}
	return nil
}

func (a *commandAction) start(ctx context.Context) (err error) {
	for _, s := range a.sets() {
		if !a.onDemand {
			err = errors.Join(err, a.startSet(ctx, s))
		}
	}
	return err
}

func (a *commandAction) startSet(ctx context.Context, s *commandSet) error {
	s.started = true
	return a.call(ctx, s, "actionstart", nil)
}

func (a *commandAction) ban(ctx context.Context, b jail.Ban) error {
	if b.Restored && a.noRestored {
		return nil
	}
	s := a.setFor(&b)
	if !s.started {
		if err := a.startSet(ctx, s); err != nil {
			s.started = false // the next ban tries again
			return err
		}
	}
	// An action that can prolong a ban expects to hear of its growth that way.
	first := b
	if s.commands["actionprolong"] != "" && !b.Restored && b.Count > 1 && a.baseBan != ipdb.Forever {
		first.Length = min(b.Length, a.baseBan)
	}
	err := a.callOrRepair(ctx, s, "actionban", &first)
	if s.bans[b.Offender] = b; err == nil && first.Length != b.Length {
		err = a.callOrRepair(ctx, s, "actionprolong", &b)
	}
	return err
}

// extend takes the return of a banned offender as a sign that the ban may be gone.
func (a *commandAction) extend(ctx context.Context, b jail.Ban) error {
	s := a.setFor(&b)
	if _, told := s.bans[b.Offender]; !told {
		return nil
	}
	s.bans[b.Offender] = b
	if _, err := a.repair(ctx, s, &b); err != nil {
		return err
	}
	return a.call(ctx, s, "actionprolong", &b)
}

func (a *commandAction) unban(ctx context.Context, b jail.Ban) error {
	s := a.setFor(&b)
	if _, told := s.bans[b.Offender]; !told {
		return nil
	}
	delete(s.bans, b.Offender)
	err := a.call(ctx, s, "actionunban", &b)
	if err != nil {
		// What had to be set up again does not have the ban any more.
		if repaired, _ := a.repair(ctx, s, &b); repaired {
			return nil
		}
	}
	return err
}

func (a *commandAction) callOrRepair(ctx context.Context, s *commandSet, key string, b *jail.Ban) error {
	err := a.call(ctx, s, key, b)
	if err == nil {
		return nil
	}
	if repaired, repairErr := a.repair(ctx, s, b); !repaired {
		return errors.Join(err, repairErr)
	}
	return a.call(ctx, s, key, b)
}

// repair sets the action up again if its actioncheck fails, and puts its bans back.
func (a *commandAction) repair(ctx context.Context, s *commandSet, b *jail.Ban) (repaired bool, err error) {
	if a.call(ctx, s, "actioncheck", b) == nil || ctx.Err() != nil {
		return false, nil
	}
	if s.commands["actionrepair"] != "" {
		err = a.call(ctx, s, "actionrepair", b)
	} else {
		_ = a.call(ctx, s, "actionstop", nil) // what it would undo is gone
		err = a.startSet(ctx, s)
	}
	if err = cmp.Or(err, a.call(ctx, s, "actioncheck", b)); err != nil {
		return false, err
	}
	key := "actionban"
	if s.commands["actionreban"] != "" {
		key = "actionreban"
	}
	for _, old := range s.bans {
		err = cmp.Or(err, a.call(ctx, s, key, &old))
	}
	return true, err
}

func (a *commandAction) stop(ctx context.Context, bans []jail.Ban) (err error) {
	for _, s := range a.sets() {
		if !s.started {
			continue
		}
		if s.commands["actionflush"] == "" || a.call(ctx, s, "actionflush", nil) != nil {
			for _, b := range bans {
				if _, told := s.bans[b.Offender]; told {
					err = cmp.Or(err, a.call(ctx, s, "actionunban", &b))
				}
			}
		}
		err = errors.Join(err, a.call(ctx, s, "actionstop", nil))
		s.started = false
		clear(s.bans)
	}
	return err
}
