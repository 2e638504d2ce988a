//go:build linux

package nftfw

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/nftward/nftward/blacknets/feed"
	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/install"
	"github.com/nftward/nftward/firewall/nftfw/internal/evidence"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns/logtail"
)

// Status is the state of an installation.
type Status struct {
	// Report has the open problems: those of the files, and those of the service.
	Report
	// Running means that a [Firewall.Run] is at work.
	Running     bool      `json:"running"`
	Paused      bool      `json:"paused"`
	PausedUntil time.Time `json:"paused_until,omitzero"`

	// LastLoad is when the installed firewall last changed; zero if there is none.
	LastLoad time.Time `json:"last_load,omitzero"`
	// Drift says how the kernel differs from the installed firewall, if it does.
	Drift string `json:"drift,omitempty"`
	// Pending names what has changed and waits for a load: "template" or a section.
	Pending []string `json:"pending,omitempty"`
	// TrialUntil and Held are as in [install.Status].
	TrialUntil time.Time `json:"trial_until,omitzero"`
	Held       []string  `json:"held,omitempty"`

	// Bans is the number of files in blacklist.d.
	Bans    int            `json:"bans"`
	Lists   []ListStatus   `json:"lists"`
	Feeds   []feed.Status  `json:"feeds,omitempty"`
	Sources []SourceStatus `json:"sources,omitempty"`
}

// A ListStatus describes the whitelist, blacknets or blacklist.
type ListStatus struct {
	Name     string `json:"name"`
	Disabled bool   `json:"disabled,omitempty"`
	Files    int    `json:"files"`
	// Elements counts the addresses and ranges in its sets. It lags up to a
	// minute behind a service's bans.
	Elements int `json:"elements"`
	// Oldest and Newest are the dates of its files.
	Oldest time.Time `json:"oldest,omitzero"`
	Newest time.Time `json:"newest,omitzero"`
}

// A SourceStatus describes a glob of logs, or a selection from the journal.
type SourceStatus struct {
	Name     string   `json:"name"`
	Patterns []string `json:"patterns"`
	// Paths are the logs that exist.
	Paths []string `json:"paths,omitempty"`
	// Behind is how many bytes are unread. A service reports lines without
	// matches as read within 10 seconds.
	Behind int64 `json:"behind"`
	// Activity is that of the running service, up to 5 seconds old. It is nil without one.
	Activity *Activity `json:"activity,omitempty"`
}

// Status looks at the directories, the kernel and the service. It takes no lock.
// What it cannot find out, as for want of root, is among the problems.
func (f *Firewall) Status(ctx context.Context) (s Status, _ error) {
	installed, err := f.in.Status()
	if err != nil {
		return s, withRemedy(err)
	}
	s.LastLoad, s.TrialUntil, s.Held = installed.Changed, installed.TrialUntil, installed.Held
	s.PausedUntil, s.Paused = f.paused()
	var service serviceRecord
	s.Running, service, err = readStatusFile(f.state(serviceFile))
	s.add(Report{Problems: service.Problems})
	s.problem(withRemedy(err))
	if err := f.in.Check(ctx); errors.Is(err, install.ErrDrift) || errors.Is(err, install.ErrNotLoaded) {
		s.Drift = err.Error()
	} else {
		s.problem(err)
	}
	f.findPending(ctx, &s, installed)
	for _, section := range lists() {
		list, err := f.listStatus(section)
		list.Elements = installed.Sections[section].Elements
		s.Lists = append(s.Lists, list)
		if s.problem(err); section == firewall.Blacklist {
			s.Bans = list.Files
		}
	}
	f.feedStatus(&s)
	f.exempt.report(&s.Report)
	s.problem(f.sourceStatus(ctx, &s, service.Activity))
	f.noteOutdatedPatterns(&s.Report)
	kept, _ := filepath.Glob(f.state(evidence.File) + ".damaged*")
	for _, path := range kept {
		if !strings.HasSuffix(path, "-journal") && !strings.HasSuffix(path, "-wal") && !strings.HasSuffix(path, "-shm") {
			s.problem(keptAside(path))
		}
	}
	return s, ctx.Err()
}

// findPending also finds the mistakes in the files.
func (f *Firewall) findPending(ctx context.Context, s *Status, installed install.Status) {
	dir := f.ruleDir(nil, f.reservedPorts())
	for _, section := range firewall.Sections() {
		stamps := map[firewall.Section]string{}
		if section.IsList() {
			stamps[section] = installed.Sections[section].Fingerprint
		}
		files, err := dir.ReadChanged(ctx, stamps, section)
		if s.problem(err); files == nil {
			s.Pending = appendNew(s.Pending, section.String())
			continue
		}
		s.add(Report{Problems: f.routingNotes(files), Notes: files.Notes})
		// A service loads the lists by itself, and its bans leave no fingerprint.
		if stamps[section] != "" && len(files.Sections) > 0 && !installed.Unsaved && (!s.Running || s.Paused) {
			s.Pending = appendNew(s.Pending, section.String())
		}
		rendered, err := files.Render()
		if s.problem(err); err != nil {
			continue
		}
		pending, err := f.in.Pending(rendered)
		if s.Pending = appendNew(s.Pending, pending...); !errors.Is(err, install.ErrNotLoaded) {
			s.problem(err)
		}
	}
}

func (f *Firewall) listStatus(section firewall.Section) (ListStatus, error) {
	list := ListStatus{Name: section.String(), Disabled: f.dir.Disabled(section)}
	count := func(date time.Time) {
		if list.Files++; list.Files == 1 || date.Before(list.Oldest) {
			list.Oldest = date
		}
		if date.After(list.Newest) {
			list.Newest = date
		}
	}
	if section != firewall.Blacknets {
		files, err := f.dir.ListFiles(section)
		for _, file := range files {
			count(file.Modified)
		}
		return list, err
	}
	for _, dir := range f.dir.Paths(section) {
		entries, err := os.ReadDir(dir)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return list, err
		}
		for _, e := range entries {
			if info, err := os.Stat(filepath.Join(dir, e.Name())); err == nil && strings.EqualFold(filepath.Ext(e.Name()), ".nets") {
				count(info.ModTime())
			}
		}
	}
	return list, nil
}

func (f *Firewall) feedStatus(s *Status) {
	feeds, err := f.feeds(nil)
	s.problem(err)
	for _, one := range feeds {
		status, err := one.Status()
		s.Feeds = append(s.Feeds, status)
		s.problem(err)
		s.add(Report{Problems: f.feedProblems(one, status)})
	}
}

func (f *Firewall) sourceStatus(ctx context.Context, s *Status, activity map[string]Activity) error {
	l := f.newLogs(f.readPatterns(&s.Report))
	return f.records.WithStore(ctx, func(checkpoints ipdb.Store) error {
		store := logStore{logs: l, inputs: l.scanInputs(nil, &s.Report), stored: checkpoints.Checkpoint}
		for i, input := range store.inputs {
			position, err := store.Checkpoint(ctx, input.Former.Position)
			if err == nil && len(position) == 0 {
				position, err = store.Checkpoint(ctx, input.Checkpoints.Position)
			}
			if err != nil {
				return err
			}
			g, source := l.groups[i], input.Source
			status := SourceStatus{Name: cmp.Or(g.Glob, g.Name())}
			if s.Running {
				status.Activity = new(activity[input.Name])
			}
			if input.Fallback != nil && (logtail.IsJournalPosition(position) || len(position) == 0 && !intake.LogExists(g.Glob)) {
				status.Name, source = journalName(g), input.Fallback.Journal
			}
			backlog, err := source.Behind(ctx, position)
			s.problem(l.failed(input.Name, err))
			status.Paths, status.Behind = backlog.Paths, backlog.Bytes
			for _, file := range g.Files {
				status.Patterns = append(status.Patterns, file.Name)
			}
			s.Sources = append(s.Sources, status)
		}
		return nil
	})
}
