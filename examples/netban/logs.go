package main

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/offences"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/logcount"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/logtail"
	"github.com/nftward/nftward/patterns/stock"
)

const counterName = "netban"

// logs say where offences are written, and what they look like.
type logs struct {
	patterns []*patterns.File
	globs    []string // if set, these are read in place of the patterns' own logs
}

func (l *localConfig) logs(log *slog.Logger) (logs, error) {
	files, err := l.patternFiles(log)
	if err != nil {
		return logs{}, err
	}
	if len(l.files) == 0 {
		files, err = lendLogs(files)
		return logs{patterns: files}, err
	}
	// The usual "file = /var/log/auth.log" must not keep netban from the journal.
	if len(l.files) > 1 || slices.ContainsFunc(files, func(f *patterns.File) bool { return !namesLog(f, l.files[0]) }) {
		return logs{files, l.files}, nil
	}
	for _, f := range files {
		f.Glob = l.files[0]
	}
	return logs{patterns: files}, nil
}

func namesLog(f *patterns.File, path string) bool {
	return slices.ContainsFunc(f.Globs(), func(glob string) bool { return filepath.Base(glob) == filepath.Base(path) })
}

// lendLogs has a pattern file that names no log read those of all the others.
func lendLogs(files []*patterns.File) (placed []*patterns.File, _ error) {
	groups := slices.DeleteFunc(offences.Groups(files), func(g offences.Group) bool { return g.Name() == "" })
	if len(groups) == 0 {
		return nil, errors.New("the patterns name no log; set file in [local]")
	}
	for _, f := range files {
		if f.Glob != "" || len(f.Journal) > 0 {
			placed = append(placed, f)
			continue
		}
		for _, g := range groups {
			lent := *f
			lent.Glob, lent.Journal = g.Glob, g.Journal
			placed = append(placed, &lent)
		}
	}
	return placed, nil
}

func (l logs) String() string {
	names := slices.Clone(l.globs)
	if len(names) == 0 {
		for _, g := range offences.Groups(l.patterns) {
			names = append(names, g.Name())
		}
	}
	return strings.Join(names, ", ")
}

// nameRule names a ban for its pattern file, or if there are several for the section.
func (l logs) nameRule(b *admin.Ban) {
	if b.Rule == "" && len(l.patterns) == 1 {
		b.Rule = l.patterns[0].Name
	} else if b.Rule == "" {
		b.Rule = "local"
	}
}

func (l logs) counter(ctx context.Context, engine *ipdb.Engine, log *slog.Logger) (*logcount.Counter, error) {
	l.warnOfAbsent(log)
	opts := logcount.Options{Samples: true, Logger: log}
	if len(l.globs) == 0 {
		return logcount.NewForPatterns(ctx, engine, counterName, l.patterns, opts)
	}
	matcher, err := patterns.New(l.patterns, patterns.Options{})
	if err != nil {
		return nil, err
	}
	return logcount.New(ctx, engine, counterName, logtail.Files{Globs: l.globs, Logger: log}, matcher, opts)
}

// warnOfAbsent names the logs that do not exist, unless the journal stands in for them.
func (l logs) warnOfAbsent(log *slog.Logger) {
	globs := slices.Clone(l.globs)
	for _, g := range offences.Groups(l.patterns) {
		if len(l.globs) == 0 && g.Glob != "" && !g.HasFallback() {
			globs = append(globs, g.Glob)
		}
	}
	for _, glob := range globs {
		if found, _ := filepath.Glob(glob); len(found) == 0 {
			log.Warn("there is no such log yet; if the daemon writes only to the journal, remove file from [local]", "file", glob)
		}
	}
}

func (l *localConfig) patternFiles(log *slog.Logger) (files []*patterns.File, err error) {
	if len(l.patterns) == 0 {
		f, err := stock.Load("openssh")
		if err != nil {
			return nil, err
		}
		f.Exprs = slices.DeleteFunc(f.Exprs, func(e patterns.Expr) bool { return !strings.Contains(e.Text, "Failed password") })
		return []*patterns.File{f}, nil
	}
	for _, name := range l.patterns {
		f, err := loadPatterns(name)
		if f == nil {
			return nil, err
		} else if err != nil {
			log.Error("a pattern file has bad lines, and the rest of it is used", "error", err)
		}
		for _, note := range f.Notes {
			log.Warn("a pattern file may not do what was meant", "note", note)
		}
		if kind := f.Ports.Kind; kind == patterns.PortsTest || kind == patterns.PortsUpdate {
			log.Warn("a pattern file is left out, because it is not meant to ban", "file", name, "ports", f.Ports.String())
		} else {
			files = append(files, f)
		}
	}
	if !slices.ContainsFunc(files, func(f *patterns.File) bool { return len(f.Exprs) > 0 }) {
		return nil, errors.New("the patterns have no expression that can ban; mend them, or remove patterns from [local]")
	}
	return files, nil
}

func loadPatterns(name string) (*patterns.File, error) {
	if !filepath.IsAbs(name) {
		return stock.Load(name)
	}
	f, err := regular.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return patterns.Read(name, f)
}
