package accesslog

import (
	"container/heap"
	"time"
)

// Servers write a request when it ends, and some stamp it with its start. So
// entries are held for a while, and passed on in order of time.
const (
	reorderSpan  = 2 * time.Minute
	reorderBytes = 16 << 20
)

type numbered struct {
	Request
	line, size int
}

// A sorter is a heap of entries, earliest first.
type sorter struct {
	entries []numbered
	bytes   int // of their lines
}

func (s *sorter) Len() int      { return len(s.entries) }
func (s *sorter) Swap(i, j int) { s.entries[i], s.entries[j] = s.entries[j], s.entries[i] }
func (s *sorter) Less(i, j int) bool {
	a, b := &s.entries[i], &s.entries[j]
	order := a.Time.Compare(b.Time)
	return order < 0 || order == 0 && a.line < b.line
}

func (s *sorter) Push(x any) {
	e := x.(numbered)
	s.entries, s.bytes = append(s.entries, e), s.bytes+e.size
}

func (s *sorter) Pop() any {
	end := len(s.entries) - 1
	e := s.entries[end]
	s.entries[end] = numbered{}
	s.entries, s.bytes = s.entries[:end], s.bytes-e.size
	return e
}

// add takes an entry, and passes on those that nothing can precede any more.
func (s *sorter) add(e numbered, visit func(Request) error) error {
	for s.Len() > 0 && (s.bytes >= reorderBytes || e.Time.Sub(s.entries[0].Time) > reorderSpan) {
		if err := visit(heap.Pop(s).(numbered).Request); err != nil {
			return err
		}
	}
	heap.Push(s, e)
	return nil
}

func (s *sorter) drain(visit func(Request) error) error {
	for s.Len() > 0 {
		if err := visit(heap.Pop(s).(numbered).Request); err != nil {
			return err
		}
	}
	return nil
}
