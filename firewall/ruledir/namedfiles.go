package ruledir

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/firewall"
)

// readNamed adds the addresses of the lists and countries to c. After an error the rule cannot be used.
func (r *reader) readNamed(ctx context.Context, path string, c *ruleContent) error {
	o := &c.options
	if err := r.dependOn(ctx, slices.Concat(o.lists, o.databases)); err != nil {
		return err
	}
	for _, list := range o.lists {
		if r.dir.holdsBlockList(list.path) {
			c.mistyped.Add(list.line, list.path+" is among the block lists or downloads", downloadRemedy)
		}
		set, err := readNetsFile(list.path, nil)
		if problems, ok := errors.AsType[Problems](err); ok {
			c.problems = append(c.problems, problems...)
		} else if err != nil {
			p := unreadable(list.path, err)
			return Problem{File: path, Line: list.line, Cause: list.path + " " + p.Cause, Remedy: p.Remedy}
		}
		c.add(set, list.line)
	}
	if len(o.databases)+len(o.countries) == 0 {
		return nil
	}
	return c.addCountries(ctx, path)
}

func (c *ruleContent) addCountries(ctx context.Context, path string) error {
	o := &c.options
	failed := func(cause, remedy string) error {
		return Problem{File: path, Line: max(o.lines["countries"], o.lines["database"]), Cause: cause, Remedy: remedy}
	}
	if len(o.databases) == 0 || len(o.countries) == 0 {
		return failed("countries and database need each other", "add the one that is missing")
	}
	var paths []string
	for _, f := range o.databases {
		paths = append(paths, f.path)
	}
	db, err := asn.Load(paths...)
	var sets map[asn.Country]*blacknets.Set
	if err == nil {
		sets, err = db.CountryPrefixes(ctx, o.countries...)
	}
	if err != nil {
		return failed("the database cannot be used: "+err.Error(), "correct the path, or fetch the database again")
	}
	for _, country := range o.countries {
		if sets[country].NumAddrs() == 0 {
			return failed("the database has no addresses for "+string(country), "correct the code, or remove it")
		}
		c.add(sets[country], o.lines["countries"])
	}
	return nil
}

func (c *ruleContent) add(set *blacknets.Set, line int) {
	for p := range set.Prefixes() {
		c.addresses = append(c.addresses, addressLine{p, line})
	}
}

// holdsBlockList reports whether a file, or what it links to, is where block lists or downloads are kept.
func (d *Dir) holdsBlockList(path string) bool {
	target, err := filepath.EvalSymlinks(path)
	if err != nil {
		return false // reading it reports that
	}
	return slices.ContainsFunc(append(d.Paths(firewall.Blacknets), d.opts.DownloadDirs...), func(dir string) bool {
		return sameFile(dir, filepath.Dir(path)) || sameFile(dir, filepath.Dir(target))
	})
}

func sameFile(a, b string) bool {
	first, firstErr := os.Stat(a)
	second, secondErr := os.Stat(b)
	return firstErr == nil && secondErr == nil && os.SameFile(first, second)
}
