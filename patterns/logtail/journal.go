package logtail

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os/user"
	"regexp"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/backoff"
)

// journalPath is the Path of the journal's chunks.
const journalPath = "journal"

// Journal is a [Source] of systemd journal entries, read through journalctl.
// Each entry becomes one line in the style of syslog, so that the same
// expressions serve for both, with control characters spelt as in #012:
//
//	2026-01-31T10:00:00.000000+00:00 host sshd[812]: Invalid user a from 192.0.2.1 port 4711
//
// The Path of its chunks is "journal".
type Journal struct {
	// Matches selects entries, as journalctl's arguments do: "FIELD=value", and
	// "+" between alternatives. Only fields that start with "_" are allowed,
	// since the sender chooses the others. _UID may be a user's name.
	//
	// Give _UID, or _TRANSPORT=kernel, in each alternative: any user can name a
	// process sshd, run the real sshd, or find a way into its unit.
	Matches []string
	// Directory holds the journal files. Empty means the system's journal.
	Directory string
	// FromStart makes a first start read the entries that are already there.
	FromStart bool
	// Logger hears of restarts of journalctl and of lost entries. Nil discards.
	Logger *slog.Logger
	// OnHealth, if not nil, is told by Follow what keeps lines from being read
	// now, such as a journalctl that keeps dying.
	// It is called on Follow's goroutine: once when Follow is up, and then at each
	// change. Nil means that all is well.
	OnHealth func(error)
}

// Follow hands over entries as they are written, until ctx ends. It is an
// error if journalctl does not work at the start; if it dies later, Follow
// logs that and runs it again.
func (s Journal) Follow(ctx context.Context, position []byte, handle func(Chunk) error) error {
	r, err := s.open(ctx, position, handle)
	if err == nil {
		err = r.follow(ctx)
	}
	return unlessEnded(ctx, err)
}

// Read hands over the entries that are there now.
func (s Journal) Read(ctx context.Context, position []byte, handle func(Chunk) error) error {
	r, err := s.open(ctx, position, handle)
	if err != nil {
		return err
	}
	return r.stream(ctx)
}

// Behind measures the lines that are unread at a position, by reading them.
// Paths is empty if the journal has no entries that this process may see.
func (s Journal) Behind(ctx context.Context, position []byte) (Backlog, error) {
	var backlog Backlog
	r, err := s.open(ctx, position, func(c Chunk) error {
		backlog.Bytes += int64(len(c.Lines))
		return nil
	})
	if err != nil || r.empty {
		return backlog, err
	}
	backlog.Paths = []string{journalPath}
	err = r.stream(ctx)
	return backlog, err
}

// IsJournalPosition reports whether a [Journal] wrote position. It is false for
// an empty position and for that of [Files].
func IsJournalPosition(position []byte) bool {
	_, ok, _ := positionBody(position, kindJournal)
	return ok
}

var trustedMatch = regexp.MustCompile(`^_[A-Z0-9][A-Z0-9_]*=`)

// matchArgs checks the matches, and returns them with users' names resolved.
func (s Journal) matchArgs() ([]string, error) {
	if len(s.Matches) == 0 {
		return nil, errors.New("no journal match is given; add one such as _UID=0")
	}
	var args []string
	for i, match := range s.Matches {
		between := i > 0 && i < len(s.Matches)-1 && s.Matches[i-1] != "+"
		if !trustedMatch.MatchString(match) && (match != "+" || !between) {
			return nil, fmt.Errorf("%q is not a match on a trusted journal field; use one that starts with _, such as _UID=0", match)
		}
		// An unknown name stays, and matches nothing: that daemon is not installed.
		if name, ok := strings.CutPrefix(match, "_UID="); ok && strings.Trim(name, "0123456789") != "" {
			if u, err := user.Lookup(name); err == nil {
				match = "_UID=" + u.Uid
			}
		}
		args = append(args, match)
	}
	return args, nil
}

// A journalReader is a Journal that is being read.
type journalReader struct {
	Journal
	matches []string
	handle  func(Chunk) error
	at      cursor // the last entry that was handed over
	empty   bool
	health  health
}

func (s Journal) open(ctx context.Context, position []byte, handle func(Chunk) error) (*journalReader, error) {
	s.Logger = orDiscard(s.Logger)
	matches, err := s.matchArgs()
	if err != nil {
		return nil, err
	}
	at, err := decodeCursor(position)
	if err != nil {
		return nil, err
	}
	r := &journalReader{Journal: s, matches: matches, handle: handle, at: at}
	return r, r.locate(ctx)
}

// locate makes sure that journalctl can go on from the cursor.
func (r *journalReader) locate(ctx context.Context) error {
	last, err := r.firstEntry(ctx, "--lines=1")
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	r.empty = last == ""
	switch {
	case r.at == "" && (r.FromStart || r.empty):
		return r.hand(nil, beginning)
	case r.at == "":
		return r.hand(nil, last)
	case r.at == beginning || r.at == last || r.empty:
		return nil
	}
	next, err := r.firstEntry(ctx, "--cursor="+string(r.at))
	switch {
	case err != nil:
		return cmp.Or(ctx.Err(), err)
	case next == "":
		// Waiting would hide new entries until the clock has caught up with the cursor.
		r.Logger.Warn("the journal ends before the last entry that was read; going on from its end")
		return r.hand(nil, last)
	case !r.at.covers(next):
		r.Logger.Info("the last entry that was read has left the journal; going on from the oldest after it")
	}
	return nil
}

func (r *journalReader) hand(lines []byte, at cursor) error {
	r.at = at
	return r.handle(Chunk{Path: journalPath, Lines: lines, Position: at.encode()})
}

func (r *journalReader) follow(ctx context.Context) error {
	r.health.notify = r.OnHealth
	r.health.report(nil)
	retry := backoff.Delay{Min: 100 * time.Millisecond, Max: 10 * time.Second}
	for {
		before := r.at
		// Newer versions follow only the present boot, and no flag undoes that in all of them.
		err := r.stream(ctx)
		if err == nil {
			r.health.report(nil)
			err = r.stream(ctx, "--follow", "--no-tail")
		}
		if err == nil {
			err = journalctlError{cause: errors.New("ended by itself")}
		}
		if r.at != before {
			retry.Reset()
		}
		for err != nil {
			if !errors.As(err, new(journalctlError)) {
				return err
			}
			pause := retry.Fail()
			r.Logger.Warn("running journalctl again", "error", err, "after", pause)
			r.health.report(err)
			backoff.Sleep(ctx, pause)
			err = r.locate(ctx)
		}
	}
}

// stream hands over the entries after the cursor, until journalctl ends.
func (r *journalReader) stream(ctx context.Context, flags ...string) error {
	// Not --after-cursor: that skips a good entry when the cursor's own entry is
	// gone, or is not among the matches.
	flags = append(flags, "--cursor="+string(r.at))
	j, err := r.run(ctx, append(flags, r.matches...)...)
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	defer j.stop()
	var lines []byte
	at, resumed := r.at, false
	for {
		err := j.next()
		if err == nil && (resumed || !at.covers(cursor(j.entry.cursor))) {
			at, resumed = cursor(j.entry.cursor), true
			lines = r.appendEntry(lines, &j.entry)
		}
		if at != r.at && (err != nil || j.out.Buffered() == 0 || len(lines) >= chunkSize) {
			r.health.report(nil)
			if err := r.hand(lines, at); err != nil {
				return err
			}
			lines = lines[:0]
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err := cmp.Or(ctx.Err(), err); err != nil {
			return err
		}
	}
}

func (r *journalReader) appendEntry(lines []byte, e *entry) []byte {
	if !e.tooLong {
		if longer := e.appendLine(lines); len(longer)-len(lines) <= MaxLine {
			return longer
		}
	}
	r.Logger.Warn(errTooLong.Error(), "path", journalPath)
	return lines
}
