package logtail

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"time"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/patterns/envelope"
	"github.com/nftward/nftward/patterns/internal/fragment"
)

// journalPath is the Path of the journal's chunks.
const journalPath = "journal"

// Journal is a [Source] of systemd journal entries, read through journalctl.
// Each entry becomes one line in the style of syslog, so that the same
// expressions serve for both, with control characters spelt as in #012:
//
//	2026-01-31T10:00:00.000000+00:00 host sshd[812]: Invalid user a from 192.0.2.1 port 4711
//
// A container's long line is put together from its fragments. If the entry was
// selected by a CONTAINER_ field, the host is "container/STREAM/NAME", from which
// package envelope knows that the message is the container's own line.
//
// The Path of its chunks is "journal".
type Journal struct {
	// Matches selects entries, as journalctl's arguments do: "FIELD=value", and
	// "+" between alternatives. Each alternative needs a field that starts with
	// "_", since the sender chooses the others. _UID may be a user's name.
	//
	// Give _UID, or _TRANSPORT=kernel, in each alternative: any user can name a
	// process sshd, run the real sshd, or find a way into its unit. An alternative
	// with a field of the sender's, such as SYSLOG_IDENTIFIER, and with none that
	// tells who that is, gets _UID=0.
	Matches []string
	// Senders, unless it is the zero value, takes Matches as they are, and none for all entries.
	Senders Senders
	// Directory holds the journal files. Empty means the system's journal.
	Directory string
	// FromStart makes a first start read the entries that are already there.
	FromStart bool
	// Since, if set, makes a first start read the entries from that time on.
	Since time.Time
	// Logger hears of restarts of journalctl and of lost entries. Nil discards.
	Logger *slog.Logger
	// OnHealth, if not nil, is told by Follow what keeps lines from being read
	// now, such as a journalctl that keeps dying.
	// It is called on Follow's goroutine: once when Follow is up, and then at each
	// change. Nil means that all is well.
	OnHealth func(error)
	// Shared, if not nil, makes Follow use one journalctl with other sources.
	Shared *SharedJournal
}

// Senders says whose entries a [Journal] believes.
type Senders uint8

// The choices of senders.
const (
	// SendersMatched are those that the trusted fields of the matches allow.
	SendersMatched Senders = iota
	// SendersSystem are all but the users who log in, whose ids are 1000 to 60000.
	// Any daemon can then write another's entries.
	SendersSystem
	// SendersAll lets every local user write what is read.
	SendersAll
)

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
	return r.catchUp(ctx, r.newGatherer())
}

// Behind measures the lines that are unread at a position, by reading them.
// Paths is empty if the journal has no entries that this process may see.
func (s Journal) Behind(ctx context.Context, position []byte) (Backlog, error) {
	var backlog Backlog
	r, err := s.open(ctx, position, func(c Chunk) error {
		backlog.Bytes += int64(len(c.Lines))
		return nil
	})
	if err != nil || r.last == "" {
		return backlog, err
	}
	backlog.Paths = []string{journalPath}
	err = r.catchUp(ctx, r.newGatherer())
	return backlog, err
}

// IsJournalPosition reports whether a [Journal] wrote position. It is false for
// an empty position and for that of [Files].
func IsJournalPosition(position []byte) bool {
	_, ok, _ := positionBody(position, kindJournal)
	return ok
}

// A journalReader is a Journal that is being read.
type journalReader struct {
	Journal
	selection selection
	handle    func(Chunk) error
	at        cursor // the last entry that was handed over
	last      cursor // of the whole journal, when it was located; empty if that had none
	health    health
}

func (s Journal) open(ctx context.Context, position []byte, handle func(Chunk) error) (*journalReader, error) {
	s.Logger = orDiscard(s.Logger)
	selection, err := parseSelection(s.Matches, s.Senders)
	if err != nil {
		return nil, err
	}
	at, err := decodeCursor(position)
	if err != nil {
		return nil, err
	}
	r := &journalReader{Journal: s, selection: selection, handle: handle, at: at}
	return r, r.locate(ctx)
}

// locate makes sure that journalctl can go on from the cursor.
func (r *journalReader) locate(ctx context.Context) error {
	last, err := r.firstEntry(ctx, "--lines=1")
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	r.last = last
	switch {
	case r.at == "" && !r.Since.IsZero():
		before, err := r.firstEntry(ctx, "--reverse", fmt.Sprint("--until=@", r.Since.Unix()-1))
		if err != nil {
			return cmp.Or(ctx.Err(), err)
		}
		return r.hand(nil, cmp.Or(before, beginning))
	case r.at == "" && (r.FromStart || last == ""):
		return r.hand(nil, beginning)
	case r.at == "":
		return r.hand(nil, last)
	case r.at == beginning || r.at == last || last == "":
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
	return r.handle(Chunk{Path: journalPath, Lines: lines, Position: at.encode(), Log: journalPath, Format: envelope.Syslog})
}

func (r *journalReader) follow(ctx context.Context) error {
	r.health.notify = r.OnHealth
	r.health.report(nil)
	shared := cmp.Or(r.Shared, new(SharedJournal))
	retry := backoff.Delay{Min: 100 * time.Millisecond, Max: 10 * time.Second}
	for {
		before, g := r.at, r.newGatherer()
		// Newer versions follow only the present boot, and no flag undoes that in all of them.
		err := r.catchUp(ctx, g)
		if err == nil {
			r.health.report(nil)
			// Or a source that is seldom written would have the others' entries read again.
			if r.last != "" && g.seen.compare(r.last) < 0 {
				g.seen = r.last
			}
			err = shared.follow(ctx, r.Directory, g, r.handGathered)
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

func (r *journalReader) newGatherer() *gatherer {
	return &gatherer{selection: r.selection, systemOnly: r.Senders == SendersSystem, logger: r.Logger, seen: r.at, joiners: map[string]*fragment.Joiner{}}
}

func (r *journalReader) handGathered(ready gathered) error {
	r.health.report(nil)
	return r.hand(ready.lines, ready.at)
}

// catchUp hands over the entries that are there now.
func (r *journalReader) catchUp(ctx context.Context, g *gatherer) error {
	gatherers := []*gatherer{g}
	j, err := startFor(ctx, r.Directory, gatherers)
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	defer j.stop()
	var refused error
	err = gather(j, gatherers, func(_ int, ready gathered) error {
		refused = r.handGathered(ready)
		return cmp.Or(refused, ctx.Err())
	})
	if refused != nil || errors.Is(err, io.EOF) {
		return refused
	}
	return cmp.Or(ctx.Err(), err)
}
