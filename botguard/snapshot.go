package botguard

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/nftward/nftward/botguard/fcrdns"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/persist"
)

// A snapshot is JSON lines: a header, a line for each source, and a trailer
// that shows it to be whole. So damage to one line costs one source.
const (
	snapshotFormat  = "nftward-botguard"
	snapshotVersion = 1
	maxSnapshotLine = 4 << 20
	snapshotTrailer = `{"end":true}`
)

// ErrNewerFormat means that a later release wrote the state file, or the
// table in the kernel. It is left untouched.
// Every package's ErrNewerFormat is the same value.
var ErrNewerFormat = persist.ErrNewer

type snapshotHeader struct {
	Format    string            `json:"format"`
	Version   int               `json:"version"`
	Saved     time.Time         `json:"saved"`
	Positions map[string][]byte `json:"positions,omitempty"`
}

type savedRecord struct {
	Record
	LastHit time.Time `json:"last_hit,omitzero"`
	Ordered bool      `json:"ordered,omitempty"`
	Denied  bool      `json:"denied,omitempty"`
	Awaited bool      `json:"awaited,omitempty"`
}

// writeSnapshot writes every source that has a state or a history.
func (g *Guard) writeSnapshot(w io.Writer, positions map[string][]byte, cal calendar) error {
	out := bufio.NewWriter(w)
	encoder := json.NewEncoder(out)
	err := encoder.Encode(snapshotHeader{snapshotFormat, snapshotVersion, cal.time(g.clock.now()), positions})
	var batch []savedRecord
	for i := 0; i < len(g.table.shards) && err == nil; i++ {
		batch = batch[:0]
		g.table.shards[i].each(func(_ *shard, r *record) {
			if r.notable() {
				denied := r.crawler != nil && r.crawler.Denied
				batch = append(batch, savedRecord{r.export(cal), cal.time(r.lastHit), r.ordered, denied, r.awaited})
			}
		})
		for j := 0; j < len(batch) && err == nil; j++ {
			err = encoder.Encode(&batch[j])
		}
	}
	if err != nil {
		return err
	}
	fmt.Fprintln(out, snapshotTrailer)
	return out.Flush()
}

// readSnapshot fills a new Guard, judging each source by the present crawler
// list and never-ban rules. If the input is damaged, the good lines are
// restored and the error is of type Problems.
func (g *Guard) readSnapshot(name string, r io.Reader) error {
	problems := diag.Collector{File: name}
	const remedy = "restore the file from a backup if its bans matter"
	lines := bufio.NewScanner(r)
	lines.Buffer(nil, maxSnapshotLine)
	whole, cal := false, g.clock.calendar()
	for n := 1; lines.Scan(); n++ {
		var err error
		switch line := bytes.TrimSpace(lines.Bytes()); {
		case n == 1:
			if err = g.restoreHeader(line, &cal); errors.Is(err, ErrNewerFormat) {
				return fmt.Errorf("%s: %w", name, err)
			}
		case string(line) == snapshotTrailer:
			whole = true
		case len(line) > 0:
			err = g.restoreRecord(line, cal)
		}
		if err != nil {
			problems.Add(n, "damaged line: "+diag.Quote(err.Error()), remedy)
		}
	}
	if err := lines.Err(); err != nil && !errors.Is(err, bufio.ErrTooLong) {
		return fmt.Errorf("%s: %w", name, err)
	}
	if !whole {
		problems.Add(0, "the saved state is cut short", remedy)
	}
	return problems.Problems().Err()
}

func (g *Guard) restoreHeader(line []byte, cal *calendar) error {
	var header snapshotHeader
	err := json.Unmarshal(line, &header) // fills in the version even if other fields have changed type
	switch {
	case header.Version > snapshotVersion:
		return persist.CheckVersion(header.Version, snapshotVersion)
	case err != nil:
		return err
	case header.Format != snapshotFormat || !plausible(header.Saved):
		return errors.New("not a bot guard's state")
	}
	// A machine without a battery boots in the past, which must not stretch a ban.
	if ahead := header.Saved.Sub(cal.time(g.clock.now())); ahead > 0 {
		*cal += calendar(ahead)
	}
	g.saver.positions = header.Positions
	return nil
}

// plausible reports whether t is zero, or fits an instant with room for sums.
func plausible(t time.Time) bool { return t.IsZero() || t.Year() >= 1900 && t.Year() < 2200 }

func (s *savedRecord) valid() bool {
	addr := s.Source.Addr()
	return s.Source == s.Source.Masked() && s.Source.Contains(s.Addr) && !addr.Is4In6() &&
		(s.Source.IsSingleIP() || s.Source.Bits() == 64) && plausible(s.Expires) &&
		s.Rung >= 0 && s.Rung <= LastRung && (s.State != Grey || s.Rung > 0) &&
		s.Hits >= 0 && s.Hits < math.MaxInt32 && s.Score >= 0 &&
		(s.Host == "" || isName(s.Host, maxHost)) && (s.Crawler == "" || isName(s.Crawler, maxName)) &&
		(s.State != Allow || s.Crawler != "" && !s.Denied && !s.Ordered && s.Verification == fcrdns.Verified)
}

func (g *Guard) restoreRecord(line []byte, cal calendar) error {
	var saved savedRecord
	if err := json.Unmarshal(line, &saved); err != nil {
		return err
	}
	if !saved.valid() {
		return errors.New("impossible values")
	}
	s, now := g.table.lock(saved.Addr), g.clock.now()
	defer s.mu.Unlock()
	if g.exempt.contains(saved.Addr) {
		return nil
	}
	if g.opts.IPv6ByAddress || g.exempt.overlaps(saved.Source) {
		saved.Source = single(saved.Addr)
	}
	r := s.get(saved.Source)
	switch {
	case r == nil:
		r = g.create(s, saved.Source, now)
	case saved.State == Unknown || r.state.blocked():
		return nil // a /64 that has narrowed to an address with a record of its own
	}
	g.queueMove(r)
	g.table.update(s, r, saved.fill(r, cal, now))
	g.expire(s, r, now)
	if r.crawler != nil {
		g.reclassify(s, r, g.crawlers.Load(), now)
	}
	return nil
}

// fill copies s into r, except for the standing, which it returns.
func (s *savedRecord) fill(r *record, cal calendar, now instant) standing {
	r.firstSeen = cal.instant(s.FirstSeen)
	r.lastSeen.set(cal.instant(s.LastSeen))
	r.details = &details{
		addr: s.Addr, host: s.Host, changedAt: now, awaited: s.Awaited,
		verification: s.Verification, verifiedAt: cal.instant(s.VerifiedAt),
	}
	r.addScore(s.Score)
	if s.Verification == fcrdns.Failed || s.Verification == fcrdns.NoPTR {
		r.refutedAddr = s.Addr
	}
	if s.Crawler != "" {
		r.crawler = &knownCrawler{Crawler: Crawler{Name: s.Crawler, Denied: s.Denied}}
	}
	for _, reason := range s.Reasons {
		r.addReason(cleanReason(string(reason)))
	}
	for _, c := range s.History {
		r.changedAt = cal.instant(c.Time)
		r.history = appendRecent(r.history, change{r.changedAt, cleanReason(string(c.Reason)), c.From, c.To})
	}
	return standing{
		state: s.State, expires: cal.instant(s.Expires), rung: uint8(s.Rung), ordered: s.Ordered,
		hits: int32(s.Hits), lastHit: cal.instant(s.LastHit), verified: s.Crawler != "" && !s.Denied,
	}
}
