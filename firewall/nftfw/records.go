//go:build linux

package nftfw

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/ruledir"
	"github.com/nftward/nftward/internal/diag"
)

// A Record is what the database and blacklist.d say about a prefix.
type Record struct {
	Prefix netip.Prefix `json:"prefix"`
	// Stored means that the database has a row. Without one the counts are zero,
	// and First and Last are the date of the file.
	Stored    bool      `json:"stored"`
	Patterns  []string  `json:"patterns,omitempty"` // escaped for a terminal
	Matches   int       `json:"matches"`
	Incidents int       `json:"incidents"`
	First     time.Time `json:"first"`
	Last      time.Time `json:"last"`
	// Files are the paths of its files in blacklist.d. With any, it is banned.
	Files []string `json:"files,omitempty"`
	// Ports are those that are banned, or else those that would be.
	Ports firewall.Ports `json:"ports"`
	// Until is when the ban expires, unless there is another match. It is zero
	// without a ban, and with a hand-made file.
	Until time.Time `json:"until,omitzero"`
	// Lifted is when its last ban was lifted. It is zero while it is banned, and if that ban ran out.
	Lifted time.Time `json:"lifted,omitzero"`
}

// Records returns every record, in order of address. It takes no lock and writes
// nothing, so it works for anyone who may read the files.
func (f *Firewall) Records(ctx context.Context) ([]Record, error) {
	return f.merge(ctx, f.dir, nil)
}

// Lookup returns the record of a prefix, or else the narrowest that takes it in.
func (f *Firewall) Lookup(ctx context.Context, p netip.Prefix) (Record, bool, error) {
	records, err := f.recordsAround(ctx, f.dir, p)
	if len(records) == 0 {
		return Record{}, false, err
	}
	return records[len(records)-1], true, err
}

// prefixesAround returns the prefixes that take in one, widest first.
func prefixesAround(p netip.Prefix) (around []netip.Prefix) {
	for bits := range p.Bits() + 1 {
		around = append(around, netip.PrefixFrom(p.Addr(), bits).Masked())
	}
	return around
}

// recordsAround returns the records that take in a prefix, widest first.
func (f *Firewall) recordsAround(ctx context.Context, dir *ruledir.Dir, p netip.Prefix) ([]Record, error) {
	around := prefixesAround(p)
	if len(around) == 0 { // the prefix is invalid
		return nil, nil
	}
	records, err := f.merge(ctx, dir, around)
	slices.SortFunc(records, func(a, b Record) int { return a.Prefix.Bits() - b.Prefix.Bits() })
	return records, err
}

// merge makes records from rows and files: all, or only those of one prefix of each length, from 0 up.
func (f *Firewall) merge(ctx context.Context, dir *ruledir.Dir, only []netip.Prefix) ([]Record, error) {
	rows, err := f.records.Rows(ctx, only...)
	if err != nil {
		return nil, err
	}
	byPrefix := make(map[netip.Prefix]Record, len(rows))
	for _, r := range rows {
		byPrefix[r.Prefix] = Record{
			Prefix: r.Prefix, Stored: true, Patterns: escaped(r.Patterns), Matches: r.Matches, Incidents: r.Incidents,
			First: r.First, Last: r.Last, Ports: r.BanPorts(),
		}
	}
	files, err := dir.ListFiles(firewall.Blacklist)
	if err != nil {
		return nil, err
	}
	for _, file := range files {
		if bits := file.Prefix.Bits(); only == nil || bits < len(only) && only[bits] == file.Prefix {
			byPrefix[file.Prefix] = f.withFile(byPrefix[file.Prefix], file)
		}
	}
	records := slices.SortedFunc(maps.Values(byPrefix), func(a, b Record) int { return a.Prefix.Compare(b.Prefix) })
	if !slices.ContainsFunc(records, func(r Record) bool { return len(r.Files) == 0 }) {
		return records, nil
	}
	lifts, err := f.records.Lifts(ctx, only...)
	if err != nil { // the rows and the files are still worth having
		f.log.WarnContext(ctx, "cannot tell which bans were lifted", "error", err)
	}
	for i, r := range records {
		if len(r.Files) == 0 {
			records[i].Lifted = lifts[r.Prefix]
		}
	}
	return records, ctx.Err()
}

func escaped(texts []string) []string {
	for i, text := range texts {
		texts[i] = diag.Escape(text)
	}
	return texts
}

func (f *Firewall) withFile(r Record, file ruledir.ListFile) Record {
	ports, _ := f.dir.Ports(firewall.Blacklist, file.Name)
	var until time.Time
	if file.Auto {
		until = file.Modified.Add(f.config.ExpireAfter)
	}
	if len(r.Files) > 0 {
		if ports = ports.Union(r.Ports); r.Until.IsZero() {
			until = time.Time{}
		}
	} else if !r.Stored {
		r.Prefix, r.First, r.Last = file.Prefix, file.Modified, file.Modified
	}
	r.Ports, r.Until = ports, until
	r.Files = append(r.Files, f.bans.Path(file.Name))
	return r
}

// An Overlap is a record that a block list covers already.
type Overlap struct {
	Prefix netip.Prefix `json:"prefix"`
	// File is the list's path, and Net the prefix of the merged list that covers the record.
	File string       `json:"file"`
	Net  netip.Prefix `json:"net"`
}

// Covered returns the records that blacknets.d covers, in order of address, and
// reports the bad lines there.
func (f *Firewall) Covered(ctx context.Context) (overlaps []Overlap, report Report, _ error) {
	files, err := f.dir.Read(ctx, firewall.Blacknets)
	if files == nil {
		return nil, report, err
	}
	report = Report{Problems: problemsOf(err), Notes: files.Notes}
	records, err := f.Records(ctx)
	paths := slices.Sorted(maps.Keys(files.Nets))
	for _, r := range records {
		for _, path := range paths {
			if set := files.Nets[path]; set.ContainsPrefix(r.Prefix) {
				net := r.Prefix
				for net.Bits() > 0 && set.ContainsPrefix(netip.PrefixFrom(net.Addr(), net.Bits()-1).Masked()) {
					net = netip.PrefixFrom(net.Addr(), net.Bits()-1).Masked()
				}
				overlaps = append(overlaps, Overlap{r.Prefix, path, net})
				break
			}
		}
	}
	return overlaps, report, err
}
