//go:build linux

package install

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/firewall"
)

// A Scope is how much of the firewall a load replaces.
type Scope uint8

// The scopes, from the smallest.
const (
	Nothing    Scope = iota // the kernel is not touched
	Elements                // elements of existing sets
	Lists                   // the chains and sets of the lists that changed
	Everything              // all the firewall's tables
)

// String returns "nothing", "elements", "lists" or "everything".
func (s Scope) String() string {
	return [...]string{"nothing", "elements", "lists", "everything"}[min(s, Everything)]
}

// MarshalText returns [Scope.String].
func (s Scope) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// templateItem stands for the template among the names of sections.
const templateItem = "template"

// A Result says what a load did, or would do.
type Result struct {
	Scope Scope `json:"scope"`
	// Changes are the differences from the firewall that was loaded before.
	Changes []Change `json:"changes,omitempty"`
	// Drift says how the kernel differed from that firewall, if it did.
	Drift string `json:"drift,omitempty"`
	// Held names what was left as it is because a trial of it was rolled back:
	// "template" or a section. Tell the user, who can try again or load in full.
	Held []string `json:"held,omitempty"`
	// Notes are those of every installed section's [Source] and [firewall.Part].
	Notes Problems `json:"notes,omitempty"`
	// TrialUntil is when the trial that is under way runs out; zero without one.
	TrialUntil time.Time `json:"trial_until,omitzero"`
}

// A Change is the difference in the template or in one section.
type Change struct {
	// Name is "template" or the section's.
	Name string `json:"name"`
	// Removed and Added are lines of nft, without comments. Both can be empty, as
	// when lines were only reordered.
	Removed []string `json:"removed,omitempty"`
	Added   []string `json:"added,omitempty"`
	// Edits are the changes to a list's sets.
	Edits []firewall.Edit `json:"edits,omitempty"`
}

// A plan is a load that has been worked out, with nothing touched yet.
type plan struct {
	Result
	*state
	old, next *build             // without journals; old may be nil
	reshaped  []firewall.Section // lists whose rules or sets change
	flush     bool               // obey the template's "flush ruleset"
	lifted    bool               // state.hold has changed
}

// plan works out a load. Without kernel it assumes that there is no drift.
func (in *Installer) plan(ctx context.Context, st *state, r *firewall.Rendered, opts LoadOptions, kernel bool) (_ *plan, err error) {
	p := &plan{state: st}
	if p.old, err = st.active.folded(); err != nil {
		return nil, err
	}
	if p.next, err = compose(p.old, r, opts); err != nil {
		return nil, err
	}
	if err := p.applyHold(r, opts); err != nil {
		return nil, err
	}
	if err := p.next.finish(); err != nil {
		return nil, err
	}
	if kernel {
		if p.Drift, err = in.drift(ctx, st); err != nil {
			return nil, err
		}
	}
	if err := p.compare(); err != nil {
		return nil, err
	}
	if opts.Full || p.Drift != "" {
		p.Scope, p.flush = Everything, true
	}
	p.flush = p.flush && !opts.Automatic
	if len(p.Changes) > 0 || p.old == nil {
		p.next.Time = in.now()
	}
	for _, s := range p.next.sections() {
		p.Notes = append(p.Notes, p.next.part(s).Source.Notes...)
	}
	p.TrialUntil = st.trial.until()
	return p, nil
}

// compose returns old with what was rendered in place of its own.
func compose(old *build, r *firewall.Rendered, opts LoadOptions) (*build, error) {
	next := &build{versioned: thisVersion, Parts: map[string]*part{}}
	if old != nil {
		next = old.clone()
	}
	source := r.Template.File()
	templateDir := filepath.Dir(source.Origin(1).File)
	switch {
	case !opts.ListsOnly:
		template, err := expand(source, templateDir)
		if err != nil {
			return nil, err
		}
		next.Template = reuse(next.Template, newFile(templateFile, template.data, template.spans))
		if table := r.Template.Table(); table != next.Table {
			next.Table = table
			clear(next.Parts) // they name the old table
		}
	case old == nil:
		return nil, ErrNotLoaded
	case r.Template.Table() != old.Table:
		return nil, errors.New("the lists were rendered for another table: render them with the installed template")
	}
	for _, rendered := range r.Parts {
		s := rendered.Section
		if opts.ListsOnly && !hasSets(s) {
			continue
		}
		p, err := newPart(rendered, opts.Sources[s], templateDir)
		if err != nil {
			return nil, err
		}
		if was := old.part(s); was != nil && !opts.Full {
			p.Rules, p.Elements = reuse(was.Rules, p.Rules), reuse(was.Elements, p.Elements)
		}
		next.Parts[s.String()] = p
	}
	return next, nil
}

// reuse returns next, linked to the stored file if that has the same content.
func reuse(stored, next *file) *file {
	if stored != nil && stored.Digest == next.Digest {
		next.dir = stored.dir
	}
	return next
}

// finish drops the parts that the template does not use, and finds the tables.
func (b *build) finish() error {
	for _, s := range allSections() {
		name := s.String()
		if !b.includes(name + rulesSuffix) {
			delete(b.Parts, name)
		} else if hasSets(s) && !b.includes(name+elementsSuffix) {
			// nft would load the list's rules without complaint, and with empty sets.
			return Problems{{
				File:   b.Template.text().origin(1).File,
				Cause:  fmt.Sprintf("the template includes %s but not %s", name+rulesSuffix, name+elementsSuffix),
				Remedy: "include both",
			}}
		}
	}
	b.Tables = nil
	b.Tables = declaredTables(b.outline().data)
	return b.complete()
}

// compare finds the changes, and the smallest scope that makes them.
func (p *plan) compare() error {
	if p.old == nil || p.old.Template.Digest != p.next.Template.Digest {
		change := Change{Name: templateItem}
		var was *file
		if p.old != nil {
			was = p.old.Template
		}
		change.Removed, change.Added = lineDifference(was, p.next.Template)
		p.Changes, p.Scope, p.flush = append(p.Changes, change), Everything, true
	}
	for _, s := range allSections() {
		old, next := p.old.part(s), p.next.part(s)
		if old.content() == next.content() {
			continue
		}
		change, err := describe(s, old, next)
		if err != nil {
			return err
		}
		p.Changes = append(p.Changes, change)
		switch {
		case !hasSets(s):
			p.Scope, p.flush = Everything, true
		case old == nil || next == nil:
			p.Scope = Everything
		case old.sameShape(next):
			p.Scope = max(p.Scope, Elements)
		case p.old.ownsChain(s) && p.next.ownsChain(s):
			p.Scope, p.reshaped = max(p.Scope, Lists), append(p.reshaped, s)
		default:
			p.Scope = Everything
		}
	}
	return nil
}

func describe(s firewall.Section, old, next *part) (Change, error) {
	before, oldErr := old.sets()
	after, nextErr := next.sets()
	change := Change{Name: s.String(), Edits: editsBetween(before, after)}
	change.Removed, change.Added = lineDifference(old.rules(), next.rules())
	return change, errors.Join(oldErr, nextErr)
}

func (p *part) rules() *file {
	if p == nil {
		return nil
	}
	return p.Rules
}

// lineDifference returns the lines that only one of the files has. Either may be nil.
func lineDifference(old, next *file) (removed, added []string) {
	before, after := statementLines(old), statementLines(next)
	return missingFrom(after, before), missingFrom(before, after)
}

func statementLines(f *file) (lines []string) {
	if f == nil {
		return nil
	}
	for line := range bytes.Lines(f.data) {
		if line := string(bytes.TrimSpace(line)); line != "" && !strings.HasPrefix(line, "#") {
			lines = append(lines, line)
		}
	}
	return lines
}

// missingFrom returns the lines that base lacks, counting repeats.
func missingFrom(base, lines []string) []string {
	count := map[string]int{}
	for _, line := range base {
		count[line]++
	}
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool {
		count[line]--
		return count[line] >= 0
	})
}
