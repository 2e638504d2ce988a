package banfiles

import (
	"context"
	"errors"
	"math"
	"net/netip"
	"os"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/internal/autofile"
	"github.com/nftward/nftward/firewall/nftfw/internal/banindex"
	"github.com/nftward/nftward/firewall/ruledir"
)

// Limits bound a [Dir.Write].
type Limits struct {
	// Room is how many bans may be added.
	Room int
	// Files is how many files may be written. If more are due, all wait for [Dir.Stage] or [Dir.Flush].
	Files int
}

// Unlimited has every file written at once.
var Unlimited = Limits{math.MaxInt, math.MaxInt}

// Write gives each ban its file. It never narrows or shortens a ban that has one already.
func (d *Dir) Write(ctx context.Context, bans []Ban, limits Limits) (done Changes, _ error) {
	// A flood would otherwise give each of its files a new date several times a second.
	slack := min(d.ExpireAfter/1000, time.Minute)
	for _, b := range merged(bans) {
		name := ruledir.AutoName(b.Prefix)
		old, exists := d.Unwritten(name)
		if !exists {
			old, exists = d.read(name)
		}
		if exists {
			b = b.with(old)
		}
		switch {
		case exists && b.Ports == old.Ports:
			done.Kept++
			if b.Date.Sub(old.Date) <= slack {
				continue
			}
		case exists:
			done.Names = append(done.Names, name)
		case len(done.Added) >= limits.Room:
			done.Refused++
			continue
		default:
			done.Names, done.Added = append(done.Names, name), append(done.Added, b.Prefix)
			d.Counts.Bans.Add(1)
			d.Logger.InfoContext(ctx, "banned", "address", Address(b.Prefix), "ports", b.Ports.String())
		}
		d.Index.Put(banindex.Ban{
			Prefix: b.Prefix, Ports: b.Ports, Patterns: b.Patterns, Matches: b.Matches, Line: b.Line, Until: b.Date.Add(d.ExpireAfter).UTC().Truncate(time.Second),
		})
		d.remember(name, Ban{Prefix: b.Prefix, Ports: b.Ports, Date: b.Date})
	}
	if d.Backlog() > limits.Files {
		return done, nil
	}
	return done, d.Flush()
}

// Flush writes all the files that wait. One that fails goes on waiting.
func (d *Dir) Flush() error {
	staged := d.Stage(math.MaxInt)
	defer staged.Discard()
	return staged.Publish()
}

// Staged is files that are on disk, and not yet in the directory.
type Staged struct {
	dir   *Dir
	bans  map[string]Ban
	batch *autofile.Batch // nil without bans
	err   error
}

// Stage does the slow part of writing at most limit of the files that wait. It needs
// no lock. Call Discard on the result in any case.
func (d *Dir) Stage(limit int) *Staged {
	s, files := &Staged{dir: d, bans: map[string]Ban{}}, map[string]firewall.Ports{}
	d.mu.Lock()
	for name, b := range d.unwritten {
		if len(files) == limit {
			break
		}
		s.bans[name], files[name] = b, b.Ports
	}
	d.mu.Unlock()
	if len(files) > 0 {
		s.batch, s.err = autofile.Stage(d.Path(""), files, d.Now())
	}
	return s
}

// Publish puts the files in place whose bans have not been lifted or changed since.
func (s *Staged) Publish() error {
	if s.batch == nil || s.err != nil {
		return s.err
	}
	var names []string
	for name, staged := range s.bans {
		if b, _ := s.dir.Unwritten(name); b == staged {
			names = append(names, name)
		}
	}
	done, err := s.batch.Publish(names)
	now := s.dir.Now()
	for _, name := range done {
		s.dir.forget(name)
		if date := s.bans[name].Date; now.Sub(date).Abs() > time.Minute {
			err = errors.Join(err, os.Chtimes(s.dir.Path(name), date, date))
		}
	}
	return err
}

// Discard removes what was not published.
func (s *Staged) Discard() {
	if s.batch != nil {
		s.batch.Discard()
	}
}

// Backlog returns how many files wait to be written.
func (d *Dir) Backlog() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.unwritten)
}

// Unwritten returns the ban that waits to be written to a file.
func (d *Dir) Unwritten(name string) (Ban, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	b, waits := d.unwritten[name]
	return b, waits
}

func (d *Dir) remember(name string, b Ban) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.unwritten == nil {
		d.unwritten = map[string]Ban{}
	}
	d.unwritten[name] = b
}

func (d *Dir) forget(name string) (waited bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	_, waited = d.unwritten[name]
	delete(d.unwritten, name)
	if len(d.unwritten) == 0 {
		d.unwritten = nil // a map does not shrink
	}
	return waited
}

// read returns the ports and the date of a file.
func (d *Dir) read(name string) (Ban, bool) {
	info, err := os.Stat(d.Path(name))
	if err != nil || info.IsDir() {
		return Ban{}, false
	}
	ports, ok := d.Rules.Ports(firewall.Blacklist, name)
	return Ban{Ports: ports, Date: info.ModTime()}, ok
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
