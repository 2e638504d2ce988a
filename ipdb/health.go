package ipdb

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
)

// A part is something that can fail. The engine's own are apart from its callers',
// so that no name given to SetHealth clears them.
type part struct {
	name string
	own  bool
}

var (
	partEnforcement = part{"enforcement", true}
	partExempt      = part{"the never-ban list", true}
	partReading     = part{"reading the store", true}
	partRoom        = part{"room in the store", true}
	partWriting     = part{"writing the store", true}
)

type failure struct {
	part part
	err  error
}

// health holds the error of each part that is failing.
type health struct {
	log *slog.Logger

	mu       sync.Mutex
	failures []failure // oldest first
}

// SetHealth records whether a named part of your program that feeds or follows the engine
// works, such as the reader of a log. Until it is set to nil, err is joined into
// the Err of [Engine.Stats], so it should say what failed. Each change is logged
// once, however often it is set.
func (e *Engine) SetHealth(name string, err error) {
	e.health.set(context.Background(), part{name: name}, err)
}

// set ignores an error once ctx has ended, since that may be its cause.
func (h *health) set(ctx context.Context, p part, err error) {
	if err != nil && ctx.Err() != nil {
		return
	}
	switch before := h.swap(p, err); {
	case err != nil && (before == nil || before.Error() != err.Error()):
		h.log.ErrorContext(ctx, "protection falls short", "part", p.name, "error", err)
	case err == nil && before != nil:
		h.log.InfoContext(ctx, "working again", "part", p.name)
	}
}

func (h *health) swap(p part, err error) (before error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	i := slices.IndexFunc(h.failures, func(f failure) bool { return f.part == p })
	if i < 0 {
		if err != nil {
			h.failures = append(h.failures, failure{p, err})
		}
		return nil
	}
	before, h.failures[i].err = h.failures[i].err, err
	if err == nil {
		h.failures = slices.Delete(h.failures, i, i+1)
	}
	return before
}

// err joins the failures. One that several parts have run into is given once.
func (h *health) err() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	var errs []error
	for _, f := range h.failures {
		if !slices.ContainsFunc(errs, func(err error) bool { return errors.Is(err, f.err) }) {
			errs = append(errs, f.err)
		}
	}
	return errors.Join(errs...)
}
