package ruledir

import (
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"unique"

	"github.com/nftward/nftward/firewall"
)

// ErrReload means that a change needs more than other elements: read and load
// the section again, and start a new [Tracker].
var ErrReload = errors.New("the list's rules must be loaded again")

// A Tracker follows the whitelist or blacklist one file at a time, at a cost
// that hardly depends on the number of files. It is not safe for concurrent use.
type Tracker struct {
	dir      *Dir
	section  firewall.Section
	disabled bool
	index    *firewall.Index
	ports    portsByName
}

// Track starts to follow a list that r has read. The Tracker does not keep r
// in memory.
func (r *Result) Track(s firewall.Section) (*Tracker, error) {
	if err := checkHasEntries(s); err != nil {
		return nil, err
	}
	if !slices.Contains(r.Sections, s) {
		return nil, fmt.Errorf("section %v was not read", s)
	}
	index, err := r.Ruleset.Index(s)
	if err != nil {
		return nil, err
	}
	entries := r.Ruleset.List(s).Entries
	t := &Tracker{dir: r.dir, section: s, disabled: r.disabled[s], index: index}
	for _, e := range entries {
		t.ports.set(filepath.Base(e.Origin.File), e.Ports)
	}
	return t, nil
}

// Len returns the number of files in effect.
func (t *Tracker) Len() int { return len(t.ports.plain) + len(t.ports.other) }

// Ports is [Dir.Ports] for a file as the Tracker last saw it.
func (t *Tracker) Ports(name string) (firewall.Ports, bool) { return t.ports.get(name) }

// Update looks at one file that may have been created, changed or removed. It
// returns the edits that bring the kernel into line, to be applied in order and
// in one transaction. If that fails, the Tracker is out of step: start again.
//
// An error of type [Problems] comes with usable edits, as in [Dir.Read]. After
// any other, [ErrReload] included, the Tracker is as it was.
func (t *Tracker) Update(name string) ([]firewall.Edit, error) {
	if name == "" || name[0] == '.' || name != filepath.Base(name) {
		return nil, nil
	}
	f := statFile(filepath.Join(t.dir.sectionDir(t.section), name))
	exists := f.kind != directory && !vanished(f.path(), f.err)
	if isDisabler(name) && exists != t.disabled {
		return nil, ErrReload
	} else if t.disabled {
		return nil, nil
	}

	r := &reader{dir: t.dir, section: t.section, ports: t.dir.newPortParser()}
	var entry firewall.Entry
	if exists {
		entry, exists = r.readEntry(f, nil)
	}
	if err := r.failure(); err != nil {
		return nil, err
	}
	edits, err := t.replace(name, entry, exists)
	if err != nil {
		return nil, err
	}
	return edits, r.stamp.Problems.Err()
}

// Expect is [Tracker.Update] for an entry that is yet to be given to [Dir.WriteAuto].
// It reads no file, so the kernel need not wait for the disk.
func (t *Tracker) Expect(e firewall.Entry) ([]firewall.Edit, error) {
	name := AutoName(e.Prefix)
	prefix, _, err := parseListName(name)
	if err != nil || t.disabled {
		return nil, err
	}
	e.Prefix, e.Origin.File = prefix, filepath.Join(t.dir.sectionDir(t.section), name)
	return t.replace(name, e, true)
}

func (t *Tracker) replace(name string, entry firewall.Entry, exists bool) (edits []firewall.Edit, _ error) {
	old, existed := t.ports.get(name)
	if exists && existed && old == entry.Ports {
		return nil, nil
	}
	if exists {
		edit, ok := t.index.Add(entry)
		if !ok {
			return nil, ErrReload
		}
		edits = append(edits, edit)
		t.ports.set(name, entry.Ports)
	} else {
		t.ports.delete(name)
	}
	if existed {
		prefix, _, _ := parseListName(name) // it parsed when it was added
		edits = append(edits, t.index.Remove(firewall.Entry{Prefix: prefix, Ports: old}))
	}
	return slices.DeleteFunc(edits, func(e firewall.Edit) bool { return len(e.Add)+len(e.Delete) == 0 }), nil
}

// portsByName holds the ports of each file, whose name gives the prefix. Most
// names are like 192.0.2.1.auto, and are kept in four bytes.
type portsByName struct {
	plain map[[4]byte]unique.Handle[firewall.Ports]
	other map[string]unique.Handle[firewall.Ports]
}

// plainName is strict, so no two names have one key.
func plainName(name string) (key [4]byte, ok bool) {
	text, ok := strings.CutSuffix(name, autoSuffix)
	if addr, err := netip.ParseAddr(text); ok && err == nil && addr.Is4() {
		return addr.As4(), true
	}
	return key, false
}

func (m *portsByName) get(name string) (ports firewall.Ports, ok bool) {
	handle, ok := m.other[name]
	if key, plain := plainName(name); plain {
		handle, ok = m.plain[key]
	}
	if ok {
		ports = handle.Value()
	}
	return ports, ok
}

func (m *portsByName) set(name string, ports firewall.Ports) {
	if m.plain == nil {
		m.plain, m.other = map[[4]byte]unique.Handle[firewall.Ports]{}, map[string]unique.Handle[firewall.Ports]{}
	}
	if key, plain := plainName(name); plain {
		m.plain[key] = unique.Make(ports)
	} else {
		m.other[strings.Clone(name)] = unique.Make(ports)
	}
}

func (m *portsByName) delete(name string) {
	if key, plain := plainName(name); plain {
		delete(m.plain, key)
	}
	delete(m.other, name)
}
