package offences

import (
	"context"
	"errors"
	"iter"
	"log/slog"
	"net/netip"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/envelope"
	"github.com/nftward/nftward/patterns/logtail"
	"github.com/nftward/nftward/patterns/stock"
)

// A Detector reports each match of pattern files as an [ipdb.Failure], with the
// file's name as its label and the log as its origin. It passes over the second
// line that a daemon logs for one attempt, and joins a container's fragments, which
// is what its state is for.
type Detector struct {
	once      stock.Once
	envelopes intake.Envelopes
	warned    time.Time
	opts      Options
	// matcher returns the matcher for a chunk's path, and the origin of its offences.
	matcher func(path string) (m *patterns.Matcher, origin string)
	// owns hears each match, and is false for one that another detector reports.
	owns  func(context.Context, patterns.Match) bool
	found []ipdb.Offence
	// named is the offender of the last match in the chunk, also of one that does not count.
	named netip.Addr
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

	// FromStart, JournalDir and Journal are FromStart, Directory and Shared of a group's sources.
	FromStart  bool
	JournalDir string
	Journal    *logtail.SharedJournal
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
	d.found, d.named = reuse(d.found), netip.Addr{}
	matcher, origin := d.matcher(chunk.Path)
	unreadable := matcher.Stats().Unreadable
	d.envelopes.Open(chunk, func(log *envelope.Log) { d.collect(ctx, matcher.ScanLog(ctx, log, chunk.Lines), origin) })
	if matcher.Stats().Unreadable > unreadable && time.Since(d.warned) > time.Minute {
		d.warned = time.Now()
		d.opts.Logger.WarnContext(ctx, "skipping a container's lines that are damaged, or longer than 256 KiB", "log", chunk.Path)
	}
	return d.found, ctx.Err()
}

// Offenders implements [intake.Accuser].
func (d *Detector) Offenders(addrs []netip.Addr) []netip.Addr {
	if len(d.found) == 0 && d.named.IsValid() {
		return append(addrs, d.named)
	}
	for i := max(len(d.found)-cap(addrs), 0); i < len(d.found); i++ {
		addrs = append(addrs, d.found[i].Addr)
	}
	return addrs
}

func (d *Detector) collect(ctx context.Context, matches iter.Seq[patterns.Match], origin string) {
	debug := d.opts.Logger.Enabled(ctx, slog.LevelDebug)
	var samples stringPool
	for m := range matches {
		if d.named = m.Addr; !d.owns(ctx, m) || !d.once.Counts(m) {
			continue
		}
		offence := ipdb.Offence{Addr: m.Addr, Count: m.Count, Label: m.File.Name, Origin: origin}
		if d.opts.Samples {
			offence.Sample = samples.add(m.Line[:min(len(m.Line), MaxSampleLen)])
		}
		d.found = append(d.found, offence)
		if debug {
			d.opts.Logger.DebugContext(ctx, "offence", "address", m.Addr, "count", m.Count, "log", origin)
		}
	}
}

// withFragments is the first byte of a state that has a field for the fragments, and
// then the Once. Without fragments the state is the Once alone, which has version 1.
const withFragments = 2

// MarshalBinary implements [intake.Stateful].
func (d *Detector) MarshalBinary() ([]byte, error) {
	once, err := d.once.MarshalBinary()
	if fragments, _ := d.envelopes.MarshalBinary(); len(fragments) > 0 {
		return append(persist.AppendField([]byte{withFragments}, fragments), once...), err
	}
	return once, err
}

// UnmarshalBinary implements [intake.Stateful].
func (d *Detector) UnmarshalBinary(data []byte) error {
	var fragments []byte
	if len(data) > 0 && data[0] == withFragments {
		var ok bool
		if fragments, data, ok = persist.CutField(data[1:]); !ok {
			return errors.New("the state of the log's detector is damaged")
		}
	}
	return errors.Join(d.envelopes.UnmarshalBinary(fragments), d.once.UnmarshalBinary(data))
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
