// Package health keeps the errors of a service's parts, so that one place can say
// whether it protects.
package health

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
)

// Parts holds the error of each part that is failing. K names a part; it is
// logged as fmt prints it. Parts is safe for concurrent use.
type Parts[K comparable] struct {
	Log *slog.Logger // must be set

	mu       sync.Mutex
	failures []failure[K] // oldest first
}

type failure[K comparable] struct {
	part K
	err  error
}

// Set records a part's error, or with nil that it works, and logs each change once.
// It ignores an error once ctx has ended, since that may be its cause.
func (p *Parts[K]) Set(ctx context.Context, part K, err error) {
	if err != nil && ctx.Err() != nil {
		return
	}
	switch before := p.swap(part, err); {
	case err != nil && (before == nil || before.Error() != err.Error()):
		p.Log.ErrorContext(ctx, "protection falls short", "part", part, "error", err)
	case err == nil && before != nil:
		p.Log.InfoContext(ctx, "working again", "part", part)
	}
}

func (p *Parts[K]) swap(part K, err error) (before error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.IndexFunc(p.failures, func(f failure[K]) bool { return f.part == part })
	if i < 0 {
		if err != nil {
			p.failures = append(p.failures, failure[K]{part, err})
		}
		return nil
	}
	before, p.failures[i].err = p.failures[i].err, err
	if err == nil {
		p.failures = slices.Delete(p.failures, i, i+1)
	}
	return before
}

// Err joins the errors. One that several parts have run into is given once.
func (p *Parts[K]) Err() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	var errs []error
	for _, f := range p.failures {
		if !slices.ContainsFunc(errs, func(err error) bool { return errors.Is(err, f.err) }) {
			errs = append(errs, f.err)
		}
	}
	return errors.Join(errs...)
}
