//go:build linux

package nftfw

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftfw/internal/banfiles"
	"github.com/nftward/nftward/firewall/nftfw/internal/evidence"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns"
)

// ScanOptions are the optional settings of [Firewall.Blacklist].
type ScanOptions struct {
	// Pattern names the one pattern file whose matches count now. Those of others
	// on the same log count at the next scan.
	Pattern string
	// DryRun only returns the matches, and saves nothing. A pattern file with
	// "ports = test" is always run so, and from the start of its log.
	DryRun bool
}

// A ScanResult says what a scanner did.
type ScanResult struct {
	Report
	// DryRun means that nothing was saved. Only then are there Matches, most first.
	DryRun  bool    `json:"dry_run,omitempty"`
	Matches []Match `json:"matches,omitempty"`
	// Counted is how many matches, or logins, were new.
	Counted int `json:"counted"`
	// Added and Expired are the .auto files that were created and removed.
	Added   []netip.Prefix `json:"added,omitempty"`
	Expired []netip.Prefix `json:"expired,omitempty"`
}

// A Match is how often a pattern file matched an address.
type Match struct {
	Prefix  netip.Prefix `json:"prefix"`
	Pattern string       `json:"pattern"`
	Count   int          `json:"count"`
}

// Blacklist counts the offences in what the logs have gained, bans and expires,
// fetches the feeds that are due, and loads what that changed.
//
// A log that was never read is read from its start, except for the journal and
// the usual logs of the shipped patterns.
func (f *Firewall) Blacklist(ctx context.Context, opts ScanOptions) (result ScanResult, err error) {
	chosen, err := f.choosePattern(opts.Pattern)
	if err != nil {
		return result, err
	}
	if opts.DryRun || chosen != nil && chosen.Ports.Kind == patterns.PortsTest {
		return f.dryScan(ctx, chosen)
	}
	queued, err := f.submit(ctx, actionBlacklist, chosen == nil, func(ctx context.Context) error {
		return f.blacklist(ctx, chosen, &result)
	})
	if result.Queued = queued; err == nil && !queued {
		f.updateFeeds(ctx, &result.Report)
	}
	return result, err
}

// choosePattern returns the pattern file with a name, and nil for no name.
func (f *Firewall) choosePattern(name string) (chosen *patterns.File, _ error) {
	if name == "" {
		return nil, nil
	}
	var report Report
	for _, file := range f.readPatterns(&report) {
		if file.Name != name && file.Path != filepath.Join(f.patternsDir(), name) {
			continue
		} else if len(file.Exprs) > 0 {
			return file, nil
		}
		own := slices.DeleteFunc(report.Problems, func(p Problem) bool { return p.File != file.Path })
		return nil, cmp.Or[error](own.Err(), Problem{File: file.Path, Cause: "it has no expressions"})
	}
	return nil, Problem{File: f.patternsDir(), Cause: "there is no pattern file " + diag.Quote(name), Remedy: "give its name without .patterns"}
}

// blacklist is a scan, for one pattern file or for nil all. It is safe to repeat.
func (f *Firewall) blacklist(ctx context.Context, chosen *patterns.File, result *ScanResult) error {
	f.endLapsedPause(ctx, &result.Report)
	if f.switchedOff(firewall.Blacklist, &result.Report) {
		return nil
	}
	l, start := f.newLogs(f.readPatterns(&result.Report)), f.now()
	l.policy.Scan = start
	return f.heldTurn(&result.Report)(ctx, func(db *evidence.DB) error {
		s := &scan{logs: l, db: db, chosen: chosen, result: result}
		store := logStore{l, l.scanInputs(chosen, &result.Report), db.Checkpoint, s.commit}
		if err := l.readOnce(ctx, store, &result.Report); err != nil {
			return err
		}
		if !s.committed { // matches may have been deferred
			if err := s.commit(ctx, new(batch)); err != nil {
				return err
			}
		}
		return f.enforce(ctx, db, banfiles.Unlimited, func(done banfiles.Changes) error {
			result.Added = append(result.Added, done.Added...)
			result.problem(f.maintainBans(ctx, db, start, result))
			if !needsLoad(done) && len(result.Added)+len(result.Expired) == 0 && !f.trialIsOver() {
				return nil
			}
			return f.loadUnlessPaused(ctx, firewall.Blacklist, &result.Report)
		})
	})
}

// maintainBans is the part of a scan that a service does on time.
func (f *Firewall) maintainBans(ctx context.Context, db *evidence.DB, at time.Time, result *ScanResult) error {
	f.removeLeftovers()
	held := func(_ context.Context, use func(*evidence.DB) error) error { return use(db) }
	syncErr := f.syncCheck(ctx, held, func(bans []banfiles.Ban) error {
		done, err := f.writeBans(ctx, bans, banfiles.Unlimited)
		result.Added = append(result.Added, done.Added...)
		return err
	})
	never, listErr := f.exempt.neverBan()
	due, dueErr := f.dueBans(never, at)
	expired, err := f.bans.End(ctx, due, at)
	result.Expired = append(result.Expired, expired...)
	return errors.Join(syncErr, listErr, dueErr, err)
}

func (f *Firewall) switchedOff(s firewall.Section, report *Report) bool {
	off := f.dir.Disabled(s)
	if off {
		report.Notes = append(report.Notes, Problem{
			File: filepath.Join(f.sectionDir(s), "disabled"), Cause: fmt.Sprintf("the %v is switched off, so nothing was scanned", s),
			Remedy: "delete this file to switch it on",
		})
	}
	return off
}

func (f *Firewall) trialIsOver() bool {
	until, _ := f.in.TrialUntil() // the next load reports a record that cannot be read
	return !until.IsZero() && !f.now().Before(until)
}

// deferredCheckpoint has the matches that a scan for one pattern file left for the others.
const deferredCheckpoint = "nftfw/deferred"

// A deferredMatch is stored as JSON.
type deferredMatch struct {
	Addr    netip.Addr     `json:"addr"`
	Log     string         `json:"log"`
	Pattern string         `json:"pattern"`
	Ports   evidence.Ports `json:"ports,omitempty"` // none for "ports = update"
	Count   int            `json:"count"`
}

// A scan commits the batches of one reading of the logs.
type scan struct {
	logs      *logs
	db        *evidence.DB
	chosen    *patterns.File
	result    *ScanResult
	committed bool
}

func (s *scan) commit(ctx context.Context, b *batch) error {
	found, err := s.deferred(ctx)
	if err != nil {
		return err
	}
	var due []ipdb.Offence
	var later []deferredMatch
	for _, o := range append(found, b.Found...) {
		if s.chosen == nil || o.Label == s.chosen.Name {
			due = append(due, o)
		} else {
			later = append(later, deferredMatch{o.Addr, o.Origin, o.Label, s.logs.policy.Ports[o.Label], o.Count})
		}
	}
	checkpoints := slices.Clip(b.Checkpoints)
	if len(later) > 0 {
		value, _ := json.Marshal(later) // addresses, strings and numbers cannot fail
		checkpoints = append(checkpoints, ipdb.Checkpoint{Name: deferredCheckpoint, Value: value})
	} else {
		checkpoints = append(checkpoints, ipdb.Checkpoint{Name: deferredCheckpoint})
	}
	counted, err := s.logs.count(ctx, s.db, due, checkpoints)
	s.db.KeepLines(ctx, counted)
	s.result.Counted, s.committed = s.result.Counted+counted.Matches, true
	return err
}

func (s *scan) deferred(ctx context.Context) (found []ipdb.Offence, _ error) {
	stored, err := s.db.Checkpoint(ctx, deferredCheckpoint)
	var matches []deferredMatch
	if len(stored) > 0 && json.Unmarshal(stored, &matches) != nil {
		s.result.problem(errors.New("the matches that an earlier scan left are unreadable, and do not count"))
		return nil, nil
	}
	for _, m := range matches {
		found = append(found, ipdb.Offence{Addr: m.Addr, Origin: m.Log, Label: m.Pattern, Count: m.Count})
		if _, known := s.logs.policy.Ports[m.Pattern]; !known { // its file has gone since
			s.logs.policy.Ports[m.Pattern] = m.Ports
		}
	}
	return found, err
}
