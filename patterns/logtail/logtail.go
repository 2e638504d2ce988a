// Package logtail reads whole lines from log files and from the systemd
// journal, and resumes where it stopped.
//
// Use it when every line must count exactly once. Each [Chunk] of lines comes
// with the position just after it. Store that position in the same transaction
// as whatever you derived from the lines, and pass it back at the next start:
// a crash at any moment then neither loses nor repeats a line, even if the log
// was rotated meanwhile.
package logtail

import (
	"context"
	"errors"
	"log/slog"

	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/patterns/envelope"
)

// MaxLine is the length of the longest line, newline included. A longer one is
// skipped with a warning, because a part of a line can mean something else
// than the whole.
const MaxLine = 16 << 20

// chunkSize bounds a Chunk, unless a single line is longer.
const chunkSize = 256 << 10

// Errors for errors.Is.
var (
	// ErrNewerFormat means that a later release wrote a position. Every package's
	// ErrNewerFormat is the same value.
	ErrNewerFormat = persist.ErrNewer
	// ErrDamaged means that a position cannot be read.
	ErrDamaged = errors.New("the log position is damaged; start without it")
)

// A Chunk is a run of lines from one log.
type Chunk struct {
	// Path names the file that holds the lines, if there are any.
	Path string
	// Lines holds whole lines, each with its newline. It is valid until the
	// handler returns. It is empty when only the position has changed, as on
	// a first start.
	Lines []byte
	// Position resumes the whole source after these lines. It is opaque, and
	// the handler may keep it.
	Position []byte
	// Log is Path as it was before any rotation.
	Log string
	// Format is what the first line of the file shows, wherever Lines begin.
	Format envelope.Format
}

// A Backlog says how far behind a position is.
type Backlog struct {
	// Paths lists the logs that exist, without their rotated forms.
	Paths []string
	// Bytes is how much is unread. A compressed file counts by its own size.
	Bytes int64
}

// A Source is a log that can be resumed. An empty position is a first start,
// and so is a position from another kind of source. A handler is called from
// the caller's goroutine, and its error ends the call and is returned.
type Source interface {
	// Follow hands over lines as they are written. It returns nil when ctx ends.
	Follow(ctx context.Context, position []byte, handle func(Chunk) error) error
	// Read hands over the lines that are there now, and returns.
	Read(ctx context.Context, position []byte, handle func(Chunk) error) error
	// Behind measures what Read would hand over.
	Behind(ctx context.Context, position []byte) (Backlog, error)
}

func orDiscard(logger *slog.Logger) *slog.Logger {
	if logger == nil {
		return slog.New(slog.DiscardHandler)
	}
	return logger
}

// unlessEnded drops an error that only says that ctx has ended.
func unlessEnded(ctx context.Context, err error) error {
	if errors.Is(err, ctx.Err()) {
		return nil
	}
	return err
}
