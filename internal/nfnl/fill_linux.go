package nfnl

import (
	"iter"
	"time"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"
)

// The kernel doubles a hash set's table in the background once it is three
// quarters full. Elements that arrive meanwhile take a slow path, and hold up the
// doubling so that it never catches up. Waiting for it is several times quicker.
const (
	firstRest   = 3 << 12 // elements; a smaller set is filled in one step
	restMargin  = 16      // elements past the threshold
	restPerItem = 250 * time.Nanosecond
)

// A rest is an offset in a batch at which a step ends, and the wait after it.
type rest struct {
	at   int
	wait time.Duration
}

// Fill is AddElements for a new hash set that no rule uses yet. With
// [Conn.CommitInSteps] a large one takes several transactions, and less time.
func (b *Batch) Fill(s *nftables.Set, elems iter.Seq[Element]) {
	runs := b.newRuns(s, unix.NFT_MSG_NEWSETELEM)
	n, threshold := 0, firstRest
	for e := range elems {
		n++
		if n > threshold+restMargin {
			runs.end()
			b.rests = append(b.rests, rest{len(b.data), time.Duration(threshold) * restPerItem})
			threshold *= 2
		}
		runs.add(e)
	}
	runs.end()
}

// nextRest returns the first rest after an offset, or else the batch's end.
func (b *Batch) nextRest(after int) rest {
	for _, r := range b.rests {
		if r.at > after {
			return r
		}
	}
	return rest{at: len(b.data)}
}
