// Package banfiles writes and removes the .auto files in blacklist.d, which are
// nftfw's bans. It knows neither the database nor the kernel.
package banfiles

import (
	"context"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftfw/internal/banindex"
	"github.com/nftward/nftward/firewall/ruledir"
)

// A Dir is blacklist.d. Calls that change it need the firewall's lock.
type Dir struct {
	Rules       *ruledir.Dir
	ExpireAfter time.Duration
	Counts      *Counts
	Index       *banindex.Index
	Logger      *slog.Logger
	Now         func() time.Time

	mu        sync.Mutex     // for the calls that need no lock
	unwritten map[string]Ban // by name
}

// Counts are of the files that were created, removed early and removed on time.
type Counts struct{ Bans, Lifts, Expired atomic.Uint64 }

// A Ban is a file to be written.
type Ban struct {
	Prefix netip.Prefix
	Ports  firewall.Ports
	Date   time.Time // ExpireAfter before its end: as a rule, that of the latest match

	// These are for the index, and may be missing.
	Patterns, Line string
	Matches        int
}

// A Lift ends a ban that has no file yet, or whose file is not newer than Date.
type Lift struct {
	Prefix netip.Prefix
	Date   time.Time
}

// Changes are what was done to the directory.
type Changes struct {
	Names   []string // of the files that were created, removed or given more ports
	Added   []netip.Prefix
	Kept    int // files that had their ports already
	Refused int // new files for which there was no room
}

// Address returns a prefix as nftfw spells it: a single address has no length.
func Address(p netip.Prefix) string {
	if p.IsSingleIP() {
		return p.Addr().String()
	}
	return p.String()
}

// Path returns the path of an entry, or for no name that of the directory.
func (d *Dir) Path(name string) string {
	return filepath.Join(d.Rules.Paths(firewall.Blacklist)[0], name)
}

// Has reports whether a prefix has an .auto file, or is about to get one.
func (d *Dir) Has(p netip.Prefix) bool {
	_, has := d.Date(p)
	return has
}

// Date returns that of such a file.
func (d *Dir) Date(p netip.Prefix) (time.Time, bool) { return d.DateOf(ruledir.AutoName(p)) }

// DateOf returns the date of any file, or of the ban that waits to be written to it.
func (d *Dir) DateOf(name string) (time.Time, bool) {
	if b, waits := d.Unwritten(name); waits {
		return b.Date, true
	}
	info, err := os.Lstat(d.Path(name))
	if err != nil {
		return time.Time{}, false
	}
	return info.ModTime(), true
}

// Listed returns the prefixes that have a file of any kind.
func (d *Dir) Listed() (map[netip.Prefix]bool, error) {
	files, err := d.Rules.ListFiles(firewall.Blacklist)
	listed := make(map[netip.Prefix]bool, len(files))
	for _, file := range files {
		listed[file.Prefix] = true
	}
	return listed, err
}

// Remove removes the .auto files of exactly these prefixes, however they are spelt,
// and returns those that had one.
func (d *Dir) Remove(ctx context.Context, prefixes []netip.Prefix) (had []netip.Prefix, _ error) {
	for _, p := range prefixes {
		if d.forget(ruledir.AutoName(p)) {
			had = append(had, p)
			d.Index.Remove(banindex.Ban{Prefix: p}, banindex.Removed)
		}
	}
	removed, err := d.Rules.RemoveAuto(firewall.Blacklist, prefixes...)
	d.lifted(ctx, removed, banindex.Removed)
	for _, file := range removed {
		had = append(had, file.Prefix)
	}
	return had, err
}

// RemoveLifted returns the names of the files that it removed. It does not list the directory.
func (d *Dir) RemoveLifted(ctx context.Context, lifts []Lift) (names []string, _ error) {
	var files []ruledir.ListFile
	for _, lift := range lifts {
		name := ruledir.AutoName(lift.Prefix)
		if d.forget(name) {
			names = append(names, name)
		}
		// A date ahead is that of a ban for a set time, and does not say when it began.
		if info, err := os.Stat(d.Path(name)); err == nil && (!info.ModTime().After(lift.Date) || !lift.Date.IsZero() && info.ModTime().After(d.Now())) {
			files = append(files, ruledir.ListFile{Name: info.Name(), Prefix: lift.Prefix, Auto: true, Modified: info.ModTime()})
		}
	}
	removed, err := d.Rules.RemoveListed(firewall.Blacklist, files)
	return append(names, d.lifted(ctx, removed, banindex.RemovedForPeer)...), err
}

func (d *Dir) lifted(ctx context.Context, removed []ruledir.ListFile, why banindex.Change) (names []string) {
	for _, file := range removed {
		names = append(names, file.Name)
		d.unindex(file, why)
		d.Logger.InfoContext(ctx, "lifted", "address", Address(file.Prefix))
	}
	d.Counts.Lifts.Add(uint64(len(removed)))
	return names
}

func (d *Dir) unindex(file ruledir.ListFile, why banindex.Change) {
	d.Index.Remove(banindex.OfFile(file.Name, file.Prefix, firewall.Ports{}), why)
}

// Due returns the .auto files whose time was up at a moment, and those that are exempt by now.
func (d *Dir) Due(at time.Time, exempt func(netip.Prefix) bool) ([]ruledir.ListFile, error) {
	files, err := d.Rules.ListFiles(firewall.Blacklist)
	return slices.DeleteFunc(files, func(file ruledir.ListFile) bool {
		return !file.Auto || !d.HasRunOut(file, at) && !exempt(file.Prefix)
	}), err
}

// HasRunOut reports whether a file's time was up at a moment.
func (d *Dir) HasRunOut(file ruledir.ListFile, at time.Time) bool {
	return file.Modified.Before(at.Add(-d.ExpireAfter))
}

// End removes files from [Dir.Due], except those that were renewed since, and returns their prefixes.
func (d *Dir) End(ctx context.Context, due []ruledir.ListFile, at time.Time) (ended []netip.Prefix, _ error) {
	removed, err := d.Rules.RemoveListed(firewall.Blacklist, due)
	for _, file := range removed {
		ended = append(ended, file.Prefix)
		if d.HasRunOut(file, at) {
			d.Counts.Expired.Add(1)
			d.unindex(file, banindex.Expired)
			d.Logger.InfoContext(ctx, "expired", "address", Address(file.Prefix))
		} else {
			d.Counts.Lifts.Add(1)
			d.unindex(file, banindex.Exempted)
			d.Logger.WarnContext(ctx, "lifted a ban on addresses that are never banned", "address", Address(file.Prefix))
		}
	}
	return ended, err
}
