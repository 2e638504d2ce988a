//go:build linux

package install

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/atomicfile"
	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/internal/regular"
)

// A trial is a load that awaits confirmation. Its build is in trial.d, while
// install.d and the boot file keep the last confirmed one. The record is written
// before the kernel changes, so it can be rolled back whenever its process dies.
type trial struct {
	versioned
	Until time.Time `json:"until"`
	Boot  string    `json:"boot"`
	// Tables are all that the trial may have put into the kernel.
	Tables []tableID `json:"tables"`
	// Displaced are the tables in displacedFile: those that the trial replaced or
	// flushed, and that install.d would not bring back.
	Displaced []tableID `json:"displaced,omitempty"`
	// Intact means that the kernel held install.d when the trial began.
	Intact bool `json:"intact"`
	// Tried is what a rollback takes back. Changes to other lists are kept.
	Tried hold `json:"tried"`
}

func (t *trial) until() time.Time {
	if t == nil {
		return time.Time{}
	}
	return t.Until
}

func (in *Installer) expired(t *trial) bool {
	return t != nil && (!in.now().Before(t.Until) || t.Boot != persist.BootID())
}

// currentState reads the state, after rolling back a trial that has run out.
func (in *Installer) currentState(ctx context.Context) (*state, error) {
	st, err := in.readState()
	if err != nil || !in.expired(st.trial) {
		return st, err
	}
	in.log.Warn("rolling back a load that was not confirmed", "deadline", st.trial.Until)
	if err := in.rollback(ctx, st); err != nil {
		return nil, err
	}
	return in.readState()
}

// writeTrial records t, or for nil that there is no trial.
func (in *Installer) writeTrial(t *trial) error {
	if t != nil {
		return writeRecord(in.path(trialFile), t)
	}
	if err := os.Remove(in.path(trialFile)); err != nil {
		return unlessMissing(err)
	}
	return errors.Join(atomicfile.SyncDir(in.dir), remove(in.path(displacedFile)))
}

// joinTrial makes a load part of the trial, which it starts if there is none.
func (in *Installer) joinTrial(ctx context.Context, p *plan, length time.Duration) error {
	t := trial{versioned: thisVersion, Boot: persist.BootID(), Intact: p.Drift == ""}
	if p.trial != nil {
		t = *p.trial
	} else if err := errors.Join(os.RemoveAll(in.path(trialDir)), in.saveDisplaced(ctx, p, &t)); err != nil {
		return err
	}
	if length > 0 {
		t.Until = in.now().Add(length)
	}
	t.Tables = union(t.Tables, p.next.Tables...)
	for _, change := range p.Changes {
		if isRules(change.Name) {
			t.Tried.Items = union(t.Tried.Items, change.Name)
		} else if length > 0 {
			if err := t.Tried.addList(change, p.old, p.next); err != nil {
				return err
			}
		}
	}
	if length > 0 {
		t.Tried.Blacklist = p.next.part(firewall.Blacklist).content()
	}
	p.trial, p.TrialUntil = &t, t.Until
	return in.writeTrial(&t)
}

func (in *Installer) saveDisplaced(ctx context.Context, p *plan, t *trial) error {
	present, err := in.nft.list(ctx, "tables")
	if err != nil {
		return err
	}
	flushes := p.flush && slices.ContainsFunc(commands(p.next.outline().data), command.flushesRuleset)
	var listings []byte
	for _, table := range declaredTables(present) {
		ours := slices.Contains(p.old.tables(), table)
		if ours && t.Intact || !ours && !flushes && !slices.Contains(p.next.Tables, table) {
			continue
		}
		listing, err := in.nft.list(ctx, append([]string{"table"}, strings.Fields(table.String())...)...)
		if err != nil {
			return err
		}
		t.Displaced, listings = append(t.Displaced, table), append(listings, listing...)
	}
	return atomicfile.Write(in.path(displacedFile), listings, 0o600)
}

// Confirm makes the trial the installed firewall, and writes [Options.Conf]. If
// its time is up, Confirm rolls it back instead and returns [ErrNoTrial].
func (in *Installer) Confirm(ctx context.Context) error {
	st, err := in.currentState(ctx)
	switch {
	case err != nil:
		return err
	case st.trial == nil:
		return ErrNoTrial
	case st.active.complete() != nil || st.active.dir != in.path(trialDir):
		return errors.New("the trial load did not finish: roll it back")
	}
	conf, err := in.stageConf(st.active)
	if err != nil {
		return err
	}
	defer conf.Discard()
	// A crash after this line leaves the earlier firewall installed, which is safe.
	if err := in.writeTrial(nil); err != nil {
		return err
	}
	if err := replaceDir(in.path(trialDir), in.path(installDir)); err != nil {
		return errors.Join(err, in.writeTrial(st.trial))
	}
	return errors.Join(atomicfile.SyncDir(in.dir), conf.publish(), os.RemoveAll(in.path(trialDir)))
}

// Rollback ends the trial, and brings back the firewall from before it, with any
// tables of other programs that the trial flushed. Lists that the trial load did
// not change keep what they have gained since. See [Result.Held] for what follows.
func (in *Installer) Rollback(ctx context.Context) error {
	st, err := in.readState()
	if err != nil {
		return err
	} else if st.trial == nil {
		return ErrNoTrial
	}
	return in.rollback(ctx, st)
}

func (in *Installer) rollback(ctx context.Context, st *state) error {
	if st.trial.Boot != persist.BootID() {
		return in.endTrial(st) // the boot file never had the trial
	}
	installed, err := readBuild(in.path(installDir))
	if err != nil {
		return err
	}
	// Getting the owner back in comes first, so each failure leads to a simpler attempt.
	for _, b := range fallbacks(installed, st) {
		for _, withDisplaced := range []bool{true, false} {
			earlier := err
			if err = in.putBack(ctx, st.trial, b, withDisplaced); err == nil {
				if b == nil && earlier != nil {
					err = fmt.Errorf("the trial's rules are gone, but the earlier firewall did not load, so the host may be open: %w", earlier)
				}
				return errors.Join(err, in.endTrial(st), in.adopt(ctx, b, installed))
			} else if _, refused := errors.AsType[Problems](err); !refused && !errors.Is(err, errUnreadable) {
				return fmt.Errorf("roll back: %w", err)
			}
			in.log.Warn("part of the earlier firewall cannot be brought back", "error", err)
		}
	}
	return fmt.Errorf("roll back: %w", err)
}

var errUnreadable = errors.New("a saved file cannot be read")

// fallbacks returns the builds to go back to, best first. Nil stands for none.
func fallbacks(installed *build, st *state) []*build {
	if !st.trial.Intact || installed.complete() != nil {
		return []*build{nil}
	}
	before, err := installed.folded()
	if err != nil {
		return []*build{nil}
	}
	during, err := st.active.folded()
	if err != nil || during == nil || during.Table != before.Table {
		return []*build{before, nil}
	}
	kept := before.clone()
	for _, s := range before.sections() {
		if hasSets(s) && during.part(s) != nil && !slices.Contains(st.trial.Tried.Items, s.String()) {
			kept.Parts[s.String()] = during.part(s)
		}
	}
	if kept.finish() != nil {
		return []*build{before, nil}
	}
	return []*build{kept, before, nil}
}

func (in *Installer) putBack(ctx context.Context, t *trial, b *build, withDisplaced bool) error {
	script := dropTables(t.Tables)
	if withDisplaced && len(t.Displaced) > 0 {
		listings, err := regular.ReadFile(in.path(displacedFile), regular.MaxRuleset)
		if err != nil {
			return fmt.Errorf("%w: %w", errUnreadable, err)
		}
		script.append(dropTables(t.Displaced))
		script.append(fileText(in.path(displacedFile), listings))
	}
	if b != nil {
		ours, err := b.script(recipe{elements: true, counters: in.countsToKeep(ctx, b)})
		if err != nil {
			return fmt.Errorf("%w: %w", errUnreadable, err)
		}
		script.append(ours)
	}
	in.writeFingerprint(nil)
	return in.nft.load(ctx, script)
}

// endTrial holds what was tried, and forgets the trial. If the hold cannot be
// written the trial stays, and the next load ends it instead of repeating it.
func (in *Installer) endTrial(st *state) error {
	h := st.trial.Tried
	h.Banned = slices.Concat(st.hold.Banned, h.Banned)
	h.Rules = union(st.hold.Rules, h.Rules...)
	h.Items = union(st.hold.Items, h.Items...)
	h.Edits, h.Whole = st.hold.Edits, union(st.hold.Whole, h.Whole...)
	for list, edits := range st.trial.Tried.Edits {
		h.addEdits(list, edits)
	}
	if err := in.writeHold(h); err != nil {
		return err
	}
	return in.writeTrial(nil)
}

// adopt records that the kernel holds b after a rollback.
func (in *Installer) adopt(ctx context.Context, b, installed *build) error {
	defer in.unshare()
	if b != nil && (b.id() != installed.id() || installed.journal.size > 0) {
		if err := b.store(in.path(buildDir)); err != nil {
			return err
		} else if err := in.promote(b, false); err != nil {
			return err
		}
	}
	if b != nil {
		in.recordLoaded(ctx, b, nil, nil)
		conf, err := in.stageConf(b)
		if err = errors.Join(err, conf.publish()); err != nil {
			return err
		}
	}
	return os.RemoveAll(in.path(trialDir))
}
