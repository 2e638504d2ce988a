package ruledir

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/internal/autofile"
	"github.com/nftward/nftward/internal/atomicfile"
	"github.com/nftward/nftward/internal/entry"
)

// A ListFile is a file in whitelist.d or blacklist.d.
type ListFile struct {
	Name     string
	Prefix   netip.Prefix
	Auto     bool // written by a program, which may also change or remove it
	Modified time.Time
}

// ListFiles returns the files of the whitelist or blacklist that are named
// after an address, in order of name, without reading them.
func (d *Dir) ListFiles(s firewall.Section) ([]ListFile, error) {
	if err := checkHasEntries(s); err != nil {
		return nil, err
	}
	files, err := d.listPath(s, d.sectionDir(s))
	list := make([]ListFile, 0, len(files))
	for _, f := range files {
		if prefix, auto, err := parseListName(f.name); err == nil {
			list = append(list, ListFile{f.name, prefix, auto, time.Unix(0, f.mtime)})
		}
	}
	return list, err
}

// Ports returns the ports for which a file of the whitelist or blacklist is in
// effect, and false if it is missing or has no effect. It does not report bad lines.
func (d *Dir) Ports(s firewall.Section, name string) (firewall.Ports, bool) {
	if checkHasEntries(s) != nil || name != filepath.Base(name) {
		return firewall.Ports{}, false
	}
	r := &reader{dir: d, section: s, ports: d.newPortParser()}
	e, ok := r.readEntry(statFile(filepath.Join(d.sectionDir(s), name)), nil)
	return e.Ports, ok && len(r.faults) == 0
}

// Disabled reports whether a list is switched off by a file named "disabled".
func (d *Dir) Disabled(s firewall.Section) bool {
	return slices.ContainsFunc(disablers, func(name string) bool {
		info, err := os.Lstat(filepath.Join(d.sectionDir(s), name))
		return err == nil && !info.IsDir()
	})
}

// AutoName returns the name of a prefix's .auto file, such as 192.0.2.1.auto or
// 2001:db8::|112.auto.
func AutoName(p netip.Prefix) string {
	if p = p.Masked(); p.Addr().Is4In6() {
		p = netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-96)
	}
	return strings.Replace(entry.Format(p), "/", "|", 1) + autoSuffix
}

// PrefixOf returns what the name of a file in the whitelist or blacklist stands for, or the zero prefix.
func PrefixOf(name string) netip.Prefix {
	prefix, _, _ := parseListName(name)
	return prefix
}

// WriteAuto gives each entry an .auto file in the whitelist or blacklist, with
// the present time as its date. Each file appears whole, and new content is on
// disk on return. Of entries for one prefix the last wins. Hand-made files are
// left alone.
//
// It lists whatever it is given: checking a never-ban list is up to the caller.
func (d *Dir) WriteAuto(s firewall.Section, entries ...firewall.Entry) error {
	if err := checkHasEntries(s); err != nil {
		return err
	}
	files := map[string]firewall.Ports{}
	for _, e := range entries {
		if !e.Prefix.IsValid() {
			return errors.New("an entry has an invalid prefix")
		} else if e.Ports.IsNone() {
			return errors.New("an entry has no ports, which a file cannot say")
		}
		files[AutoName(e.Prefix)] = e.Ports
	}
	batch, err := autofile.Stage(d.sectionDir(s), files, d.opts.Now())
	defer batch.Discard()
	if err == nil {
		_, err = batch.Publish(slices.Sorted(maps.Keys(files)))
	}
	return err
}

// RemoveAuto removes the .auto files of exactly these prefixes, however their
// names are spelt, and returns them. Hand-made files are left alone.
func (d *Dir) RemoveAuto(s firewall.Section, prefixes ...netip.Prefix) ([]ListFile, error) {
	names := map[string]bool{}
	for _, p := range prefixes {
		names[AutoName(p)] = true
	}
	files, err := d.ListFiles(s)
	if err != nil {
		return nil, err
	}
	return d.RemoveListed(s, slices.DeleteFunc(files, func(f ListFile) bool { return !names[AutoName(f.Prefix)] }))
}

// RemoveListed removes those of the files from [Dir.ListFiles] that are .auto
// files and still have the listed date, and returns them. So a slow listing needs
// no lock against a program that renews files.
func (d *Dir) RemoveListed(s firewall.Section, files []ListFile) (removed []ListFile, err error) {
	if err := checkHasEntries(s); err != nil {
		return nil, err
	}
	for _, f := range files {
		path := filepath.Join(d.sectionDir(s), filepath.Base(f.Name))
		if !f.Auto || !f.Modified.Equal(time.Unix(0, statFile(path).mtime)) {
			continue
		}
		if removeErr := os.Remove(path); removeErr == nil {
			removed = append(removed, f)
		} else if err == nil && !errors.Is(removeErr, fs.ErrNotExist) {
			err = removeErr
		}
	}
	if len(removed) > 0 {
		err = errors.Join(err, atomicfile.SyncDir(d.sectionDir(s)))
	}
	return removed, err
}

func checkHasEntries(s firewall.Section) error {
	if s != firewall.Whitelist && s != firewall.Blacklist {
		return fmt.Errorf("section %v has no file for each address; use the whitelist or blacklist", s)
	}
	return nil
}
