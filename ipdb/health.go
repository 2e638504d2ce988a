package ipdb

import (
	"context"
	"log/slog"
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

// LogValue implements [slog.LogValuer].
func (p part) LogValue() slog.Value { return slog.StringValue(p.name) }

// SetHealth records whether a named part of your program that feeds or follows the engine
// works, such as the reader of a log. Until it is set to nil, err is joined into
// the Err of [Engine.Stats], so it should say what failed. Each change is logged
// once, however often it is set.
func (e *Engine) SetHealth(name string, err error) {
	e.health.Set(context.Background(), part{name: name}, err)
}
