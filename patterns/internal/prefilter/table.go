package prefilter

import (
	"encoding/binary"
	"math/bits"

	"github.com/nftward/nftward/patterns/internal/literal"
)

const (
	maxWindow  = 8
	goodWindow = 5 // enough bytes to tell many needles apart
	maxStride  = 4
	sieveBits  = 19
)

// A table finds needles by hashes of windows into them. All the windows have
// the same width, so the cost of a position does not depend on their number.
//
// It looks only at every stride'th position. Each needle has that many windows,
// at consecutive offsets, so one of them always falls on such a position.
type table struct {
	mask   uint64 // keeps a window of eight bytes, without its case bits
	stride int
	sieve  [1 << sieveBits / 64]uint64 // a bit for each hash that a window has
	slots  []*window                   // chains, by fewer bits of the hash
	vector *vectorSieve                // nil if the processor or the needles do not suit it
}

type needle struct {
	id    int // among those of the Filter
	text  literal.Text
	users []int // the expressions that it stands for
}

type window struct {
	bytes  uint64 // masked
	offset int    // in the needle
	needle *needle
	next   *window
}

func newTable(texts []string, firstID int, users map[string][]int, vectors bool) *table {
	vectors = vectors && len(texts) <= maxVectorWindows
	span := maxWindow + maxStride - 1 // of a needle's windows together
	for _, text := range texts {
		span = min(span, len(text))
	}
	stride := 1
	if !vectors {
		stride = min(max(span-goodWindow+1, 1), maxStride)
	}
	width := min(span-stride+1, maxWindow)
	t := &table{
		mask:   0xdfdfdfdfdfdfdfdf >> (8 * (maxWindow - width)),
		stride: stride,
		slots:  make([]*window, 2<<bits.Len(uint(stride*len(texts)))),
	}
	var windows []string
	for i, first := range bestWindows(texts, width, stride) {
		n := &needle{id: firstID + i, users: users[texts[i]]}
		for _, b := range []byte(texts[i]) {
			n.text.Append(b, isLower(b))
		}
		for offset := first; offset < first+stride; offset++ {
			text := texts[i][offset:][:width]
			windows = append(windows, text)
			t.add(&window{bytes: literal.Load([]byte(text), 0) & t.mask, offset: offset, needle: n})
		}
	}
	if vectors {
		t.vector = newVectorSieve(windows)
	}
	return t
}

func (t *table) add(w *window) {
	h := hash(w.bytes)
	t.sieve[h/64] |= 1 << (h % 64)
	w.next, *t.slot(h) = *t.slot(h), w
}

func isLower(b byte) bool { return 'a' <= b && b <= 'z' }

func hash(window uint64) uint64 { return window * 0x9e3779b97f4a7c15 >> (64 - sieveBits) }

func (t *table) slot(h uint64) **window { return &t.slots[h&uint64(len(t.slots)-1)] }

// skip goes on from pos by strides, and stops no later than at a window.
func (t *table) skip(buf []byte, pos int) int {
	if t.vector != nil {
		return t.vector.skip(buf, pos)
	}
	mask, stride, sieve := t.mask, t.stride, &t.sieve
	for ; pos >= 0 && pos < len(buf)-7; pos += stride {
		h := hash(binary.LittleEndian.Uint64(buf[pos:pos+8:pos+8]) & mask)
		if sieve[h/64]&(1<<(h%64)) != 0 {
			break
		}
	}
	return pos
}

// A cursor visits the occurrences of a table's needles, in the order of their windows.
type cursor struct {
	table *table
	pos   int     // of the window; len(buf) after the last
	found *window // what occurs there
}

func (c *cursor) advance(buf []byte) {
	t, pos := c.table, c.pos
	var w *window
	var bytes uint64
	if c.found != nil {
		w, bytes = c.found.next, c.found.bytes
	}
	for {
		for ; w != nil; w = w.next {
			if w.bytes == bytes && w.needle.text.At(buf, pos-w.offset) {
				c.pos, c.found = pos, w
				return
			}
		}
		if pos = t.skip(buf, pos+t.stride); pos >= len(buf) {
			c.pos, c.found = len(buf), nil
			return
		}
		bytes = literal.Load(buf, pos) & t.mask
		w = *t.slot(hash(bytes))
	}
}
