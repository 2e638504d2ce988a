package logtail

import (
	"cmp"
	"path/filepath"
	"slices"
)

// shortBacklog is the most that a log may be behind, and still go ahead of the
// logs that are further behind.
const shortBacklog = 16 << 10

// A logName is the place of a log before any rotation.
type logName struct{ dir, name string }

func (f *file) logName() logName { return cmp.Or(f.formerly, logName{filepath.Dir(f.path), f.log}) }

// A series is a log with its rotated forms, oldest first.
type series struct {
	files  []*file
	queued bool
}

// next returns the oldest file that has something to read, or nil.
func (s *series) next() *file {
	for _, f := range s.files {
		if f.pending {
			return f
		}
	}
	return nil
}

func (s *series) newest() *file { return s.files[len(s.files)-1] }

func (s *series) isShort() bool {
	var unread int64
	for _, f := range s.files {
		if f.pending && f.archive != nil {
			return false
		}
		if f.pending {
			unread += f.unread()
		}
	}
	return unread <= shortBacklog
}

// turns decides which file gives the next chunk. A round is one chunk from each
// log that is a little behind, then one chunk from one of those far behind.
type turns struct {
	short, long []*series
	shortLeft   int // how many of short belong to this round
	count       int // of the turns so far
	// unpacking is the last archive that had a turn. It is finished before the
	// next is begun, since each needs memory and perhaps a process.
	unpacking *file
}

// regroup starts afresh with files, which are sorted oldest first.
func (q *turns) regroup(files []*file) {
	byName := map[logName]*series{}
	var all []*series
	for _, f := range files {
		name := f.logName()
		if f.series = byName[name]; f.series == nil {
			f.series = &series{}
			byName[name], all = f.series, append(all, f.series)
		}
		f.series.files = append(f.series.files, f)
	}
	q.short, q.long = nil, nil
	for _, s := range all {
		q.add(s)
	}
	slices.SortStableFunc(q.long, func(a, b *series) int { return cmp.Compare(a.next().lastTurn, b.next().lastTurn) })
}

// add queues s, if it has something to read.
func (q *turns) add(s *series) {
	if s.queued || s.next() == nil {
		return
	}
	s.queued = true
	if s.isShort() {
		q.short = append(q.short, s)
	} else {
		q.long = append(q.long, s)
	}
}

func (q *turns) idle() bool { return len(q.short)+len(q.long) == 0 }

// take returns the file whose turn it is, or nil. The caller reads a chunk of
// it, and then adds s again.
func (q *turns) take() (f *file, s *series) {
	for f == nil {
		if q.idle() {
			return nil, nil
		}
		s = q.pop()
		s.queued = false
		f = s.next()
	}
	q.count++
	f.lastTurn = q.count
	if f.archive != nil {
		if q.unpacking == nil || !q.unpacking.pending {
			q.unpacking = f
		}
		f = q.unpacking
	}
	return f, s
}

func (q *turns) pop() (s *series) {
	if q.shortLeft < 0 {
		q.shortLeft = len(q.short)
	}
	if len(q.short) > 0 && (q.shortLeft > 0 || len(q.long) == 0) {
		s, q.short, q.shortLeft = q.short[0], q.short[1:], max(q.shortLeft-1, 0)
		return s
	}
	// The next round is counted when it begins, to take in the lines written until then.
	s, q.long, q.shortLeft = q.long[0], q.long[1:], -1
	return s
}
