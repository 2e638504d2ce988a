package offences

import (
	"os/exec"

	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/logtail"
)

// A Group is the pattern files that name the same log and the same journal
// entries. It is one input, and so chooses between the two by itself.
type Group struct {
	Glob    string           // see Place; empty if the files name only the journal
	Journal patterns.Journal // may be empty
	Files   []*patterns.File

	all []placedFile // of every group, in order
}

type placedFile struct {
	file *patterns.File
	glob string
}

// Groups sorts pattern files into groups, in the order of their first files.
func Groups(files []*patterns.File) (groups []Group) {
	index := map[[2]string]int{}
	all := make([]placedFile, len(files))
	for i, file := range files {
		glob := Place(file)
		all[i] = placedFile{file, glob}
		key := [2]string{glob, file.Journal.String()}
		if _, known := index[key]; !known {
			index[key] = len(groups)
			groups = append(groups, Group{Glob: glob, Journal: file.Journal, all: all})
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
	detector := &groupDetector{group: g, byFiles: map[string]*patterns.Matcher{}}
	detector.Detector = Detector{opts: opts, matcher: detector.matcherFor, owns: detector.owns}
	input := intake.Input[ipdb.Offence]{Name: g.Name(), Detector: detector}
	journal := logtail.Journal{Matches: g.Journal.Args(), Directory: opts.JournalDir, Shared: opts.Journal, FromStart: opts.FromStart, Logger: opts.Logger}
	if g.Glob == "" {
		input.Source = journal
		return input
	}
	input.Source = logtail.Files{Globs: []string{g.Glob}, FromStart: opts.FromStart, Logger: opts.Logger}
	if g.HasFallback() {
		detector.own = detector.compile(g.Files)
		input.Fallback = &intake.Fallback{Journal: journal, Matcher: detector.own, Seen: func() []patterns.Match { return detector.seen }}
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
