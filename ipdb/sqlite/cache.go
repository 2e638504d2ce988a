package sqlite

import (
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/ipdb"
)

const (
	// maxCached records take about 25 MB with three sample lines each.
	maxCached = 1 << 15
	// cacheLife frees the memory after a flood, and makes room for new offenders during one.
	cacheLife = 15 * time.Second
)

// A stamp differs from the one before if anything has been written in between. The first
// two numbers are a connection's own, so to change connections also changes the stamp.
type stamp struct {
	otherWrites, ownWrites, lastSeq int64
}

const stampQuery = `SELECT data_version, total_changes(),
	(SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'nftward_records') FROM pragma_data_version`

// A recordCache holds the records that this store has lately written again, so that a
// flood from the same sources does not read each one back for every batch. Only the
// holder of the writer's lock uses it.
type recordCache struct {
	stamp   stamp // of the database in which these are the current records
	records map[ipdb.Key]*ipdb.Record
}

type cacheHolder struct{ atomic.Pointer[recordCache] }

// at returns the cache for a database with this stamp. For a batch that is too small
// to start one, it may be nil.
func (h *cacheHolder) at(now stamp, batchSize int) *recordCache {
	c := h.Load()
	if c == nil && batchSize >= groupSize {
		c = &recordCache{records: map[ipdb.Key]*ipdb.Record{}}
		h.Store(c)
		time.AfterFunc(cacheLife, func() { h.Store(nil) })
	}
	if c != nil && c.stamp != now {
		clear(c.records)
	}
	return c
}

func (c *recordCache) get(key ipdb.Key) *ipdb.Record {
	if c == nil {
		return nil
	}
	return c.records[key]
}

// put may come before the commit: if that fails, the stamp's lastSeq will not match.
func (c *recordCache) put(changes []ipdb.Change, after stamp) {
	c.stamp = after
	for i := range changes {
		change := &changes[i]
		if r := c.records[change.New.Key]; r != nil {
			*r = change.New
		} else if change.Old.Seq != 0 && len(c.records) < maxCached {
			c.records[change.New.Key] = new(change.New)
		}
	}
}
