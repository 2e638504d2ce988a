//go:build linux

package install

import (
	"bytes"
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/regular"
)

// samplesPerSet is how many elements are looked up to tell that a set is filled.
const samplesPerSet = 4

// A file is one of a build's nft files. It is in memory, on disk, or both.
type file struct {
	Name   string `json:"name"`
	Size   int64  `json:"size"`
	Digest digest `json:"digest"`
	Spans  []span `json:"origins,omitempty"`

	dir  string // empty until it is stored
	data []byte
}

func newFile(name string, data []byte, spans []span) *file {
	return &file{Name: name, Size: int64(len(data)), Digest: digestOf(data), Spans: spans, data: data}
}

func (f *file) path() string { return filepath.Join(f.dir, f.Name) }

func (f *file) read() error {
	if f.data != nil || f.dir == "" {
		return nil
	}
	data, err := regular.ReadFile(f.path(), regular.MaxRuleset)
	if err != nil {
		return err
	}
	if digestOf(data) != f.Digest {
		// Without the file its section counts as stale, and is rendered again.
		_ = os.Remove(f.path())
		return fmt.Errorf("%s is damaged: load the firewall again", f.path())
	}
	f.data = data
	return nil
}

// text returns the content of a file that has been read.
func (f *file) text() *text {
	if f.Spans == nil {
		return fileText(f.Name, f.data)
	}
	return &text{f.data, bytes.Count(f.data, []byte{'\n'}), f.Spans}
}

// store puts the file in dir, as a link if that is allowed and it is on disk already.
func (f *file) store(dir string, link bool) error {
	path := filepath.Join(dir, f.Name)
	if link && f.dir != "" && os.Link(f.path(), path) == nil {
		return nil
	}
	if err := f.read(); err != nil {
		return err
	}
	return writeSynced(path, 0o644, f.data)
}

// A part is one section of a build.
type part struct {
	Source   Source      `json:"source"`
	Rules    *file       `json:"rules"`
	Elements *file       `json:"elements,omitempty"` // of a list
	Sets     []setRecord `json:"sets,omitempty"`

	parsed []firewall.Set
}

// A setRecord is what is known of a set without reading its elements.
type setRecord struct {
	IPv6     bool         `json:"ipv6,omitempty"`
	Table    string       `json:"table"`
	Name     string       `json:"name"`
	Interval bool         `json:"interval,omitempty"`
	Count    int          `json:"count"`
	Samples  []netip.Addr `json:"samples,omitempty"` // each the start of an element
}

func (r setRecord) id() firewall.SetID {
	id := firewall.SetID{Family: firewall.IPv4, Table: r.Table, Name: r.Name, Interval: r.Interval}
	if r.IPv6 {
		id.Family = firewall.IPv6
	}
	return id
}

func newPart(rendered firewall.Part, source Source, templateDir string) (*part, error) {
	rules, err := expand(rendered.Rules, templateDir)
	if err != nil {
		return nil, err
	}
	source.Notes = slices.Concat(source.Notes, rendered.Notes)
	p := &part{Source: source, Rules: newFile(rendered.Section.String()+rulesSuffix, rules.data, rules.spans)}
	if !hasSets(rendered.Section) {
		return p, nil
	}
	for _, set := range rendered.Sets {
		if err := checkSet(set); err != nil {
			return nil, err
		}
	}
	p.fill(rendered.Section.String()+elementsSuffix, rendered.Sets)
	return p, nil
}

func (p *part) fill(name string, sets []firewall.Set) {
	p.Elements, p.parsed, p.Sets = newFile(name, renderElements(sets), nil), sets, nil
	for _, set := range sets {
		n := len(set.Elements)
		record := setRecord{IPv6: set.Family == firewall.IPv6, Table: set.Table, Name: set.Name, Interval: set.Interval, Count: n}
		for i := range samplesPerSet {
			if n > 0 {
				record.Samples = union(record.Samples, set.Elements[i*(n-1)/(samplesPerSet-1)].From())
			}
		}
		p.Sets = append(p.Sets, record)
	}
}

// sets returns the elements, which it reads only when they are first needed.
func (p *part) sets() (_ []firewall.Set, err error) {
	if p == nil || len(p.Sets) == 0 {
		return nil, nil
	} else if p.parsed != nil {
		return p.parsed, nil
	} else if err := p.Elements.read(); err != nil {
		return nil, err
	}
	if p.parsed, err = parseElements(p.Elements.data, p.Sets); err != nil {
		return nil, fmt.Errorf("read %s: %w", p.Elements.path(), err)
	}
	return p.parsed, nil
}

func (p *part) declarations() (data []byte) {
	for _, record := range p.Sets {
		data = appendSet(data, firewall.Set{SetID: record.id()})
	}
	return data
}

func (p *part) files() []*file {
	if p.Elements == nil {
		return []*file{p.Rules}
	}
	return []*file{p.Rules, p.Elements}
}

// content identifies what the part puts into the kernel. A missing part's is empty.
func (p *part) content() digest {
	if p == nil {
		return ""
	}
	return p.Rules.Digest + cmp.Or(p.Elements, new(file)).Digest
}

// sameShape reports whether two parts differ at most in elements.
func (p *part) sameShape(q *part) bool {
	return p.Rules.Digest == q.Rules.Digest &&
		slices.EqualFunc(p.Sets, q.Sets, func(a, b setRecord) bool { return a.id() == b.id() })
}

// present reports whether the files are in dir, and reads the small one.
func (p *part) present(s firewall.Section, dir string) bool {
	if p == nil || p.Rules == nil || hasSets(s) != (p.Elements != nil) {
		return false
	}
	for _, f := range p.files() {
		f.dir = dir
		if info, err := os.Stat(f.path()); err != nil || info.Size() != f.Size {
			return false
		}
	}
	return p.Rules.readable()
}

// readable is read for a caller that may not hold the lock, and so must not remove anything.
func (f *file) readable() bool {
	data, err := regular.ReadFile(f.path(), regular.MaxRuleset)
	f.data = data
	return err == nil && digestOf(data) == f.Digest
}
