package ruledir

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/firewall"
)

// A stamp records what a section was read from, and what was said about it.
type stamp struct {
	Version      int    `json:"version"`
	Sum          string `json:"sum"`
	HasHostNames bool   `json:"host_names,omitempty"`
	// Named are the lists and databases that rule files name, and NamedSum is their state.
	Named    []string `json:"named,omitempty"`
	NamedSum string   `json:"named_sum,omitempty"`
	Problems Problems `json:"problems,omitempty"`
	Notes    Problems `json:"notes,omitempty"`
}

const stampVersion = 1

func (s stamp) String() string {
	s.Version = stampVersion
	text, _ := json.Marshal(s) // strings and numbers cannot fail
	return string(text)
}

// parseStamp returns a stamp that matches nothing for text that is not ours.
func parseStamp(text string) stamp {
	var s stamp
	if json.Unmarshal([]byte(text), &s) != nil || s.Version != stampVersion {
		return stamp{}
	}
	return s
}

// matches reports whether a section with this sum, and the files that it names, are as they were.
func (s stamp) matches(sum string) bool {
	return s.Sum == sum && (len(s.Named) == 0 || s.NamedSum == sumOfNamed(s.Named))
}

func sumOfNamed(paths []string) string {
	var files []file
	for _, path := range paths {
		files = append(files, statFile(path))
	}
	return sumOf(sha256.New(), files)
}

// dependOn notes files that are about to be read, outside the section's directories.
func (r *reader) dependOn(ctx context.Context, named []namedFile) error {
	var files []file
	for _, f := range named {
		files = append(files, statFile(f.path))
		r.stamp.Named = append(r.stamp.Named, f.path)
	}
	if r.named = append(r.named, files...); len(files) > 0 {
		r.stamp.NamedSum = sumOf(sha256.New(), r.named)
	}
	return settle(ctx, files)
}

// Changed reports whether a section's files, those that they name, the scripts, the options or this
// program differ from what they were at a stamp from [Result]. It reads no file
// of the section.
func (d *Dir) Changed(s firewall.Section, stamp string) (bool, error) {
	template, _, err := d.readTemplate()
	if err != nil {
		return true, err
	}
	base, err := d.survey(template)
	if err != nil {
		return true, err
	}
	_, sum, err := base.section(s)
	return err != nil || !parseStamp(stamp).matches(sum), err
}

// A survey is the state of what all sections depend on.
type survey struct {
	dir      *Dir
	template firewall.Template
	table    string
	scripts  []file // in order of precedence
	shared   []file // the scripts, and system files
	host     Host   // once the blacknets have been listed
}

func (d *Dir) survey(template firewall.Template) (*survey, error) {
	v := &survey{dir: d, template: template, table: template.Table()}
	for _, dir := range d.scriptDirs() {
		files, err := listDir(dir)
		if err != nil {
			return nil, err
		}
		v.scripts = append(v.scripts, files...)
	}
	v.shared = slices.Concat(v.scripts, []file{statFile(d.servicesFile()), statFile(d.passivePortsFile())})
	if program, err := os.Executable(); err == nil {
		// Another build may have other rules. Its name does not matter.
		v.shared = append(v.shared, file{status: statFile(program).status})
	}
	return v, nil
}

// section lists a section's files, and sums up all that its rules depend on.
func (v *survey) section(s firewall.Section) (files []file, sum string, err error) {
	if !slices.Contains(firewall.Sections(), s) {
		return nil, "", errors.New("no such section: " + s.String())
	}
	if files, err = v.dir.listSection(s); err != nil {
		return nil, "", err
	}
	opts := &v.dir.opts
	h := sha256.New()
	fmt.Fprintf(h, "%q %q %t %#v %q", v.dir.Paths(s), v.table, v.template.Includes(s), v.dir.settings(s), slices.Sorted(maps.Keys(opts.Funcs)))
	if s == firewall.Blacklist {
		fmt.Fprint(h, opts.Reserve)
	}
	if s == firewall.Blacknets && opts.Host != nil && len(files) > 0 {
		v.host = opts.Host()
		fmt.Fprint(h, v.host.NeverBlock, v.host.Networks)
	}
	return files, sumOf(h, v.shared, files), nil
}

// sumOf adds what stat says of files to a hash, and returns it.
func sumOf(h hash.Hash, groups ...[]file) string {
	var record []byte
	for _, group := range groups {
		for _, f := range group {
			record = append(append(append(record[:0], f.dir...), f.name...), 0)
			for _, n := range [...]uint64{f.size, f.inode, uint64(f.mtime), uint64(f.ctime)} {
				record = binary.LittleEndian.AppendUint64(record, n)
			}
			h.Write(record)
		}
	}
	return hex.EncodeToString(h.Sum(nil)[:16])
}

// listSection returns the files of all the section's directories, by name.
func (d *Dir) listSection(s firewall.Section) (all []file, err error) {
	var seen []os.FileInfo
	for _, path := range d.Paths(s) {
		info, err := os.Stat(path)
		if s == firewall.Incoming && err != nil {
			// An empty chain would shut everyone out.
			return nil, unreadable(path, err)
		}
		if slices.ContainsFunc(seen, func(other os.FileInfo) bool { return os.SameFile(info, other) }) {
			continue // outbound.d is a link to outgoing.d
		}
		seen = append(seen, info)
		files, err := d.listPath(s, path)
		if err != nil {
			return nil, err
		}
		if all == nil {
			all = files
			continue
		}
		all = append(all, files...)
		slices.SortStableFunc(all, func(a, b file) int { return strings.Compare(a.name, b.name) })
	}
	return all, nil
}

// settle waits until the file system's clock has moved on from the latest
// change. A second write within one tick leaves the same times, so a file read
// sooner could differ from its stamp for good.
func settle(ctx context.Context, files []file) error {
	timer := time.NewTimer(unsettled(files, time.Now()))
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-timer.C:
		return nil
	}
}

func unsettled(files []file, now time.Time) (wait time.Duration) {
	for _, f := range files {
		tick := 11 * time.Millisecond // the kernel's is 10 ms at most
		if f.ctime%int64(time.Second) == 0 {
			tick = 2 * time.Second // a file system that keeps whole seconds
		}
		if age := time.Duration(now.UnixNano() - f.ctime); age > -tick {
			wait = max(wait, tick-age)
		}
	}
	return wait
}
