package ipdb

import (
	"bytes"
	"cmp"
	"container/list"
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

// MemoryOptions configure [NewMemory].
type MemoryOptions struct {
	// MaxRecords bounds the store; the default is 250,000, which take 200 MB
	// with one sample line each. To make room, the store forgets the count that
	// changed longest ago. It never forgets a ban: when it holds nothing else,
	// it ignores new keys until Prune frees some. [MemoryStats] count them, and
	// the engine's [Stats] have an error.
	MaxRecords int
}

// Memory is a [Store] that lasts as long as its process.
type Memory struct {
	limit int

	mu          sync.RWMutex
	entries     map[Key]*entry
	feed        []feedItem // by seq; superseded items stay until compact
	evictable   list.List  // of *entry, least recently changed first
	checkpoints map[string][]byte
	seq         uint64
	refused     uint64
}

type entry struct {
	Record
	inEvictable *list.Element
}

type feedItem struct {
	seq   uint64
	entry *entry
}

func (f feedItem) superseded() bool { return f.entry.Seq != f.seq }

// NewMemory returns an empty store.
func NewMemory(opts MemoryOptions) *Memory {
	return &Memory{
		limit:       cmp.Or(opts.MaxRecords, 250_000),
		entries:     make(map[Key]*entry),
		checkpoints: make(map[string][]byte),
	}
}

// Apply implements [Store].
func (m *Memory) Apply(ctx context.Context, batch Batch) ([]Change, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	changes, err := batch.Fold(m.load)
	if err != nil {
		return nil, err
	}
	saved := changes[:0]
	for _, change := range changes {
		if m.save(&change.New) {
			saved = append(saved, change)
		}
	}
	for _, c := range batch.Checkpoints {
		if len(c.Value) == 0 {
			delete(m.checkpoints, c.Name)
		} else {
			m.checkpoints[c.Name] = bytes.Clone(c.Value)
		}
	}
	if len(m.feed) > 2*len(m.entries) {
		m.compact()
	}
	return saved, nil
}

func (m *Memory) load(keys []Key) ([]Record, error) {
	var found []Record
	for _, key := range keys {
		if e := m.entries[key]; e != nil {
			found = append(found, e.Record)
		}
	}
	return found, nil
}

// save numbers and keeps a record, unless there is no room for it.
func (m *Memory) save(r *Record) bool {
	e := m.entries[r.Key]
	if e == nil {
		e = m.freeEntry()
		if e == nil {
			m.refused++
			return false
		}
		m.entries[r.Key] = e
	}
	m.seq++
	r.Seq = m.seq
	e.Record = *r
	m.feed = append(m.feed, feedItem{r.Seq, e})
	m.removeFromEvictable(e)
	if r.onlyCounts() {
		e.inEvictable = m.evictable.PushBack(e)
	}
	return true
}

// onlyCounts reports whether the record holds no ban or lift, past or present.
func (r *Record) onlyCounts() bool {
	for i := range r.tallies() {
		t := r.tally(i)
		if !t.BanAt.IsZero() || !t.Lifted.IsZero() {
			return false
		}
	}
	return true
}

// freeEntry returns an unused entry, or nil. An evicted one is used again, since
// the feed would keep it alive anyway.
func (m *Memory) freeEntry() *entry {
	if len(m.entries) < m.limit {
		return new(entry)
	}
	oldest := m.evictable.Front()
	if oldest == nil {
		return nil
	}
	e := oldest.Value.(*entry)
	m.remove(e)
	return e
}

var errMemoryFull = errors.New("the memory store is full of bans and lifts, and ignores new offenders; raise MaxRecords")

func (m *Memory) checkRoom() error {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if len(m.entries) >= m.limit && m.evictable.Len() == 0 {
		return errMemoryFull
	}
	return nil
}

func (m *Memory) remove(e *entry) {
	m.removeFromEvictable(e)
	delete(m.entries, e.Key)
	e.Record = Record{}
}

func (m *Memory) removeFromEvictable(e *entry) {
	if e.inEvictable != nil {
		m.evictable.Remove(e.inEvictable)
		e.inEvictable = nil
	}
}

func (m *Memory) compact() { m.feed = slices.DeleteFunc(m.feed, feedItem.superseded) }

// Get implements [Store].
func (m *Memory) Get(_ context.Context, key Key) (Record, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if e := m.entries[key]; e != nil {
		return e.Record, nil
	}
	return Record{Key: key}, nil
}

// Changes implements [Store].
func (m *Memory) Changes(_ context.Context, after uint64, limit int) ([]Record, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	i, found := slices.BinarySearchFunc(m.feed, after, func(f feedItem, seq uint64) int { return cmp.Compare(f.seq, seq) })
	if found {
		i++
	}
	var records []Record
	for ; i < len(m.feed) && len(records) < limit; i++ {
		if !m.feed[i].superseded() {
			records = append(records, m.feed[i].entry.Record)
		}
	}
	return records, nil
}

// Checkpoint implements [Store].
func (m *Memory) Checkpoint(_ context.Context, name string) ([]byte, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return bytes.Clone(m.checkpoints[name]), nil
}

// Prune implements [Store].
func (m *Memory) Prune(_ context.Context, now time.Time) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, e := range m.entries {
		if !e.Expires().After(now) {
			m.remove(e)
		}
	}
	m.compact()
	return nil
}

// MemoryStats count what a [Memory] has done since it was made.
type MemoryStats struct {
	Refused uint64 `json:"refused"` // new keys ignored because the store was full of bans
}

// Stats returns the store's figures.
func (m *Memory) Stats() MemoryStats {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return MemoryStats{Refused: m.refused}
}
