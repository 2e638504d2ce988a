package jail

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nftward/nftward/ipdb"
)

const (
	maxEvidenceBytes = 8 << 20 // of each half
	maxEvidenceText  = 4 << 10
)

// evidence keeps more of offenders' last failures than the store does, for actions.
// When its newer half is full, it forgets the older. It is safe for concurrent use.
type evidence struct {
	mu           sync.Mutex
	newer, older map[ipdb.Key]Failure
	bytes        int
}

func cutText(text string) string {
	if len(text) > maxEvidenceText {
		return strings.Clone(text[:maxEvidenceText])
	}
	return text
}

// add keeps a failure's fields, and so many lines of it and of those less than a window before it.
func (e *evidence) add(key ipdb.Key, f Failure, lines int, window time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.newer == nil || e.bytes > maxEvidenceBytes {
		e.newer, e.older, e.bytes = map[ipdb.Key]Failure{}, e.newer, 0
	}
	const overhead = 400
	before, known := e.newer[key]
	if !known {
		before = e.older[key]
		e.bytes += overhead + len(strings.Join(before.Lines, ""))
	}
	if f.Time.Sub(before.Time) > window {
		before.Lines = nil
	}
	for _, line := range f.Lines {
		before.Lines = append(before.Lines, cutText(line))
		e.bytes += min(len(line), maxEvidenceText)
	}
	fields := make(map[string]string, len(f.Fields)) // the addresses of one name share theirs
	for name, text := range f.Fields {
		fields[name] = cutText(text)
		e.bytes += len(fields[name])
	}
	f.Fields = fields
	f.Lines = slices.Delete(before.Lines, 0, max(len(before.Lines)-lines, 0))
	e.newer[key] = f
}

// take returns and forgets what is known of an offender.
func (e *evidence) take(key ipdb.Key) (Failure, bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	f, known := e.newer[key]
	if !known {
		f, known = e.older[key]
	}
	delete(e.newer, key)
	delete(e.older, key)
	return f, known
}
