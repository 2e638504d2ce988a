// Package control is an [ipdb.Enforcer] that runs a blocklistd helper program.
// Use it where bans must go to something other than nftables.
//
// The program is run without a shell, one call at a time:
//
//	PROG add NAME PROTO ADDRESS MASK PORT
//	PROG rem NAME PROTO ADDRESS MASK PORT ID
//	PROG flush NAME
//
// Exit status 0 is success. For add, the first line of output is the rule's ID:
// "ID", "OK ID", "OK" or nothing. An add that prints OK has succeeded whatever its
// status. PROTO or PORT is empty for a ban on all. What was added is noted in the
// engine's store, so that a later process can remove it.
package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/exec"
	"slices"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/internal/rulename"
	"github.com/nftward/nftward/ipdb"
)

// Options configure [New].
type Options struct {
	// DefaultName is the NAME of bans whose own is empty or not plain, as other
	// nodes' may be. The default is "blocklistd".
	DefaultName string
	// Boot identifies this boot of the machine. If the bans were added under
	// another, their names are flushed and they are added again. The default is
	// Linux's boot id.
	Boot string
	// Timeout is how long one call may take. The default is 10 s.
	Timeout time.Duration
	// Interval is how often ended bans are removed, and failed calls repeated.
	// The default is 1 s.
	Interval time.Duration

	Logger *slog.Logger     // nil discards
	Now    func() time.Time // nil is time.Now
}

// An Enforcer keeps a program's rules in step with the bans. It is safe for
// concurrent use. Only a running engine ends bans.
type Enforcer struct {
	path string
	opts Options

	mu        sync.Mutex
	rules     *ruleList
	wanted    map[ipdb.Key]time.Time // zero is for ever
	todo      map[ipdb.Key]int       // keys on which the two may differ, with their failed calls
	lastRound time.Time
	lastErr   error
}

var _ ipdb.Enforcer = (*Enforcer)(nil)

// New finds the program, and reads from the store what an earlier process added.
func New(ctx context.Context, program string, store ipdb.Store, opts Options) (*Enforcer, error) {
	path, err := exec.LookPath(program)
	if err != nil {
		return nil, fmt.Errorf("control program: %w", err)
	}
	opts.DefaultName = cmp.Or(opts.DefaultName, rulename.Default)
	opts.Timeout, opts.Interval = cmp.Or(opts.Timeout, 10*time.Second), cmp.Or(opts.Interval, time.Second)
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	if opts.Boot = cmp.Or(opts.Boot, persist.BootID()); opts.Boot == "" {
		opts.Logger.WarnContext(ctx, "cannot notice a reboot; flush the rules after one, to restore the bans")
	}
	if opts.Now == nil {
		opts.Now = time.Now
	}
	l, err := readRules(ctx, store)
	if err != nil {
		return nil, err
	}
	return &Enforcer{path: path, opts: opts, rules: l, wanted: map[ipdb.Key]time.Time{}, todo: map[ipdb.Key]int{}}, nil
}

// Flush has the program remove all rules with these names, and with the name of
// any ban that was added. The bans that still stand are then added again.
func (e *Enforcer) Flush(ctx context.Context, names ...string) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.flush(ctx, slices.Clone(names))
}

// flush forgets the rules even if the program fails, since a ban that is added
// twice does less harm than one that is missing.
func (e *Enforcer) flush(ctx context.Context, names []string) error {
	var keys []ipdb.Key
	for key := range e.rules.all() {
		names, keys = append(names, e.nameOf(key)), append(keys, key)
	}
	for _, key := range keys {
		e.rules.remove(key)
		e.todo[key] = 0
	}
	slices.Sort(names)
	var failures error
	for _, name := range slices.Compact(names) {
		_, err := e.run(ctx, "flush", name)
		failures = errors.Join(failures, err)
	}
	return errors.Join(failures, e.rules.save(ctx))
}

// Replace implements [ipdb.Enforcer].
func (e *Enforcer) Replace(ctx context.Context, bans []ipdb.Ban) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.rules.boot != e.opts.Boot {
		e.rules.setBoot(e.opts.Boot)
		if err := e.flush(ctx, nil); err != nil {
			e.opts.Logger.WarnContext(ctx, "cannot flush the rules of an earlier boot", "error", err)
		}
	}
	clear(e.wanted)
	for key := range e.rules.all() {
		e.todo[key] = 0
	}
	return e.update(ctx, bans, nil)
}

// Update implements [ipdb.Enforcer]. To move a ban's end takes no call.
func (e *Enforcer) Update(ctx context.Context, bans []ipdb.Ban, lifted []ipdb.Key) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.update(ctx, bans, lifted)
}

func (e *Enforcer) update(ctx context.Context, bans []ipdb.Ban, lifted []ipdb.Key) error {
	keys := slices.Clone(lifted)
	for _, key := range lifted {
		delete(e.wanted, key)
	}
	for _, ban := range bans {
		e.wanted[ban.Key], keys = ban.Until, append(keys, ban.Key)
	}
	for _, key := range keys {
		e.todo[key] += 0
	}
	return e.work(ctx, false)
}

// Maintain implements [ipdb.Enforcer].
func (e *Enforcer) Maintain(ctx context.Context) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if time.Since(e.lastRound) < e.opts.Interval {
		return e.shortfall()
	}
	now := e.opts.Now()
	for key, until := range e.wanted {
		if !until.IsZero() && !until.After(now) {
			delete(e.wanted, key)
			e.todo[key] = 0
		}
	}
	defer func() { e.lastRound = time.Now() }()
	return e.work(ctx, true)
}

const (
	// maxFailures in a row end a round: the program is broken, or hangs.
	maxFailures = 3
	// maxRemovals is how often rem is tried. Its rule may be gone already.
	maxRemovals = 10
	// saveEvery bounds the calls whose answers a crash can lose.
	saveEvery = 64
)

// work makes the calls that are due, and if retry is set, those that failed before.
func (e *Enforcer) work(ctx context.Context, retry bool) error {
	due := e.plan(retry)
	// Noted first, a rule is not left for good by a crash just after its call. But
	// a store that fails must not hold up the bans; the second save reports it.
	_ = e.rules.save(ctx)
	failures := 0
	for i, key := range due {
		if failures == maxFailures || ctx.Err() != nil {
			break
		}
		if i%saveEvery == saveEvery-1 {
			_ = e.rules.save(ctx)
		}
		if err := e.call(ctx, key); err != nil {
			e.lastErr = err
			failures++
		} else {
			failures = 0
			delete(e.todo, key)
		}
	}
	saving, cancel := context.WithTimeout(context.WithoutCancel(ctx), e.opts.Timeout)
	defer cancel()
	if err := e.rules.save(saving); err != nil {
		e.lastErr = err
	}
	return cmp.Or(ctx.Err(), e.shortfall())
}

// plan returns the keys that need a call, and notes those that are to be added.
func (e *Enforcer) plan(retry bool) (due []ipdb.Key) {
	for key, failed := range e.todo {
		_, wanted := e.wanted[key]
		entry, known := e.rules.get(key)
		switch {
		case wanted && entry.Added, !wanted && !known:
			delete(e.todo, key)
		case failed == 0 || retry:
			if due = append(due, key); !known {
				e.rules.put(key, entry)
			}
		}
	}
	return due
}

// call adds or removes the rule of a key.
func (e *Enforcer) call(ctx context.Context, key ipdb.Key) error {
	if _, wanted := e.wanted[key]; wanted {
		id, err := e.add(ctx, key)
		if err != nil {
			e.todo[key] = 1
			return err
		}
		e.rules.put(key, entry{Added: true, ID: id})
		return nil
	}
	known, _ := e.rules.get(key)
	if err := e.remove(ctx, key, known.ID); err != nil && (known.Added || ctx.Err() != nil) {
		if e.todo[key]++; e.todo[key] < maxRemovals {
			return err
		}
		e.opts.Logger.ErrorContext(ctx, "cannot remove a rule; if it is still there, remove it by hand", "key", key.String(), "error", err)
	}
	e.rules.remove(key)
	return nil
}

func (e *Enforcer) shortfall() error {
	if len(e.todo) == 0 && len(e.rules.dirty) == 0 {
		e.lastErr = nil
	}
	if e.lastErr == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", ipdb.ErrPartial, e.lastErr)
}
