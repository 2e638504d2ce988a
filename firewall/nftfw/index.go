//go:build linux

package nftfw

import (
	"context"
	"net/netip"
	"path/filepath"
	"strings"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftfw/internal/banindex"
	"github.com/nftward/nftward/firewall/nftfw/internal/evidence"
	"github.com/nftward/nftward/firewall/ruledir"
)

// keepsIndex is false while the blacklist is switched off, which lifts none of its bans.
func (f *Firewall) keepsIndex() bool {
	return f.stats.index.Enabled() && !f.dir.Disabled(firewall.Blacklist)
}

// indexDirectory is for a start that loads nothing.
func (f *Firewall) indexDirectory(ctx context.Context) {
	if !f.keepsIndex() {
		return
	}
	if files, _ := f.dir.Read(ctx, firewall.Blacklist); files != nil { // the first load reports the mistakes
		f.indexEntries(ctx, files.Ruleset.Blacklist.Entries)
	}
}

// indexEntries brings the index into line with a blacklist that was read whole. The caller holds the lock.
func (f *Firewall) indexEntries(ctx context.Context, entries []firewall.Entry) {
	if !f.keepsIndex() {
		return
	}
	f.indexNew(ctx, f.stats.index.Replace(func(yield func(banindex.Ban) bool) {
		for _, e := range entries {
			if !yield(banindex.OfFile(filepath.Base(e.Origin.File), e.Prefix, e.Ports)) {
				return
			}
		}
	}))
}

// indexFiles is the same for some files that may have changed.
func (f *Firewall) indexFiles(ctx context.Context, names []string, portsIn func(name string) (firewall.Ports, bool)) {
	if !f.keepsIndex() {
		return
	}
	var added []banindex.Ban
	for _, name := range names {
		ports, listed := portsIn(name)
		if b := banindex.OfFile(name, ruledir.PrefixOf(name), ports); !listed {
			f.stats.index.Remove(b, banindex.Removed)
		} else if !f.stats.index.Refresh(b) {
			added = append(added, b)
		}
	}
	f.indexNew(ctx, added)
}

func (f *Firewall) portsInFile(name string) (firewall.Ports, bool) {
	if b, waits := f.bans.Unwritten(name); waits {
		return b.Ports, true
	}
	return f.dir.Ports(firewall.Blacklist, name)
}

// indexNew adds the bans that another program has made.
func (f *Firewall) indexNew(ctx context.Context, bans []banindex.Ban) {
	const described = 2000 // a new ban may be waiting for the lock
	f.describeBans(ctx, bans[:min(len(bans), described)])
	for _, b := range bans {
		b.Until = f.endOf(&b)
		f.stats.index.Put(b)
	}
}

// describeBans leaves the bans as they are if the database cannot be read.
func (f *Firewall) describeBans(ctx context.Context, bans []banindex.Ban) {
	var prefixes []netip.Prefix
	for i := range bans {
		prefixes = append(prefixes, bans[i].Prefix)
	}
	if len(prefixes) == 0 {
		return
	}
	rows, _ := f.records.Rows(ctx, prefixes...)
	byPrefix := make(map[netip.Prefix]evidence.Row, len(rows))
	for _, r := range rows {
		byPrefix[r.Prefix] = r
	}
	for i := range bans {
		if r, ok := byPrefix[bans[i].Prefix]; ok {
			bans[i].Patterns, bans[i].Matches = r.PatternList(), r.Matches
		}
	}
}

func isAuto(name string) bool { return strings.EqualFold(filepath.Ext(name), ".auto") }

// endOf returns the zero time for a ban that lasts until its file is deleted.
func (f *Firewall) endOf(b *banindex.Ban) time.Time {
	if date, ok := f.bans.DateOf(b.FileName()); ok && isAuto(b.FileName()) {
		return date.Add(f.config.ExpireAfter).UTC().Truncate(time.Second)
	}
	return time.Time{}
}

// describeIndex gives the bans that were there at the start their patterns, so that they can be searched for.
func (s *service) describeIndex(ctx context.Context) {
	if !s.f.stats.index.Enabled() || s.why != starting || s.f.stats.banned.Load() == 0 && !s.f.stats.paused.Load() {
		return
	}
	defer s.dropCaches(ctx)
	for rows, err := range turn(s.turn).pages(ctx, evidence.Since(s.f.now().Add(-maxTimedBan))) {
		if err != nil { // a listing reads what this misses
			return
		}
		for _, r := range rows {
			s.f.stats.index.Describe(r.Prefix, r.PatternList(), r.Matches)
		}
	}
}
