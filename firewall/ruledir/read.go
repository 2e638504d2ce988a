package ruledir

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/regular"
)

// A Result is what was read from a [Dir].
type Result struct {
	// Ruleset has the template, and the sections that were read.
	Ruleset firewall.Ruleset
	// Sections are those that were read.
	Sections []firewall.Section
	// Stamps has an opaque text for each section that was asked for. Keep it
	// with the loaded firewall, for [Dir.ReadChanged] and [Dir.Changed].
	Stamps map[firewall.Section]string
	// Nets has the addresses of each .nets file, by its path.
	Nets map[string]*blacknets.Set
	// Notes are warnings, such as files that were ignored.
	Notes Problems

	dir       *Dir
	addresses map[string][]addressLine // of each rule file, by its path
	disabled  map[firewall.Section]bool
}

// Render renders the sections that were read, which may be none.
func (r *Result) Render() (*firewall.Rendered, error) {
	if len(r.Sections) == 0 {
		return &firewall.Rendered{Template: r.Ruleset.Template}, nil
	}
	return r.Ruleset.Render(r.Sections...)
}

// Read reads the template and the given sections, or all five if none is given.
//
// An error of type [Problems] lists bad lines in things that block, and comes
// with a Result that has the rest and should be loaded. With any other error
// the Result is nil; errors.As then finds a [Problem] if a file is at fault.
func (d *Dir) Read(ctx context.Context, sections ...firewall.Section) (*Result, error) {
	return d.ReadChanged(ctx, nil, sections...)
}

// ReadChanged is [Dir.Read], but skips a section if its files, the scripts, the
// options and this program are as they were at its stamp. That costs one stat
// for each file. The section's problems and notes are still reported.
//
// A section that has host names is never skipped. Whatever else a script
// depends on goes unnoticed.
func (d *Dir) ReadChanged(ctx context.Context, stamps map[firewall.Section]string, sections ...firewall.Section) (*Result, error) {
	return d.read(ctx, stamps, netip.Addr{}, sections)
}

// ReadFor is [Dir.Read], but of whitelist.d and blacklist.d it reads only the
// files that name addr. Use the Result to explain that address: never load it.
func (d *Dir) ReadFor(ctx context.Context, addr netip.Addr, sections ...firewall.Section) (*Result, error) {
	return d.read(ctx, nil, addr.Unmap().WithZone(""), sections)
}

func (d *Dir) read(ctx context.Context, stamps map[firewall.Section]string, only netip.Addr, sections []firewall.Section) (*Result, error) {
	if len(sections) == 0 {
		sections = firewall.Sections()
	}
	res := &Result{
		Stamps: map[firewall.Section]string{}, dir: d,
		addresses: map[string][]addressLine{}, disabled: map[firewall.Section]bool{},
	}
	var err error
	if res.Ruleset.Template, res.Notes, err = d.readTemplate(); err != nil {
		return nil, err
	}
	base, err := d.survey(res.Ruleset.Template)
	if err != nil {
		return nil, err
	}
	var problems Problems
	var failures []error
	for _, s := range slices.Compact(slices.Sorted(slices.Values(sections))) {
		r := &reader{dir: d, section: s, base: base, result: res, ports: d.newPortParser(), only: only}
		if err := r.readIfChanged(ctx, parseStamp(stamps[s])); err != nil {
			failures = append(failures, err)
			continue
		}
		res.Stamps[s] = r.stamp.String()
		res.Notes = append(res.Notes, r.stamp.Notes...)
		problems = append(problems, r.stamp.Problems...)
	}
	if err := cmp.Or(ctx.Err(), errors.Join(failures...)); err != nil {
		return nil, err
	}
	return res, problems.Err()
}

func (d *Dir) readTemplate() (t firewall.Template, notes Problems, err error) {
	if _, err := os.Stat(d.path); err != nil {
		return t, nil, unreadable(d.path, err)
	}
	if d.opts.Installed != nil {
		return *d.opts.Installed, nil, nil
	}
	path := cmp.Or(d.opts.Template, filepath.Join(d.path, templateName))
	if _, err := os.Lstat(path); d.opts.Template == "" && errors.Is(err, fs.ErrNotExist) {
		return t, Problems{{File: path, Cause: "there is no template, so the built-in one for a host is used"}}, nil
	}
	f, err := regular.Open(path)
	if err != nil {
		return t, nil, unreadable(path, err)
	}
	defer f.Close()
	t, err = firewall.ReadTemplate(path, f)
	return t, nil, err
}

// A reader reads one section into a Result.
type reader struct {
	dir     *Dir
	section firewall.Section
	base    *survey
	result  *Result
	ports   *portParser
	only    netip.Addr // if valid, list files for other addresses are skipped
	stamp   stamp
	named   []file   // those in stamp.Named, as they were before they were read
	faults  Problems // those that make the section unusable
}

func (r *reader) readIfChanged(ctx context.Context, old stamp) error {
	files, sum, err := r.base.section(r.section)
	if err != nil {
		return err
	}
	if old.matches(sum) && !old.HasHostNames {
		r.stamp = old
		return nil
	}
	r.stamp.Sum = sum
	if err := settle(ctx, slices.Concat(files, r.base.shared)); err != nil {
		return err
	}
	if err := r.read(ctx, files); err != nil {
		return err
	}
	if err := r.failure(); err != nil {
		return err
	}
	r.stamp.Problems, r.stamp.Notes = bounded(r.stamp.Problems), bounded(r.stamp.Notes)
	r.result.Sections = append(r.result.Sections, r.section)
	return nil
}

func (r *reader) read(ctx context.Context, files []file) error {
	if err := r.checkSettings(); err != nil {
		return err
	}
	rs := &r.result.Ruleset
	if len(files) > 0 && !rs.Template.Includes(r.section) {
		r.note(Problem{
			File: r.dir.sectionDir(r.section), Cause: "the template does not include this directory's rules",
			Remedy: fmt.Sprintf("add the chain %v and its include lines to the template", r.section),
		})
	}
	switch r.section {
	case firewall.Incoming:
		rs.Incoming = r.readRuleFiles(ctx, files)
	case firewall.Outgoing:
		rs.Outgoing = r.readRuleFiles(ctx, files)
	default:
		return r.readList(ctx, files, rs.List(r.section))
	}
	return nil
}

// checkSettings has the renderer vet the log prefix, which scripts would pass to
// nft unchecked.
func (r *reader) checkSettings() error {
	probe := firewall.Ruleset{Incoming: []firewall.Rule{{
		Action: firewall.Accept, Log: r.dir.settings(r.section).Log,
		Origin: firewall.Origin{File: r.section.String() + " settings"},
	}}}
	_, err := probe.Render(firewall.Incoming)
	return err
}

func (r *reader) note(notes ...Problem) { r.stamp.Notes = append(r.stamp.Notes, notes...) }

// report records mistakes. Those in something that allows stop the load.
func (r *reader) report(allows bool, problems ...Problem) {
	if allows {
		r.faults = append(r.faults, problems...)
	} else {
		r.stamp.Problems = append(r.stamp.Problems, problems...)
	}
}

// failure joins the faults one by one, since an error of type Problems would
// mean that the rest is usable.
func (r *reader) failure() error { return errors.Join(bounded(r.faults).Unwrap()...) }

// bounded cuts the list short for a directory full of the wrong files.
func bounded(problems Problems) Problems {
	const limit = 1000
	if len(problems) <= limit {
		return problems
	}
	rest := Problem{File: filepath.Dir(problems[limit].File), Cause: fmt.Sprintf("%d more like these", len(problems)-limit)}
	return append(problems[:limit:limit], rest)
}

// unreadable turns an error from reading a file into a Problem.
func unreadable(path string, err error) Problem {
	if p, ok := errors.AsType[Problem](err); ok {
		return p
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return Problem{File: path, Cause: "cannot be read: " + err.Error(), Remedy: "check the path, its permissions and any link"}
}
