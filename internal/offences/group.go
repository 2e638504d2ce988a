package offences

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/logtail"
)

// A Group is the pattern files that name the same log and the same journal
// entries. It is one input, and so chooses between the two by itself.
type Group struct {
	Glob    string           // cleaned; empty if the files name only the journal
	Journal patterns.Journal // may be empty
	Files   []*patterns.File

	all []*patterns.File // of every group, in order
}

// Groups sorts pattern files into groups, in the order of their first files.
func Groups(files []*patterns.File) (groups []Group) {
	index := map[[2]string]int{}
	for _, file := range files {
		glob := file.Glob
		if glob != "" {
			glob = filepath.Clean(glob)
		}
		key := [2]string{glob, file.Journal.String()}
		if _, known := index[key]; !known {
			index[key] = len(groups)
			groups = append(groups, Group{Glob: glob, Journal: file.Journal, all: files})
		}
		g := &groups[index[key]]
		g.Files = append(g.Files, file)
	}
	return groups
}

// Name says what the group reads. It differs between groups.
func (g Group) Name() string {
	switch {
	case len(g.Journal) == 0:
		return g.Glob
	case g.Glob == "":
		return "journal: " + g.Journal.String()
	}
	return g.Glob + " or journal: " + g.Journal.String()
}

// Input returns the group's input, without the names of its checkpoints. Its
// offences' origin is the log's path without the suffix of a rotation.
func (g Group) Input(opts Options) intake.Input[ipdb.Offence] {
	m := &matchers{group: g, opts: opts, byFiles: map[string]*patterns.Matcher{}}
	detector := &Detector{opts: opts, matcher: m.forPath, owns: func(f *patterns.File) bool { return slices.Contains(g.Files, f) }}
	input := intake.Input[ipdb.Offence]{Name: g.Name(), Detector: detector}
	journal := logtail.Journal{Matches: g.Journal.Args(), Directory: opts.JournalDir, FromStart: opts.FromStart, Logger: opts.Logger}
	if g.Glob == "" {
		input.Source = journal
		return input
	}
	input.Source = logtail.Files{Globs: []string{g.Glob}, FromStart: opts.FromStart, Logger: opts.Logger}
	if g.HasFallback() {
		input.Fallback = &intake.Fallback{Journal: journal, Matcher: m.of(g.Files)}
	}
	return input
}

// HasFallback reports whether the journal can stand in for the group's log.
func (g Group) HasFallback() bool {
	if g.Glob == "" || len(g.Journal) == 0 {
		return false
	}
	_, err := exec.LookPath("journalctl")
	return err == nil
}

// matchers compiles each list of files that a group needs once.
type matchers struct {
	group   Group
	opts    Options
	byFiles map[string]*patterns.Matcher
}

var rotationSuffix = regexp.MustCompile(`(?:\.\d{1,4}|-\d{8,10})?(?:\.(?:gz|bz2|xz|zst))?$`)

// forPath returns a matcher for the files of every group that reads this log. A
// line then counts once, for the first file that matches it.
func (m *matchers) forPath(path string) (*patterns.Matcher, string) {
	log := rotationSuffix.ReplaceAllLiteralString(path, "")
	var files []*patterns.File
	for _, file := range m.group.all {
		reads, _ := filepath.Match(filepath.Clean(strings.ReplaceAll(file.Glob, "[!", "[^")), log)
		if reads || slices.Contains(m.group.Files, file) {
			files = append(files, file)
		}
	}
	return m.of(files), log
}

func (m *matchers) of(files []*patterns.File) *patterns.Matcher {
	var key string
	for _, file := range files {
		key += fmt.Sprintf("%p", file) // a file that was made in Go has no path
	}
	if m.byFiles[key] == nil {
		m.byFiles[key], _ = patterns.New(files, patterns.Options{OnTimeout: m.warnOfTimeout}) // it leaves bad expressions out
	}
	return m.byFiles[key]
}

func (m *matchers) warnOfTimeout(file *patterns.File, expr *patterns.Expr, _ []byte) {
	m.opts.Logger.Warn("an expression gave up on a line; simplify it", "file", file.Path, "line", expr.Line)
}
