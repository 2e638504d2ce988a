//go:build linux

package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nftward/nftward/examples/internal/adminapi"
	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/examples/internal/ini"
	"github.com/nftward/nftward/examples/internal/share"
	"github.com/nftward/nftward/firewall/nftfw"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/internal/textfile"
)

// A config is the presets, config.ini and -o, each over the one before.
type config struct {
	nftfw.Config
	geoip []string
	log   logConfig

	metrics, fleet, notify string

	dateFormat    string
	splitPatterns bool
	dnsbls        []dnsbl

	settings []setting
	notes    diag.Problems
}

// A setting is a key and its value in effect, as -i lists them.
type setting struct {
	Section string `json:"section"`
	Key     string `json:"key"`
	Value   string `json:"value"`
	Altered bool   `json:"altered"`
}

// A configSource says where the settings come from.
type configSource struct {
	file     string   // from -c; empty searches the roots
	options  []string // from -o
	roots    []string // where etc/nftfw may be
	stateDir string   // the preset of sysvar under the first root, if not empty
}

func systemRoots() []string { return []string{"", "/usr/local"} }

// root returns the first root that has a configuration directory.
func (s configSource) root() string {
	for _, root := range s.roots {
		if _, err := os.Stat(root + "/etc/nftfw"); err == nil {
			return root
		}
	}
	return s.roots[0]
}

// read returns what it could make of a file with mistakes, beside the error.
func (s configSource) read() (*config, error) {
	c, root := &config{Config: nftfw.DefaultConfig("", "")}, s.root()
	keys := c.keys()
	presets := new(ini.File)
	for _, k := range keys {
		presets.Set(ini.Entry{Section: k.section, Key: k.name, Value: k.preset})
	}
	presets.Set(ini.Entry{Section: "Locations", Key: "root", Value: root})
	if s.stateDir != "" && root == s.roots[0] {
		presets.Set(ini.Entry{Section: "Locations", Key: "sysvar", Value: s.stateDir})
	}

	written, syntaxErr := s.open(root)
	if written == nil {
		return nil, syntaxErr
	}
	merged := &ini.File{Entries: slices.Clone(presets.Entries)}
	for _, e := range written.Entries {
		c.merge(merged, e, keys, written)
	}
	if err := applyOptions(merged, s.options, keys); err != nil {
		return nil, err
	}
	if err := cmp.Or(syntaxErr, c.decode(merged, presets, keys)); err != nil {
		return c, err
	}
	if c.Template == filepath.Join(c.Dir, "nftfw_init.nft") {
		c.Template = "" // the built-in one stands in if it is missing
	}
	return c, nil
}

func (s configSource) open(root string) (*ini.File, error) {
	path := s.file
	if path == "" {
		path = root + "/etc/nftfw"
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		path = filepath.Join(path, "config.ini")
	}
	f, err := regular.Open(path)
	if s.file == "" && errors.Is(err, fs.ErrNotExist) {
		return new(ini.File), nil
	} else if err != nil {
		return nil, err
	}
	defer f.Close()
	return ini.Read(path, f)
}

func findKey(keys []key, name string) (key, bool) {
	i := slices.IndexFunc(keys, func(k key) bool { return strings.EqualFold(k.name, name) })
	if i < 0 {
		return key{}, false
	}
	return keys[i], true
}

func isRetired(name string) bool { return slices.Contains(retired, strings.ToLower(name)) }

func keyNames(keys []key) []string {
	var names []string
	for _, k := range keys {
		names = append(names, k.name)
	}
	return names
}

// merge puts one of the user's entries over the presets, and notes one that
// will have no effect.
func (c *config) merge(merged *ini.File, e ini.Entry, keys []key, written *ini.File) {
	merged.Set(e)
	referredTo := slices.ContainsFunc(written.Entries, func(other ini.Entry) bool {
		return strings.Contains(strings.ToLower(other.Value), strings.ToLower(e.Key)+"}")
	})
	switch k, known := findKey(keys, e.Key); {
	case known && strings.EqualFold(k.section, e.Section):
	case known:
		c.notes = append(c.notes, e.Problem(fmt.Sprintf("%s has no effect in [%s]", e.Key, e.Section), "move it to ["+k.section+"]"))
	case strings.EqualFold(e.Key, "nftfw_base"):
		if e.Text() != "" && e.Text() != "${sysetc}" {
			c.notes = append(c.notes, e.Problem("nftfw_base has no effect", "link its directories into sysetc"))
		}
	case !isRetired(e.Key) && !referredTo && !strings.EqualFold(e.Section, dnsblSection):
		c.notes = append(c.notes, e.Unknown(keyNames(keys)))
	}
}

// applyOptions takes each "key=value,key=value". A piece that is not a key
// belongs to the value before it.
func applyOptions(merged *ini.File, options []string, keys []key) error {
	for _, option := range options {
		var last ini.Entry
		for piece := range strings.SplitSeq(option, ",") {
			name, value, hasValue := strings.Cut(piece, "=")
			name = textfile.Trim(name)
			switch k, known := findKey(keys, name); {
			case known:
				last = ini.Entry{File: "-o", Section: k.section, Key: k.name, Value: textfile.Trim(value)}
			case isRetired(name):
				continue
			case !hasValue && last.Value != "":
				last.Value += "," + piece
			default:
				if near := diag.Closest(name, keyNames(keys)); near != "" {
					return cli.Usagef("-o: unknown key %s; did you mean %s?", diag.Quote(name), near)
				}
				return cli.Usagef("-o: unknown key %s; -i lists the keys", diag.Quote(name))
			}
			merged.Set(last)
		}
	}
	return nil
}

func (c *config) decode(merged, presets *ini.File, keys []key) error {
	var errs []error
	for _, k := range keys {
		raw, _ := merged.Lookup(k.section, k.name)
		e, err := merged.Expand(raw)
		if k.name == "notify" { // no mistake in it may keep the firewall from loading
			e, err = raw, nil
		}
		if err == nil && k.set != nil {
			err = k.set(e)
		}
		if err == nil && k.section == "Locations" && e.Text() != "" && !strings.Contains(e.Value, ",") {
			// Later keys refer to this path, perhaps from another directory.
			e.Value, err = absolute(e, e.Text())
			merged.Set(ini.Entry{Section: e.Section, Key: e.Key, Value: strings.ReplaceAll(e.Value, "$", "$$")})
		}
		errs = append(errs, err)
		if k.name == "fleet" && e.Text() != "" {
			e.Value = share.Redact(e.Text())
		} else if k.name == "notify" {
			e.Value = adminapi.RedactNotify(e.Text())
		}
		preset, _ := presets.Lookup(k.section, k.name)
		c.settings = append(c.settings, setting{k.section, k.name, e.Text(), raw.Text() != preset.Value})
	}
	for _, e := range merged.Entries {
		if _, misplaced := findKey(keys, e.Key); misplaced || !strings.EqualFold(e.Section, dnsblSection) {
			continue
		}
		list, err := parseDNSBL(e)
		errs = append(errs, err)
		c.dnsbls = append(c.dnsbls, list)
		c.settings = append(c.settings, setting{dnsblSection, e.Key, e.Text(), true})
	}
	return errors.Join(errs...)
}
