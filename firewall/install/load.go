//go:build linux

package install

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftset"
	"github.com/nftward/nftward/internal/atomicfile"
)

// LoadOptions are the optional settings of one load.
type LoadOptions struct {
	// Sources are stored with the sections that were rendered. See [Installer.Stale].
	Sources map[firewall.Section]Source
	// Full replaces everything, even if nothing changed or it was rolled back before.
	Full bool
	// ListsOnly keeps the installed template and rules: only lists and named sets change.
	ListsOnly bool
	// Automatic marks a load that no person asked for. It ignores the template's
	// "flush ruleset", and never loads what was rolled back.
	Automatic bool
	// Trial, if positive, is how long the load has for [Installer.Confirm]. Until
	// then [Options.Conf] is not written, and later loads join the trial. Nothing
	// here watches the time: the caller arranges for a process to call
	// [Installer.Rollback] or [Installer.Repair] when it is up. A load that changes
	// nothing starts no trial.
	Trial time.Duration
}

// Load makes the kernel hold r, by the smallest change that does. A section that
// r lacks stays as it is installed, and is an error if it is not.
//
// Rules that nft refuses give [Problems]. After any error the running firewall is
// as it was, unless the error says otherwise.
func (in *Installer) Load(ctx context.Context, r *firewall.Rendered, opts LoadOptions) (Result, error) {
	defer in.unshare()
	st, err := in.currentState(ctx)
	if err != nil {
		return Result{}, err
	}
	p, err := in.plan(ctx, st, r, opts, true)
	if err != nil {
		return Result{}, err
	}
	if p.Scope == Nothing {
		err = in.refresh(p)
	} else {
		err = in.execute(ctx, p, opts.Trial)
	}
	if err != nil {
		return Result{}, err
	}
	if p.trial == nil {
		in.remember(p.next, &p.hold)
	}
	if p.lifted {
		if err := in.writeHold(p.hold); err != nil {
			in.log.Warn("cannot record that rolled-back rules were replaced", "error", err)
		}
	}
	return p.Result, nil
}

// execute writes every file before it commits, so that only renames can fail after.
func (in *Installer) execute(ctx context.Context, p *plan, trialLength time.Duration) error {
	if err := p.next.store(in.path(buildDir)); err != nil {
		return err
	}
	if p.Scope == Everything {
		if err := p.check(ctx, in.nft); err != nil {
			return err
		}
	}
	var conf stagedConf
	var err error
	earlier := p.trial
	if trialLength > 0 || p.trial != nil {
		err = in.joinTrial(ctx, p, trialLength)
	} else {
		conf, err = in.stageConf(p.next)
	}
	defer conf.Discard()
	if err != nil {
		return err
	}

	in.writeFingerprint(nil)
	err = in.commit(ctx, p)
	mayHaveLoaded := err == nil || errors.Is(err, errKilled)
	if err == nil {
		err = in.promote(p.next, p.trial != nil)
	}
	if err != nil {
		in.writeFingerprint(p.fingerprint)
		if mayHaveLoaded {
			if stuck := in.undo(ctx, p); stuck != nil { // a trial stays, to be rolled back
				return fmt.Errorf("%w; the kernel may hold the new firewall: %w", err, stuck)
			}
		}
		return errors.Join(err, in.writeTrial(earlier))
	}
	if p.Scope == Everything {
		p.fingerprint = nil
	}
	in.recordLoaded(ctx, p.next, p.fingerprint, p.reshaped)
	if err := conf.publish(); err != nil {
		return fmt.Errorf("the firewall is loaded, but not saved for the next boot: %w", err)
	}
	return nil
}

// check has nft judge the rules. It leaves out the elements, which are typed
// values, and would double the time of a load.
func (p *plan) check(ctx context.Context, n nft) error {
	script, err := p.next.script(recipe{flush: p.flush, drop: p.old.tables()})
	if err != nil {
		return err
	}
	if n.scratch {
		script = withInterfaceNames(script)
	}
	return n.check(ctx, script)
}

// commit changes the kernel. If a small change is refused, it tries the next
// larger: a script may, for one, use a variable that only the template defines.
func (in *Installer) commit(ctx context.Context, p *plan) error {
	switch p.Scope {
	case Elements:
		var edits []firewall.Edit
		for _, change := range p.Changes {
			edits = append(edits, change.Edits...)
		}
		err := in.commitEdits(ctx, edits)
		if err == nil || ctx.Err() != nil || errors.Is(err, nftset.ErrTooLarge) {
			return err
		}
		in.log.Info("changing elements failed, so everything is loaded", "error", err)
	case Lists:
		err := in.commitLists(ctx, p)
		if _, refused := errors.AsType[Problems](err); !refused {
			return err
		}
		in.log.Info("changing lists failed, so everything is loaded", "error", err)
	}
	p.Scope = Everything
	return in.loadBuild(ctx, p.next, recipe{flush: p.flush, drop: p.old.tables()})
}

func (in *Installer) commitLists(ctx context.Context, p *plan) error {
	script := new(text)
	for _, change := range p.Changes {
		old, next := p.old.Parts[change.Name], p.next.Parts[change.Name]
		more, err := listScript(old, next, change.Edits)
		if err != nil {
			return err
		}
		script.append(more)
	}
	return in.nft.load(ctx, script)
}

func (in *Installer) loadBuild(ctx context.Context, b *build, r recipe) error {
	r.elements, r.counters = true, in.countsToKeep(ctx, b)
	script, err := b.script(r)
	if err != nil {
		return err
	}
	return in.nft.load(ctx, script)
}

// undo puts the old firewall back if the new one did reach the kernel.
func (in *Installer) undo(ctx context.Context, p *plan) error {
	ctx = context.WithoutCancel(ctx)
	if p.Drift != "" {
		return errors.New("the one before it was not ours to put back")
	}
	// Samples may miss a change of elements alone.
	if reason, err := in.drift(ctx, p.state); err == nil && reason == "" && p.Scope != Elements {
		return nil
	}
	return in.reload(ctx, p.active, p.next.Tables)
}

// promote makes the build in build.d the active one.
func (in *Installer) promote(b *build, onTrial bool) error {
	dir := in.path(installDir)
	if onTrial {
		dir = in.path(trialDir)
	}
	if err := replaceDir(in.path(buildDir), dir); err != nil {
		return err
	}
	b.movedTo(dir)
	if err := atomicfile.SyncDir(in.dir); err != nil {
		in.log.Warn("the installed files may not survive a power cut", "error", err)
	}
	return nil
}

// refresh brings the files up to date when the kernel needs no change. As a rule it writes nothing.
func (in *Installer) refresh(p *plan) error {
	switch {
	case p.active.journal.size > 0:
		p.next.Time = in.now()
		if err := p.next.store(in.path(buildDir)); err != nil {
			return err
		}
		next := p.fingerprint.rebased(p.active, p.next)
		if err := in.promote(p.next, p.trial != nil); err != nil {
			return err
		}
		in.writeFingerprint(next)
	case !sameRecords(p.active, p.next):
		if err := p.next.writeManifest(p.active.dir); err != nil {
			return err
		}
	}
	if p.trial != nil || in.confHolds(p.next) {
		return nil
	}
	conf, err := in.stageConf(p.next)
	if err != nil {
		return err
	}
	return conf.publish()
}

// sameRecords reports whether builds with the same content have the same sources and origins too.
func sameRecords(a, b *build) bool {
	return slices.Equal(a.Template.Spans, b.Template.Spans) && maps.EqualFunc(a.Parts, b.Parts, func(p, q *part) bool {
		return reflect.DeepEqual(p.Source, q.Source) && slices.Equal(p.Rules.Spans, q.Rules.Spans)
	})
}

// Save writes the edits since the last load into the installed files and
// [Options.Conf]. It does not touch the kernel.
func (in *Installer) Save() error {
	defer in.unshare()
	st, err := in.readState()
	if err != nil {
		return err
	} else if err := st.active.complete(); err != nil {
		return err
	}
	next, err := st.active.folded()
	if err != nil {
		return err
	}
	return in.refresh(&plan{state: st, next: next})
}

// Repair loads the installed firewall again, with every edit, if the kernel no
// longer holds it. It replaces only the tables that the firewall declares,
// whatever the template says, and works on a full disk. It also rolls back a
// trial that has run out.
//
// If the installed files were deleted since this Installer last saw them, it writes
// back the template, the rules, the named sets and the whitelist. The other lists must then be loaded.
func (in *Installer) Repair(ctx context.Context) (Result, error) {
	if err := in.restoreSnapshot(); err != nil {
		return Result{}, err
	}
	st, err := in.currentState(ctx)
	if err != nil {
		return Result{}, err
	} else if err := st.active.complete(); err != nil {
		return Result{}, err
	}
	result := Result{Held: st.hold.Items, TrialUntil: st.trial.until()}
	if result.Drift, err = in.drift(ctx, st); err != nil || result.Drift == "" {
		return result, err
	}
	result.Scope = Everything
	return result, in.reload(ctx, st.active, nil)
}

// reload loads a stored build and its journal, and deletes some other tables.
func (in *Installer) reload(ctx context.Context, b *build, drop []tableID) error {
	whole, err := b.folded()
	if err != nil {
		return err
	}
	if err := in.loadBuild(ctx, whole, recipe{drop: drop}); err != nil {
		return err
	}
	in.recordLoaded(ctx, b, nil, nil)
	return b.dropUnfinishedEdit()
}
