package ipdb

import (
	"context"
	"fmt"
	"hash/maphash"
	"slices"
	"time"
)

// noBan is the end of a ban that is not in force. No record can hold that time.
var noBan = time.Unix(-1, 0)

// read sorts the records after a cursor into bans and lifts. The caller holds the follower.
func (e *Engine) read(ctx context.Context, after uint64) (bans []Ban, lifted []Key, cursor uint64, err error) {
	now, jump := e.opts.Now(), e.follower.jump
	cursor = after
	// At a start there may be millions, which one growing slice would copy many times.
	var full [][]Ban
	var rule string
	for r, err := range Records(ctx, e.store, after) {
		if err != nil {
			return nil, nil, 0, fmt.Errorf("read the bans: %w", err)
		}
		if cursor = r.Seq; r.onlyCounts() {
			continue
		}
		ban, banned := r.banDespite(jump, now)
		if !banned || e.exempt.Overlaps(r.Key.Prefix) {
			ban = Ban{r.Key, noBan}
		}
		if ban.Key.Rule != rule {
			rule = ban.Key.Rule
		}
		ban.Key.Rule = rule // neighbours share one copy
		if bans = append(bans, ban); len(bans) == pageSize {
			full, bans = append(full, bans), make([]Ban, 0, pageSize)
		}
	}
	bans = slices.DeleteFunc(latest(slices.Concat(append(full, bans)...)), func(b Ban) bool {
		ended := b.Until.Equal(noBan)
		if ended {
			lifted = append(lifted, b.Key)
		}
		return ended
	})
	return bans, lifted, cursor, nil
}

// latest keeps each key's last ban: a record that changes while it is read comes
// twice. That is rare, so only keys whose hashes meet in a bitmap go in a map.
func latest(bans []Ban) []Ban {
	seed, seen := maphash.MakeSeed(), make([]uint64, len(bans)/2+1)
	last := map[Key]int{}
	hashes := make([]uint64, len(bans))
	for i := range bans {
		hashes[i] = maphash.Comparable(seed, bans[i].Key)
	}
	locate := func(i int) (word int, bit uint64) {
		return int(hashes[i] / 64 % uint64(len(seen))), 1 << (hashes[i] % 64)
	}
	shared := make([]uint64, len(seen))
	for i := range bans {
		word, bit := locate(i)
		if seen[word]&bit != 0 {
			shared[word] |= bit
			last[bans[i].Key] = i
		}
		seen[word] |= bit
	}
	kept := bans[:0]
	for i := range bans {
		if word, bit := locate(i); shared[word]&bit == 0 || last[bans[i].Key] <= i {
			kept = append(kept, bans[i])
		}
	}
	return kept
}
