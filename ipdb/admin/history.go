package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/internal/regular"
)

const (
	historyVersion = 1
	historySuffix  = ".jsonl"
	// A file holds this share of the bounds on size and age, which is how closely they are kept.
	historyParts = 32
	// maxHistoryFile is far above any file of ours.
	maxHistoryFile = 256 << 20
)

// A history is a directory of files, each named for the ID of its first event. A file is a line
// with the version, and then an event a line. Nothing is synced: a crash may cost the last events.
//
// An ID is never below its event's time in microseconds, so the name of the next file tells how
// new a file's events can be.
type history struct {
	dir      string
	maxAge   time.Duration
	maxBytes int64

	mu    sync.Mutex
	files []historyFile // oldest first
	last  uint64        // the greatest ID
	torn  bool          // the last file may end within a line
}

type historyFile struct {
	first uint64
	size  int64
}

func (h *history) path(f historyFile) string {
	return filepath.Join(h.dir, fmt.Sprintf("%020d%s", f.first, historySuffix))
}

// open refuses only what a later release wrote. A damaged line is passed over when it is read.
func (h *history) open() error {
	h.files = nil
	entries, err := os.ReadDir(h.dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, entry := range entries {
		first, nameErr := strconv.ParseUint(strings.TrimSuffix(entry.Name(), historySuffix), 10, 63)
		if info, err := entry.Info(); err == nil && nameErr == nil && info.Mode().IsRegular() && filepath.Base(h.path(historyFile{first: first})) == entry.Name() {
			h.files = append(h.files, historyFile{first, info.Size()})
		}
	}
	if len(h.files) == 0 {
		return nil
	}
	newest := h.files[len(h.files)-1]
	lines, err := h.readLines(newest)
	h.last, h.torn = newest.first, !bytes.HasSuffix(lines, []byte{'\n'})
	for line := range bytes.Lines(lines) {
		if id := idOf(line); id > h.last && json.Valid(line) {
			h.last = id
		}
	}
	return err
}

// readLines returns a file's events. One that is gone has none.
func (h *history) readLines(f historyFile) ([]byte, error) {
	data, err := regular.ReadFile(h.path(f), maxHistoryFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	header, lines, _ := bytes.Cut(data, []byte{'\n'})
	if versionErr := persist.DecodeJSON(header, historyVersion, new(struct{})); errors.Is(versionErr, persist.ErrNewer) {
		return nil, fmt.Errorf("%s: %w", h.path(f), versionErr)
	}
	return lines, err
}

// append writes events, whose IDs are above all earlier ones.
func (h *history) append(events []Event) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	for len(events) > 0 {
		text.Reset()
		if h.needsFile(events[0].ID) {
			h.files = append(h.files, historyFile{first: events[0].ID})
		}
		f := &h.files[len(h.files)-1]
		if f.size == 0 {
			fmt.Fprintf(&text, "{\"version\":%d}\n", historyVersion)
		} else if h.torn {
			text.WriteByte('\n')
		}
		for full := false; len(events) > 0 && !full; events = events[1:] {
			_ = encoder.Encode(&events[0]) // an event that cannot be encoded is left out
			h.last, full = events[0].ID, f.size+int64(text.Len()) >= h.maxBytes/historyParts
		}
		if err := h.write(f, text.Bytes()); err != nil {
			return err
		}
		h.pruneLocked()
	}
	return nil
}

func (h *history) needsFile(id uint64) bool {
	if len(h.files) == 0 {
		return true
	}
	f := &h.files[len(h.files)-1]
	if _, err := os.Stat(h.path(*f)); err != nil { // deleted, or never written
		h.files = h.files[:len(h.files)-1]
		return true
	}
	return f.size >= h.maxBytes/historyParts || id-f.first >= uint64((h.maxAge/historyParts).Microseconds())
}

func (h *history) write(f *historyFile, text []byte) error {
	if err := os.MkdirAll(h.dir, 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(h.path(*f), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	n, err := file.Write(text)
	f.size, h.torn = f.size+int64(n), err != nil
	return errors.Join(err, file.Close())
}

func (h *history) prune() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.pruneLocked()
}

func (h *history) pruneLocked() {
	var total int64
	for _, f := range h.files {
		total += f.size
	}
	oldest := idAt(time.Now().Add(-h.maxAge))
	for len(h.files) > 0 {
		f := h.files[0]
		if total <= h.maxBytes && min(h.end(h.files, 0), f.first+uint64((h.maxAge/historyParts).Microseconds())) >= oldest {
			return
		}
		_ = os.Remove(h.path(f)) // the next start tries again
		h.files, total = h.files[1:], total-f.size
	}
}

// end returns a number that no ID in a file is above.
func (h *history) end(files []historyFile, i int) uint64 {
	if i+1 < len(files) {
		return files[i+1].first - 1
	}
	return h.last
}

func idAt(t time.Time) uint64 { return uint64(max(t.UnixMicro(), 0)) }

// read takes no lock while it reads, so it holds up no event.
func (h *history) read(ctx context.Context, q HistoryQuery) (History, error) {
	var files []historyFile
	h.mu.Lock()
	for i, f := range h.files {
		if end := h.end(h.files, i); end > q.After && end >= idAt(q.Since) {
			files = append(files, f)
		}
	}
	h.mu.Unlock()
	if q.Newest {
		slices.Reverse(files)
	}
	var events []Event
	for i := 0; i < len(files) && len(events) <= q.Limit; i++ {
		text, err := h.readLines(files[i])
		if err = errors.Join(err, ctx.Err()); err != nil {
			return History{}, err
		}
		lines := slices.Collect(bytes.Lines(text))
		if q.Newest {
			slices.Reverse(lines)
		}
		for j := 0; j < len(lines) && len(events) <= q.Limit; j++ {
			var e Event
			if q.mayAdmit(lines[j]) && json.Unmarshal(lines[j], &e) == nil && q.admits(&e) {
				events = append(events, e)
			}
		}
	}
	if q.Newest {
		slices.Reverse(events)
	}
	return q.limited(events), nil
}

// mayAdmit spares most lines the decoding. Text cannot pass for a field, since its quotes are escaped.
func (q *HistoryQuery) mayAdmit(line []byte) bool {
	if id := idOf(line); id <= q.After || id < idAt(q.Since) {
		return false
	}
	if !q.Within.IsValid() {
		return true
	}
	prefix, _ := netip.ParsePrefix(string(between(line, `"prefix":"`, '"')))
	return q.Within.Overlaps(prefix)
}

func idOf(line []byte) uint64 {
	id, _ := strconv.ParseUint(string(between(line, `{"id":`, ',')), 10, 63)
	return id
}

func between(line []byte, start string, end byte) []byte {
	_, rest, _ := bytes.Cut(line, []byte(start))
	value, _, _ := bytes.Cut(rest, []byte{end})
	return value
}
