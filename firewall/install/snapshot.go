//go:build linux

package install

import (
	"cmp"
	"os"
	"path/filepath"

	"github.com/nftward/nftward/firewall"
)

// A snapshot is the small part of the last confirmed firewall, in memory. If the
// state directory is deleted, it keeps rules that were never loaded, or were rolled
// back, from being loaded unasked.
type snapshot struct {
	build *build
	hold  *hold
}

// remember takes a snapshot of b, unless b lacks a part of one.
func (in *Installer) remember(b *build, h *hold) {
	if b == nil {
		return
	}
	last := cmp.Or(in.lastSeen.Load(), new(snapshot)).build
	inMemory := func(f *file) *file {
		return &file{Name: f.Name, Size: f.Size, Digest: f.Digest, Spans: f.Spans, data: f.data}
	}
	kept := &build{versioned: thisVersion, Time: b.Time, Template: inMemory(b.Template), Table: b.Table, Tables: b.Tables, Parts: map[string]*part{}}
	for _, s := range []firewall.Section{firewall.Incoming, firewall.Outgoing, firewall.Whitelist, firewall.NamedSets} {
		switch p := b.part(s); {
		case p == nil && b.includes(s.String()+rulesSuffix):
			return
		case p == nil:
		case p.content() == last.part(s).content():
			kept.Parts[s.String()] = last.part(s)
		case p.Elements == nil:
			kept.Parts[s.String()] = &part{Source: p.Source, Rules: inMemory(p.Rules)}
		default:
			elements := *p.Elements
			if elements.data == nil && !elements.readable() {
				return
			}
			kept.Parts[s.String()] = &part{Source: p.Source, Rules: inMemory(p.Rules), Elements: inMemory(&elements), Sets: p.Sets}
		}
	}
	in.lastSeen.Store(&snapshot{kept, h})
}

func (in *Installer) hasManifest() bool {
	dir, _, _ := in.activeDir() // reading the state reports the error
	_, err := os.Stat(filepath.Join(dir, manifestFile))
	return err == nil
}

// restoreSnapshot installs the snapshot if nothing else is installed.
func (in *Installer) restoreSnapshot() error {
	s := in.lastSeen.Load()
	if s == nil || in.hasManifest() {
		return nil
	}
	if s.hold != nil {
		if err := in.writeHold(*s.hold); err != nil {
			return err
		}
	}
	if err := s.build.store(in.path(buildDir)); err != nil {
		return err
	}
	return replaceDir(in.path(buildDir), in.path(installDir))
}
