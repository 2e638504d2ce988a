// Package hooks keeps functions that each last as long as a context.
package hooks

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
)

// A List is safe for concurrent use, and to read it takes no lock. The zero value is empty.
type List[F any] struct {
	changing sync.Mutex
	list     atomic.Pointer[[]*F]
}

// Add adds a function until ctx ends.
func (l *List[F]) Add(ctx context.Context, f F) {
	l.change(func(list []*F) []*F { return append(list, &f) })
	context.AfterFunc(ctx, func() {
		l.change(func(list []*F) []*F { return slices.DeleteFunc(list, func(other *F) bool { return other == &f }) })
	})
}

func (l *List[F]) change(edit func([]*F) []*F) {
	l.changing.Lock()
	defer l.changing.Unlock()
	l.list.Store(new(edit(slices.Clone(l.All()))))
}

// All returns the functions, in the order in which they were added. Do not change the slice.
func (l *List[F]) All() []*F {
	if list := l.list.Load(); list != nil {
		return *list
	}
	return nil
}
