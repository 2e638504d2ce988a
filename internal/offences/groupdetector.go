package offences

import (
	"context"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/logtail"
)

// A groupDetector matches with the files of every group that reads the same log,
// and reports the matches of its own. A line then counts once, for the first
// file that matches it.
type groupDetector struct {
	Detector
	group   Group
	byFiles map[string]*patterns.Matcher

	own  *patterns.Matcher // of the group's files alone; nil without a fallback
	seen []patterns.Match  // what own finds in the last chunk
}

func (d *groupDetector) Detect(ctx context.Context, chunk logtail.Chunk) ([]ipdb.Offence, error) {
	d.seen = reuse(d.seen)
	return d.Detector.Detect(ctx, chunk)
}

func (d *groupDetector) owns(ctx context.Context, m patterns.Match) bool {
	owned := slices.Contains(d.group.Files, m.File)
	switch {
	case d.own == nil:
	case owned:
		d.seen = append(d.seen, m)
	default: // it shows all the same that the daemon writes to this log
		d.seen = slices.AppendSeq(d.seen, d.own.ScanContext(ctx, m.Line))
	}
	return owned
}

var rotationSuffix = regexp.MustCompile(`(?:\.\d{1,4}|-\d{8,10})?(?:\.(?:gz|bz2|xz|zst))?$`)

func (d *groupDetector) matcherFor(path string) (_ *patterns.Matcher, log string) {
	log = rotationSuffix.ReplaceAllLiteralString(path, "")
	var files []*patterns.File
	for _, placed := range d.group.all {
		reads, _ := filepath.Match(intake.InGoSyntax(placed.glob), log)
		if reads || slices.Contains(d.group.Files, placed.file) {
			files = append(files, placed.file)
		}
	}
	return d.compile(files), log
}

// compile compiles each list of files once.
func (d *groupDetector) compile(files []*patterns.File) *patterns.Matcher {
	var addresses []byte // a file that was made in Go has no path to go by
	for _, file := range files {
		addresses = fmt.Appendf(addresses, "%p", file)
	}
	key := string(addresses)
	if d.byFiles[key] == nil {
		d.byFiles[key], _ = patterns.New(files, patterns.Options{OnTimeout: d.warnOfTimeout}) // it leaves bad expressions out
	}
	return d.byFiles[key]
}

func (d *groupDetector) warnOfTimeout(file *patterns.File, expr *patterns.Expr, _ []byte) {
	d.opts.Logger.Warn("an expression gave up on a line; simplify it", "file", file.Path, "line", expr.Line)
}
