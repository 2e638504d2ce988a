package offences

import (
	"context"
	"log/slog"
	"strings"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/logtail"
	"github.com/nftward/nftward/patterns/stock"
)

// A Detector reports each match of pattern files as an [ipdb.Failure], with the
// file's name as its label and the log as its origin. It passes over the second
// line that sshd logs for one attempt, which is what its state is for.
type Detector struct {
	stock.Once
	opts Options
	// matcher returns the matcher for a chunk's path, and the origin of its offences.
	matcher func(path string) (m *patterns.Matcher, origin string)
	// owns hears each match, and is false for one that another detector reports.
	owns  func(context.Context, patterns.Match) bool
	found []ipdb.Offence
}

// Options adjust a [Detector], and the sources of a [Group].
type Options struct {
	// Samples keeps the matching lines in the offences.
	Samples bool
	// OnRead hears the size of each chunk.
	OnRead func(bytes int)
	// Logger hears of each offence at the debug level, of slow expressions, and
	// from the sources. It must not be nil.
	Logger *slog.Logger

	// FromStart and JournalDir are FromStart and Directory of a group's sources.
	FromStart  bool
	JournalDir string
}

// NewDetector returns a detector for all that a matcher finds.
func NewDetector(matcher *patterns.Matcher, opts Options) *Detector {
	return &Detector{
		opts:    opts,
		matcher: func(path string) (*patterns.Matcher, string) { return matcher, path },
		owns:    func(context.Context, patterns.Match) bool { return true },
	}
}

// Detect implements [intake.Detector].
func (d *Detector) Detect(ctx context.Context, chunk logtail.Chunk) ([]ipdb.Offence, error) {
	if d.opts.OnRead != nil {
		d.opts.OnRead(len(chunk.Lines))
	}
	d.found = reuse(d.found)
	debug := d.opts.Logger.Enabled(ctx, slog.LevelDebug)
	matcher, origin := d.matcher(chunk.Path)
	var samples stringPool
	for m := range matcher.ScanContext(ctx, chunk.Lines) {
		if !d.owns(ctx, m) || !d.Counts(m) {
			continue
		}
		offence := ipdb.Offence{Addr: m.Addr, Count: m.Count, Label: m.File.Name, Origin: origin}
		if d.opts.Samples {
			offence.Sample = samples.add(m.Line[:min(len(m.Line), maxSampleLen)])
		}
		d.found = append(d.found, offence)
		if debug {
			d.opts.Logger.DebugContext(ctx, "offence", "address", m.Addr, "count", m.Count, "log", chunk.Path)
		}
	}
	return d.found, ctx.Err()
}

// A stringPool makes many short strings in a few allocations.
type stringPool struct{ block strings.Builder }

func (p *stringPool) add(text []byte) string {
	if size := p.block.Cap(); len(text) > size-p.block.Len() {
		p.block.Reset()
		p.block.Grow(max(len(text), min(2*size, 32<<10)))
	}
	p.block.Write(text)
	return p.block.String()[p.block.Len()-len(text):]
}

// reuse empties a buffer. That of a flood is kept only for as long as the flood lasts.
func reuse[T any](buffer []T) []T {
	if len(buffer) < cap(buffer)/8 {
		return nil
	}
	return buffer[:0]
}
