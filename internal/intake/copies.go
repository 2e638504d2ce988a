package intake

import (
	"bytes"
	"context"
	"net/netip"
	"time"

	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/envelope"
	"github.com/nftward/nftward/patterns/logtail"
)

const (
	// copyTime is how long after a match in the journal syslog may write it to the file.
	copyTime = time.Minute
	// maxCopies bounds the addresses that are remembered for each copyTime.
	maxCopies = 1 << 15
)

// copies counts, by address, the journal's recent matches. When the file is
// written again, as many of its matches are the same lines. The two sources
// spell a line differently, so the text cannot tell.
type copies struct {
	recent, older map[netip.Addr]int
	began         time.Time // when recent did
}

// age forgets what is between one and two copyTimes old.
func (c *copies) age() {
	switch age := time.Since(c.began); {
	case age > 2*copyTime:
		*c = copies{recent: map[netip.Addr]int{}, began: time.Now()}
	case age > copyTime:
		*c = copies{recent: map[netip.Addr]int{}, older: c.recent, began: time.Now()}
	}
}

func (c *copies) expect(matches []patterns.Match) {
	c.age()
	for _, m := range matches {
		if len(c.recent) < maxCopies || c.recent[m.Addr] > 0 {
			c.recent[m.Addr] += m.Count
		}
	}
}

// drop returns lines without the expected copies.
func (c *copies) drop(ctx context.Context, matcher *patterns.Matcher, chunk logtail.Chunk) []byte {
	c.age()
	if len(c.recent)+len(c.older) == 0 {
		return chunk.Lines
	}
	kept := make([]byte, 0, len(chunk.Lines))
	for line := range bytes.Lines(chunk.Lines) {
		isCopy := false
		for m := range matcher.ScanLog(ctx, &envelope.Log{Format: chunk.Format}, line) {
			isCopy = take(c.older, m) || take(c.recent, m)
		}
		if !isCopy {
			kept = append(kept, line...)
		}
	}
	return kept
}

func take(counts map[netip.Addr]int, m patterns.Match) bool {
	n, expected := counts[m.Addr]
	if n > m.Count {
		counts[m.Addr] = n - m.Count
	} else {
		delete(counts, m.Addr)
	}
	return expected
}
