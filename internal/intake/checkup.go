package intake

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/health"
	"github.com/nftward/nftward/patterns/logtail"
)

const (
	// staleAfter is longer than a weekend, over which an office's server may log nothing.
	staleAfter = 3 * 24 * time.Hour
	// A reader is far behind if it has not read what was written lateAfter ago, or if
	// maxUnread bytes wait. Up to unfinishedLine bytes may lack their newline.
	lateAfter      = 30 * time.Second
	maxUnread      = 64 << 20
	unfinishedLine = 4 << 10
)

// Logs returns the paths that a glob matches. It may negate a class as shells do, with "[!".
func Logs(glob string) []string {
	found, _ := filepath.Glob(InGoSyntax(glob))
	return found
}

// InGoSyntax returns a shell's glob as package filepath reads it.
func InGoSyntax(glob string) string { return strings.ReplaceAll(glob, "[!", "[^") }

// LogExists is also true while a rotation has moved the log and not yet made the next.
func LogExists(glob string) bool {
	return len(Logs(glob)) > 0 || time.Since(lastWritten(Logs(glob+"?*"))) < time.Hour
}

func lastWritten(paths []string) (last time.Time) {
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil && info.ModTime().After(last) {
			last = info.ModTime()
		}
	}
	return last
}

// A Presence tells whether an input has anything to read. The zero value is ready.
// It is not safe for concurrent use.
type Presence struct {
	journalSeen bool // the journal has had an entry
	retry       backoff.Delay
}

// Check returns the problem of an input that has no log, which is no error to its source.
// Its cause is the lead, and then the places that were tried.
func (p *Presence) Check(ctx context.Context, lead string, source logtail.Source, fallback *Fallback) error {
	var places []string
	if files, ok := source.(logtail.Files); ok {
		if slices.ContainsFunc(files.Globs, LogExists) {
			return nil
		}
		places = slices.Clone(files.Globs)
	}
	if journal, ok := journalOf(source, fallback); ok {
		if p.hasEntries(ctx, journal) {
			return nil
		}
		places = append(places, "in the journal, which is empty")
	}
	if len(places) == 0 {
		return nil
	}
	return health.Problem{
		Kind: health.LogMissing, Cause: lead + strings.Join(places, ", "),
		Remedy: "correct the path, or make the daemon log there",
	}
}

func journalOf(source logtail.Source, fallback *Fallback) (logtail.Journal, bool) {
	if fallback != nil {
		return fallback.Journal, true
	}
	journal, ok := source.(logtail.Journal)
	return journal, ok
}

// hasEntries asks seldom, since that runs journalctl.
func (p *Presence) hasEntries(ctx context.Context, journal logtail.Journal) bool {
	if !p.journalSeen && p.retry.Left() == 0 {
		journal.FromStart, journal.Since = false, time.Time{}
		backlog, _ := journal.Behind(ctx, nil) // the reader has the same error
		p.journalSeen, p.retry.Min, p.retry.Max = len(backlog.Paths) > 0, time.Second, time.Minute
		p.retry.Fail()
	}
	return p.journalSeen
}

// A checkup looks at one input from outside its reader, which may be stuck.
type checkup struct {
	source   logtail.Source
	fallback *Fallback
	position func() []byte

	mu       sync.Mutex
	presence Presence
	found    error
	due      time.Time // until then, found stands
	// The reader should have reached so many bytes at the latest lateAfter after marked.
	target int64
	marked time.Time
}

// selection tells apart the inputs that read different parts of the journal.
func (c *checkup) selection() string {
	if c == nil {
		return ""
	}
	journal, _ := c.source.(logtail.Journal)
	return strings.Join(journal.Matches, " ")
}

// check takes the bytes that were read so far, and since when the reader has been busy with one chunk.
func (c *checkup) check(ctx context.Context, read int64, busySince time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if now.Before(c.due) {
		return c.found
	}
	if c.found = c.presence.Check(ctx, "there is no log ", c.source, c.fallback); c.found == nil {
		stuck := !busySince.IsZero() && now.Sub(busySince) > lateAfter
		c.found = errors.Join(c.checkAge(ctx), c.checkBacklog(ctx, read, stuck))
	}
	if cost := time.Since(now); cost > 5*time.Millisecond { // thousands of logs
		c.due = now.Add(min(200*cost, time.Minute))
	}
	return c.found
}

// checkAge spares a log that the journal would stand in for.
func (c *checkup) checkAge(ctx context.Context) error {
	files, ok := c.source.(logtail.Files)
	if !ok {
		return nil
	}
	var paths []string
	for _, glob := range files.Globs {
		paths = slices.Concat(paths, Logs(glob), Logs(glob+"?*"))
	}
	last := lastWritten(paths)
	if time.Since(last) < staleAfter || last.IsZero() || c.fallback != nil && c.presence.hasEntries(ctx, c.fallback.Journal) {
		return nil
	}
	return health.Problem{
		Kind: health.LogStale, Cause: fmt.Sprintf("%s has not been written since %s", strings.Join(files.Globs, ", "), last.Format(time.DateOnly)),
		Remedy: "unless the daemon is that quiet, find where it logs now, and check that syslog runs",
	}
}

// checkBacklog measures only files, since to measure the journal is to read it.
func (c *checkup) checkBacklog(ctx context.Context, read int64, stuck bool) error {
	var unread int64
	if files, ok := c.source.(logtail.Files); ok {
		if position := c.position(); len(position) > 0 && !logtail.IsJournalPosition(position) {
			files.Logger = nil
			backlog, _ := files.Behind(ctx, position) // the reader has the same error
			unread = backlog.Bytes
		}
	}
	if min(c.target-read, unread) <= unfinishedLine {
		c.target, c.marked = read+unread, time.Now()
	}
	if !stuck && unread < maxUnread && time.Since(c.marked) < lateAfter {
		return nil
	}
	return health.Problem{
		Kind: health.LogBehind, Cause: "reading is far behind, so bans come late", Evidence: fmt.Sprintf("%d bytes or more are unread", unread),
		Remedy: "if it does not catch up, look for a full disk, a slow expression or command, or slow DNS",
	}
}
