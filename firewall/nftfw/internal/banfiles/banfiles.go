// Package banfiles writes and removes the .auto files in blacklist.d, which are
// nftfw's bans. It knows neither the database nor the kernel.
package banfiles

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/ruledir"
)

// A Dir is blacklist.d. Calls that change it need the firewall's lock.
type Dir struct {
	Rules       *ruledir.Dir
	ExpireAfter time.Duration
	Counts      *Counts
	Logger      *slog.Logger
	Now         func() time.Time
}

// Counts are of the files that were created, removed early and removed on time.
type Counts struct{ Bans, Lifts, Expired atomic.Uint64 }

// A Ban is a file to be written.
type Ban struct {
	Prefix netip.Prefix
	Ports  firewall.Ports
	Date   time.Time // of the latest match; the file expires by it
}

// A Lift ends a ban whose file is not newer than Date.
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

// Has reports whether a prefix has an .auto file.
func (d *Dir) Has(p netip.Prefix) bool {
	_, err := os.Lstat(d.Path(ruledir.AutoName(p)))
	return err == nil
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

// Write gives each ban its file, and creates at most room files. It never narrows
// or shortens a ban that has one already.
func (d *Dir) Write(ctx context.Context, bans []Ban, room int) (done Changes, _ error) {
	// A flood would otherwise give each of its files a new date several times a second.
	slack := min(d.ExpireAfter/1000, time.Minute)
	var entries []firewall.Entry
	var added, earlier []Ban
	now := d.Now()
	for _, b := range merged(bans) {
		old, exists := d.read(b.Prefix)
		if exists {
			b = b.with(old)
		}
		switch {
		case exists && b.Ports == old.Ports:
			done.Kept++
			if b.Date.Sub(old.Date) <= slack {
				continue
			}
		case !exists && len(added) >= room:
			done.Refused++
			continue
		case !exists:
			added = append(added, b)
			fallthrough
		default:
			done.Names = append(done.Names, ruledir.AutoName(b.Prefix))
		}
		entries = append(entries, firewall.Entry{Prefix: b.Prefix, Ports: b.Ports})
		if now.Sub(b.Date) > time.Minute {
			earlier = append(earlier, b)
		}
	}
	if len(entries) == 0 {
		return done, nil
	}
	err := d.Rules.WriteAuto(firewall.Blacklist, entries...)
	if err != nil {
		return done, err
	}
	for _, b := range earlier {
		err = errors.Join(err, os.Chtimes(d.Path(ruledir.AutoName(b.Prefix)), b.Date, b.Date))
	}
	for _, b := range added {
		done.Added = append(done.Added, b.Prefix)
		d.Logger.InfoContext(ctx, "banned", "address", Address(b.Prefix), "ports", b.Ports.String())
	}
	d.Counts.Bans.Add(uint64(len(added)))
	return done, err
}

// with returns the ban that covers both.
func (b Ban) with(other Ban) Ban {
	if b.Ports != other.Ports {
		b.Ports = b.Ports.Union(other.Ports)
	}
	if other.Date.After(b.Date) {
		b.Date = other.Date
	}
	return b
}

// merged returns one ban for each prefix.
func merged(bans []Ban) (all []Ban) {
	index := make(map[netip.Prefix]int, len(bans))
	for _, b := range bans {
		if i, seen := index[b.Prefix]; seen {
			all[i] = all[i].with(b)
		} else {
			index[b.Prefix], all = len(all), append(all, b)
		}
	}
	return all
}

func (d *Dir) read(p netip.Prefix) (Ban, bool) {
	info, err := os.Stat(d.Path(ruledir.AutoName(p)))
	if err != nil || info.IsDir() {
		return Ban{}, false
	}
	ports, ok := d.Rules.Ports(firewall.Blacklist, info.Name())
	return Ban{p, ports, info.ModTime()}, ok
}

// Remove removes the .auto files of exactly these prefixes, however they are spelt.
func (d *Dir) Remove(ctx context.Context, prefixes []netip.Prefix) error {
	removed, err := d.Rules.RemoveAuto(firewall.Blacklist, prefixes...)
	d.lifted(ctx, removed)
	return err
}

// RemoveLifted returns the names of the files that it removed. It does not list the directory.
func (d *Dir) RemoveLifted(ctx context.Context, lifts []Lift) (names []string, _ error) {
	var files []ruledir.ListFile
	for _, lift := range lifts {
		if info, err := os.Stat(d.Path(ruledir.AutoName(lift.Prefix))); err == nil && !info.ModTime().After(lift.Date) {
			files = append(files, ruledir.ListFile{Name: info.Name(), Prefix: lift.Prefix, Auto: true, Modified: info.ModTime()})
		}
	}
	removed, err := d.Rules.RemoveListed(firewall.Blacklist, files)
	return d.lifted(ctx, removed), err
}

func (d *Dir) lifted(ctx context.Context, removed []ruledir.ListFile) (names []string) {
	for _, file := range removed {
		names = append(names, file.Name)
		d.Logger.InfoContext(ctx, "lifted", "address", Address(file.Prefix))
	}
	d.Counts.Lifts.Add(uint64(len(removed)))
	return names
}

// Due returns the .auto files whose time was up at a moment, and those that are exempt by now.
func (d *Dir) Due(at time.Time, exempt func(netip.Prefix) bool) ([]ruledir.ListFile, error) {
	files, err := d.Rules.ListFiles(firewall.Blacklist)
	return slices.DeleteFunc(files, func(file ruledir.ListFile) bool {
		return !file.Auto || !d.hasRunOut(file, at) && !exempt(file.Prefix)
	}), err
}

func (d *Dir) hasRunOut(file ruledir.ListFile, at time.Time) bool {
	return file.Modified.Before(at.Add(-d.ExpireAfter))
}

// End removes files from [Dir.Due], except those that were renewed since, and returns their prefixes.
func (d *Dir) End(ctx context.Context, due []ruledir.ListFile, at time.Time) (ended []netip.Prefix, _ error) {
	removed, err := d.Rules.RemoveListed(firewall.Blacklist, due)
	for _, file := range removed {
		ended = append(ended, file.Prefix)
		if d.hasRunOut(file, at) {
			d.Counts.Expired.Add(1)
			d.Logger.InfoContext(ctx, "expired", "address", Address(file.Prefix))
		} else {
			d.Counts.Lifts.Add(1)
			d.Logger.WarnContext(ctx, "lifted a ban on addresses that are never banned", "address", Address(file.Prefix))
		}
	}
	return ended, err
}
