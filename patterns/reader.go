package patterns

import (
	"bytes"
	"context"
	"errors"
	"io"
	"iter"
	"runtime"
	"slices"
	"sync"

	"github.com/nftward/nftward/patterns/envelope"
)

const (
	maxLine    = 16 << 20
	chunkSize  = 256 << 10 // stays in a core's cache between the read and the scan
	maxWorkers = 8         // one reader cannot feed more
)

// ErrLongLine reports that [Matcher.ScanReader] is skipping a line.
var ErrLongLine = errors.New("skipped a line of 16 MiB or more; check that the input is a text log")

// ScanReader is [Matcher.ScanLog] for the whole log that r holds. It matches on as many
// cores as GOMAXPROCS allows, and yields in the order of the input. The Line
// of a Match is valid only until the next one is yielded.
//
// After [ErrLongLine] the scan goes on, if the caller does. Any other error,
// from r or ctx, is the last thing yielded. Only the caller's goroutine reads
// r, and no other outlives the loop.
func (m *Matcher) ScanReader(ctx context.Context, r io.Reader) iter.Seq2[Match, error] {
	return func(yield func(Match, error) bool) {
		p := pipeline{matcher: m, yield: yield}
		if workers := min(runtime.GOMAXPROCS(0), maxWorkers); workers > 1 {
			p.depth = 2 * workers
		}
		defer p.wait()
		for in := (lineReader{r: r}); ; {
			c := p.spareChunk()
			err := in.read(ctx, c)
			// If the next read may block, matches must not wait for it.
			flush := err != nil || !in.busy
			if !p.scan(ctx, c, flush) || errors.Is(err, io.EOF) {
				return
			}
			if err != nil && (!yield(Match{}, err) || !errors.Is(err, ErrLongLine)) {
				return
			}
		}
	}
}

// A chunk is some whole lines, and what they matched.
type chunk struct {
	lines   []byte
	batch   batch
	matches []Match
	err     error // the context's, if that may have cut the scan short
	scanned sync.WaitGroup
}

// A pipeline scans up to depth chunks while the next is being read.
type pipeline struct {
	matcher        *Matcher
	yield          func(Match, error) bool
	log            envelope.Log
	depth          int
	pending, spare []*chunk
}

func (p *pipeline) spareChunk() *chunk {
	last := len(p.spare) - 1
	if last < 0 {
		return &chunk{}
	}
	c := p.spare[last]
	p.spare = p.spare[:last]
	return c
}

// scan takes the next chunk, and reports whether the caller wants more.
func (p *pipeline) scan(ctx context.Context, c *chunk, flush bool) bool {
	c.batch.prepare(p.matcher, &p.log, c.lines)
	if p.depth > 0 && !flush {
		p.pending = append(p.pending, c)
		c.scanned.Go(func() {
			c.matches = c.matches[:0]
			c.err = p.matcher.scanBatch(ctx, &c.batch, func(match *Match) bool {
				c.matches = append(c.matches, *match)
				return true
			})
		})
		return p.deliver(p.depth)
	}
	wanted := p.deliver(0)
	if wanted {
		c.err = p.matcher.scanBatch(ctx, &c.batch, func(match *Match) bool {
			wanted = p.yield(*match, nil)
			return wanted
		})
	}
	return wanted && p.finish(c)
}

// deliver yields the matches of all but so many chunks. It reports whether the caller wants more.
func (p *pipeline) deliver(keep int) bool {
	for len(p.pending) > keep {
		c := p.pending[0]
		p.pending = slices.Delete(p.pending, 0, 1)
		c.scanned.Wait()
		for _, match := range c.matches {
			if !p.yield(match, nil) {
				return false
			}
		}
		if !p.finish(c) {
			return false
		}
	}
	return true
}

// finish yields a chunk's error, or else makes it a spare.
func (p *pipeline) finish(c *chunk) bool {
	if c.err != nil {
		p.yield(Match{}, c.err)
		return false
	}
	p.spare = append(p.spare, c)
	return true
}

func (p *pipeline) wait() {
	for _, c := range p.pending {
		c.scanned.Wait()
	}
}

// A lineReader cuts a stream at line ends.
type lineReader struct {
	r        io.Reader
	partial  []byte // the start of a line whose end is yet to be read
	skipping bool   // inside a line that is too long
	busy     bool   // the last read filled its buffer, so more is likely to be ready
}

// read fills c with whole lines, which are good even if there is an error.
func (in *lineReader) read(ctx context.Context, c *chunk) error {
	buf := append(slices.Grow(c.lines[:0], chunkSize), in.partial...)
	for {
		c.lines, in.partial = buf[:0], in.partial[:0]
		if err := ctx.Err(); err != nil {
			return err
		}
		if len(buf) >= maxLine {
			in.skipping = true
			return ErrLongLine
		}
		old := len(buf)
		buf = slices.Grow(buf, chunkSize/2)
		room := buf[old:min(cap(buf), old+chunkSize, maxLine)]
		n, err := in.r.Read(room)
		in.busy = n == len(room)
		if in.skipping {
			_, rest, ended := bytes.Cut(room[:n], []byte("\n"))
			n, in.skipping = copy(room, rest), !ended
		}
		buf = buf[:old+n]
		if errors.Is(err, io.EOF) {
			c.lines = buf
			return err
		}
		if i := bytes.LastIndexByte(buf[old:], '\n'); i >= 0 {
			c.lines, in.partial = buf[:old+i+1], append(in.partial, buf[old+i+1:]...)
			return err
		}
		if err != nil {
			return err
		}
	}
}
