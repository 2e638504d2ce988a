//go:build linux

package install

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/nftward/nftward/firewall"
)

const (
	manifestFile = "manifest.json"
	templateFile = "nftfw_init.nft"
)

// A build is one whole firewall: a directory of nft files, and their manifest.
// Files never change once stored, so builds share them by hard links.
type build struct {
	versioned
	Time     time.Time        `json:"time"`
	Template *file            `json:"template"` // expanded
	Table    string           `json:"table"`    // the name of those with the sections' chains
	Tables   []tableID        `json:"tables"`   // all that it declares
	Parts    map[string]*part `json:"sections"`

	dir     string
	journal journal
}

// allSections returns those that a build can have.
func allSections() []firewall.Section { return append(firewall.Sections(), firewall.NamedSets) }

func hasSets(s firewall.Section) bool { return s.IsList() || s == firewall.NamedSets }

// readBuild returns nil if dir holds no build. It leaves out damaged parts.
func readBuild(dir string) (*build, error) {
	b, err := readRecord[build](filepath.Join(dir, manifestFile))
	if b == nil || b.Template == nil {
		return nil, err
	}
	if b.dir, b.Template.dir = dir, dir; !b.Template.readable() {
		return nil, nil
	}
	stored := b.Parts
	b.Parts = map[string]*part{}
	for _, s := range allSections() {
		if p := stored[s.String()]; p.present(s, dir) {
			b.Parts[s.String()] = p
		}
	}
	b.journal, err = readJournal(dir)
	return b, err
}

// part returns nil for a missing section, or a missing build.
func (b *build) part(s firewall.Section) *part {
	if b == nil {
		return nil
	}
	return b.Parts[s.String()]
}

func (b *build) tables() []tableID {
	if b == nil {
		return nil
	}
	return b.Tables
}

// sections returns those that the template includes.
func (b *build) sections() []firewall.Section {
	return slices.DeleteFunc(allSections(), func(s firewall.Section) bool { return !b.includes(s.String() + rulesSuffix) })
}

func (b *build) includes(name string) bool {
	for line := range bytes.Lines(b.Template.data) {
		if string(line) == includeLine(name) {
			return true
		}
	}
	return false
}

// complete returns an error unless b has every section that its template includes.
func (b *build) complete() error {
	if b == nil {
		return ErrNotLoaded
	}
	for _, s := range b.sections() {
		if b.part(s) == nil {
			return fmt.Errorf("%w with the section %v: load all sections", ErrNotLoaded, s)
		}
	}
	return nil
}

// id identifies the stored content, whatever its sources and journal.
func (b *build) id() digest {
	all := b.Template.Digest
	for _, s := range allSections() {
		// Without named sets, the id is what earlier releases stored.
		if s != firewall.NamedSets || b.part(s) != nil {
			all += "," + b.part(s).content()
		}
	}
	return digestOf([]byte(all))
}

// clone returns a copy whose parts can be exchanged.
func (b *build) clone() *build {
	c := *b
	c.Parts = maps.Clone(b.Parts)
	return &c
}

// folded returns b with the journal's edits among its elements.
func (b *build) folded() (*build, error) {
	if b == nil || b.journal.size == 0 {
		return b, nil
	}
	c := b.clone()
	c.journal = journal{}
	for name, p := range b.Parts {
		if !b.journal.touches(p) {
			continue
		}
		sets, err := p.sets()
		if err != nil {
			return nil, err
		}
		edited := &part{Source: Source{Notes: p.Source.Notes}, Rules: p.Rules}
		edited.fill(p.Elements.Name, b.journal.applyTo(sets))
		c.Parts[name] = edited
	}
	return c, nil
}

// store makes dir hold b, and nothing else.
func (b *build) store(dir string) error {
	if err := errors.Join(os.RemoveAll(dir), os.MkdirAll(dir, 0o755)); err != nil {
		return err
	}
	files := []*file{b.Template}
	for _, s := range b.sections() {
		p := b.part(s)
		if p == nil { // a snapshot lacks the long lists
			continue
		}
		if files = append(files, p.files()...); hasSets(s) {
			// Only for people who run nft on the directory, so not worth a sync.
			if err := os.WriteFile(filepath.Join(dir, s.String()+declarationsSuffix), p.declarations(), 0o644); err != nil {
				return err
			}
		}
	}
	for _, f := range files {
		if err := f.store(dir, filepath.Base(dir) != testDir); err != nil {
			return err
		}
	}
	return b.writeManifest(dir)
}

func (b *build) writeManifest(dir string) error {
	stored := *b
	if stored.versioned = thisVersion; b.part(firewall.NamedSets) != nil {
		stored.Version = namedSetsVersion
	}
	return writeRecord(filepath.Join(dir, manifestFile), &stored)
}

// movedTo records where the stored files now are.
func (b *build) movedTo(dir string) {
	b.dir, b.Template.dir = dir, dir
	for _, p := range b.Parts {
		for _, f := range p.files() {
			f.dir = dir
		}
	}
}
