//go:build linux

package nftfw

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync/atomic"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/install"
	"github.com/nftward/nftward/firewall/ruledir"
	"github.com/nftward/nftward/internal/backoff"
)

// A kernelSync keeps a service's kernel in line with the lists. Its methods need the lock.
type kernelSync struct {
	f      *Firewall
	status *statusFile
	claim  *tableClaim

	tracker *ruledir.Tracker                    // nil if the blacklist must be read again
	stamp   string                              // of the files that the tracker began with
	pending map[firewall.Section]*backoff.Delay // the lists that wait for a load
	unsaved bool                                // bans that the boot file lacks

	// These may be used without the lock.
	hasPending atomic.Bool
	garbage    atomic.Bool // some work has left much memory to give back
}

func newKernelSync(f *Firewall, status *statusFile, claim *tableClaim) *kernelSync {
	return &kernelSync{f: f, status: status, claim: claim, pending: map[firewall.Section]*backoff.Delay{}}
}

// load claims the tables before it changes them.
func (k *kernelSync) load(ctx context.Context, l *load) error {
	if l.sections == nil || slices.Contains(l.sections, firewall.Blacklist) {
		_ = k.writeAllBans(ctx) // catchUp reports a failure, and the watch loads the files that come later
	}
	if err := k.f.read(ctx, l); err != nil {
		return k.f.loadFailed(ctx, err)
	} else if err := k.claim.take(ctx, l.rendered.Template.Table()); err != nil {
		return err
	}
	return k.f.install(ctx, l)
}

// writeAllBans is for work that knows only the bans with a file.
func (k *kernelSync) writeAllBans(context.Context) error { return k.f.bans.Flush() }

// loadEverything loads the rules too. If that fails, the installed ones stay.
func (k *kernelSync) loadEverything(ctx context.Context, automatic bool) error {
	l := &load{LoadOptions: install.LoadOptions{Automatic: automatic}, reread: firewall.Blacklist}
	if err := k.load(ctx, l); err != nil {
		return err
	}
	k.loaded(ctx, l, lists()...)
	k.status.note(ctx, slices.Concat(k.problemsIn(firewall.Incoming, l), k.problemsIn(firewall.Outgoing, l)))
	return nil
}

// loadLists reports the lists' failures, and returns only that of the claim.
func (k *kernelSync) loadLists(ctx context.Context) error {
	if err := k.claimInstalled(ctx); errors.Is(err, ErrClaimed) {
		return err
	}
	for _, list := range lists() {
		k.loadList(ctx, list)
	}
	return nil
}

// loadList loads one list by itself, so that a mistake in one holds up no other.
func (k *kernelSync) loadList(ctx context.Context, list firewall.Section) {
	if _, paused := k.f.paused(); paused {
		k.markPending(list)
		if list == firewall.Blacklist {
			k.tracker = nil
		}
		return
	}
	l := listLoad(list)
	if list == firewall.Blacklist && k.tracker == nil {
		l.reread = list
	}
	if err := k.load(ctx, l); err != nil {
		k.status.set(ctx, list.String(), errors.Join(err, fmt.Errorf("the %v was not loaded, so the last good one stays", list)))
		k.markPending(list).Fail()
		return
	}
	k.countRepair(ctx, l.Result)
	k.loaded(ctx, l, list)
}

// markPending notes that a list must be loaded, and returns the delay of its attempts.
func (k *kernelSync) markPending(list firewall.Section) *backoff.Delay {
	if k.pending[list] == nil {
		k.pending[list] = new(backoff.Delay)
	}
	k.hasPending.Store(true)
	return k.pending[list]
}

func (k *kernelSync) loadPending(ctx context.Context) error {
	for _, list := range lists() {
		if delay := k.pending[list]; delay != nil && delay.Left() == 0 {
			k.loadList(ctx, list)
		}
	}
	return nil
}

func (k *kernelSync) loaded(ctx context.Context, l *load, loaded ...firewall.Section) {
	for _, list := range loaded {
		delete(k.pending, list)
		k.status.set(ctx, list.String(), k.problemsIn(list, l).Err())
	}
	k.hasPending.Store(len(k.pending) > 0)
	k.garbage.Store(true)
	k.status.note(ctx, l.report.Notes)
	if tracker, err := l.files.Track(firewall.Blacklist); err == nil {
		k.tracker, k.stamp = tracker, l.files.Stamps[firewall.Blacklist]
		k.f.stats.banned.Store(int64(tracker.Len()))
		k.f.indexEntries(ctx, l.files.Ruleset.Blacklist.Entries)
	}
}

// problemsIn returns those of a load's problems that are in a section's files.
func (k *kernelSync) problemsIn(s firewall.Section, l *load) Problems {
	return slices.DeleteFunc(slices.Clone(l.report.Problems), func(p Problem) bool { return !slices.Contains(k.f.dir.Paths(s), filepath.Dir(p.File)) })
}

// isOvertaken reports whether another process has loaded the blacklist, and so may
// have put files into the kernel that the tracker never saw.
func (k *kernelSync) isOvertaken() bool {
	status, err := k.f.in.Status()
	stamp := status.Sections[firewall.Blacklist].Fingerprint
	return err != nil || stamp != "" && stamp != k.stamp
}

// bansChanged is editBans for files that anyone may have changed.
func (k *kernelSync) bansChanged(ctx context.Context, names []string) {
	wasBad := func(p Problem) bool { return slices.Contains(names, filepath.Base(p.File)) }
	switch _, paused := k.f.paused(); {
	case paused:
		k.editBans(ctx, names)
	case k.isOvertaken():
		k.tracker = nil
		k.loadList(ctx, firewall.Blacklist)
	case slices.ContainsFunc(k.status.problems(firewall.Blacklist.String()), wasBad): // only a load finds out whether it still is
		k.loadList(ctx, firewall.Blacklist)
	default:
		k.editBans(ctx, names)
	}
}

// editBans brings some files of blacklist.d into the kernel, as a rule without reading the others.
func (k *kernelSync) editBans(ctx context.Context, names []string) {
	if len(names) == 0 {
		return
	}
	if _, paused := k.f.paused(); paused {
		k.tracker = nil
		k.f.indexFiles(ctx, names, k.f.portsInFile)
	}
	enough := k.tracker != nil && k.track(ctx, names)
	if enough {
		return
	}
	delay := k.markPending(firewall.Blacklist)
	if delay.Left() == 0 {
		k.loadList(ctx, firewall.Blacklist)
	}
}

// track reports whether edits were enough.
func (k *kernelSync) track(ctx context.Context, names []string) (enough bool) {
	enough = true
	var edits []firewall.Edit
	for _, name := range names {
		more, err := k.editsFor(name)
		edits, enough = append(edits, more...), enough && err == nil
	}
	if err := k.f.in.Edit(ctx, edits...); err != nil {
		k.f.log.DebugContext(ctx, "an edit failed, so the blacklist is loaded", "error", err)
		k.tracker = nil
		return false
	}
	k.unsaved = k.unsaved || len(edits) > 0
	k.f.stats.banned.Store(int64(k.tracker.Len()))
	k.f.indexFiles(ctx, names, k.tracker.Ports)
	return enough
}

func (k *kernelSync) editsFor(name string) ([]firewall.Edit, error) {
	if b, waits := k.f.bans.Unwritten(name); waits {
		return k.tracker.Expect(firewall.Entry{Prefix: b.Prefix, Ports: b.Ports})
	}
	return k.tracker.Update(name)
}

// saveBans writes the bans since the last load into the boot file.
func (k *kernelSync) saveBans(context.Context) error {
	if _, paused := k.f.paused(); paused || !k.unsaved { // a pause may be for a restored boot file
		return nil
	}
	if k.isOvertaken() { // saving hides that
		k.tracker = nil
		k.markPending(firewall.Blacklist)
	}
	err := k.f.in.Save()
	k.unsaved = err != nil
	k.garbage.Store(true)
	return err
}

// repair ends a trial whose time is up, and puts the firewall back if it is damaged.
func (k *kernelSync) repair(ctx context.Context) error {
	if k.f.trialIsOver() {
		k.f.log.WarnContext(ctx, "rolling back a load that was not confirmed")
		if err := k.f.takeBack(ctx); err != nil {
			return err
		}
	}
	if _, paused := k.f.paused(); paused { // it may have begun while we waited for the lock
		return nil
	}
	result, err := k.reinstall(ctx)
	if errors.Is(err, install.ErrNotLoaded) {
		result, err = k.rebuild(ctx)
	}
	if err != nil {
		return fmt.Errorf("the firewall cannot be repaired: %w", err)
	}
	k.countRepair(ctx, result)
	return nil
}

// reinstall loads the installed firewall, unless the kernel holds it.
func (k *kernelSync) reinstall(ctx context.Context) (install.Result, error) {
	if err := k.claimInstalled(ctx); err != nil {
		return install.Result{}, err
	}
	return k.f.in.Repair(ctx)
}

func (k *kernelSync) claimInstalled(ctx context.Context) error {
	template, err := k.f.in.Template()
	if err != nil {
		return nil //nolint:nilerr // without a template nothing is installed, and what comes next says so
	}
	return k.claim.take(ctx, template.Table())
}

// rebuild makes the missing installed files again from the directories: the lists
// that are missing, and the rules only if it must.
func (k *kernelSync) rebuild(ctx context.Context) (install.Result, error) {
	status, _ := k.f.in.Status() // the load has the same error
	l := listLoad(firewall.Blacklist)
	for _, list := range []firewall.Section{firewall.Whitelist, firewall.Blacknets} {
		if _, installed := status.Sections[list]; !installed {
			l.sections = append(l.sections, list)
		}
	}
	l.reread = firewall.Blacklist
	err := k.load(ctx, l)
	if errors.Is(err, install.ErrNotLoaded) {
		l = &load{LoadOptions: install.LoadOptions{Automatic: true}, reread: firewall.Blacklist}
		err = k.load(ctx, l)
	}
	if err == nil {
		k.loaded(ctx, l, l.sections...)
		k.f.log.ErrorContext(ctx, "the installed firewall was deleted or damaged, and has been rebuilt", "directory", k.f.config.StateDir)
	}
	return l.Result, err
}

// countRepair records a load that found the kernel changed.
func (k *kernelSync) countRepair(ctx context.Context, result install.Result) {
	if result.Drift != "" {
		k.f.stats.repairs.Add(1)
		k.garbage.Store(true)
		k.f.log.WarnContext(ctx, "repaired the firewall", "cause", result.Drift)
	}
}
