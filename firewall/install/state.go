//go:build linux

package install

import (
	"bytes"
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/nftward/nftward/firewall"
)

// A state is the state directory, as read at the start of one call.
type state struct {
	active      *build // what the kernel should hold, if anything
	fingerprint *kernelFingerprint
	trial       *trial
	hold        hold
}

// activeDir returns the directory of the build that the kernel should hold.
func (in *Installer) activeDir() (string, *trial, error) {
	t, err := readRecord[trial](in.path(trialFile))
	if t != nil {
		if _, err := os.Stat(in.path(trialDir)); err == nil {
			return in.path(trialDir), t, nil
		}
	}
	return in.path(installDir), t, err
}

func (in *Installer) readState() (*state, error) {
	dir, t, trialErr := in.activeDir()
	b, buildErr := readBuild(dir)
	s, fingerprintErr := in.readFingerprint()
	h, holdErr := readRecord[hold](in.path(holdFile))
	st := &state{b, s, t, *cmp.Or(h, new(hold))}
	if t == nil && trialErr == nil {
		in.remember(b, h)
	}
	return st, errors.Join(trialErr, buildErr, fingerprintErr, holdErr)
}

// A Source describes the inputs that a section was rendered from.
type Source struct {
	// Fingerprint is any text that changes when the inputs do. Empty matches nothing.
	Fingerprint string `json:"fingerprint,omitempty"`
	// Notes are warnings about the inputs. Each [Result] repeats them until the
	// section is rendered again.
	Notes Problems `json:"notes,omitempty"`
}

// Stale returns the sections that must be rendered for the next load: those not
// installed from inputs with these fingerprints. It reads no list, and does not
// ask the kernel. Call [Installer.Load] even if there are none, since that
// notices a changed template and a damaged firewall.
func (in *Installer) Stale(template firewall.Template, fingerprints map[firewall.Section]string) ([]firewall.Section, error) {
	st, err := in.readState()
	if err != nil {
		return nil, err
	}
	b := st.active
	if b == nil || b.Table != template.Table() || in.expired(st.trial) {
		return firewall.Sections(), nil
	}
	return slices.DeleteFunc(allSections(), func(s firewall.Section) bool {
		p := b.part(s)
		if p == nil {
			unused := !template.Includes(s) && !b.includes(s.String()+rulesSuffix)
			return unused && (s == firewall.NamedSets || b.Template.Digest == digestOf(template.File().Text))
		}
		return fingerprints[s] != "" && fingerprints[s] == p.Source.Fingerprint &&
			!b.journal.touches(p) && !slices.Contains(st.hold.Items, s.String())
	}), nil
}

// Template returns the installed template, with the files that it included in
// place. Render with it for a load that has [LoadOptions.ListsOnly].
func (in *Installer) Template() (firewall.Template, error) {
	st, err := in.readState()
	if err != nil {
		return firewall.Template{}, err
	} else if st.active == nil {
		return firewall.Template{}, ErrNotLoaded
	}
	return firewall.ReadTemplate(filepath.Join(st.active.dir, templateFile), bytes.NewReader(st.active.Template.data))
}

// A Status is what the state directory says. [Installer.Check] asks the kernel.
type Status struct {
	// Changed is when a load or a save last changed the firewall; zero if none has.
	Changed time.Time `json:"changed,omitzero"`
	// Sections are the installed ones.
	Sections map[firewall.Section]SectionStatus `json:"sections"`
	// Unsaved means that there are edits for [Installer.Save] to save.
	Unsaved bool `json:"unsaved"`
	// TrialUntil is when a trial runs out; zero without one.
	TrialUntil time.Time `json:"trial_until,omitzero"`
	// Held names what was rolled back and is not being loaded: see [Result.Held].
	Held []string `json:"held,omitempty"`
}

// A SectionStatus describes one installed section.
type SectionStatus struct {
	Source
	// Elements counts the addresses and ranges in its sets, as last saved.
	Elements int `json:"elements"`
}

// Status reads the state directory.
func (in *Installer) Status() (Status, error) {
	st, err := in.readState()
	if err != nil {
		return Status{}, err
	}
	status := Status{Sections: map[firewall.Section]SectionStatus{}, Held: st.hold.Items, TrialUntil: st.trial.until()}
	if b := st.active; b != nil {
		status.Changed, status.Unsaved = b.Time, b.journal.size > 0
	}
	for _, s := range allSections() {
		if p := st.active.part(s); p != nil {
			section := SectionStatus{Source: p.Source}
			for _, record := range p.Sets {
				section.Elements += record.Count
			}
			status.Sections[s] = section
		}
	}
	return status, nil
}
