package intake

import (
	"maps"
	"sync"
	"time"
)

// Activity says what has come from one source since its service started. Lines
// without matches for long may mean that the log is not the one that was meant.
type Activity struct {
	Lines     uint64    `json:"lines"`
	Matches   uint64    `json:"matches"` // lines that were of use
	LastLine  time.Time `json:"last_line,omitzero"`
	LastMatch time.Time `json:"last_match,omitzero"`
}

// A Meter keeps the activity of inputs. The zero value is ready, and safe for concurrent use.
type Meter struct {
	mu      sync.Mutex
	byInput map[string]Activity
}

// Add counts lines that have just been read.
func (m *Meter) Add(input string, lines, matches int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.byInput == nil {
		m.byInput = map[string]Activity{}
	}
	a, now := m.byInput[input], time.Now().UTC()
	if a.Lines += uint64(lines); lines > 0 {
		a.LastLine = now
	}
	if a.Matches += uint64(matches); matches > 0 {
		a.LastMatch = now
	}
	m.byInput[input] = a
}

// Activity returns a copy of the figures, by input.
func (m *Meter) Activity() map[string]Activity {
	m.mu.Lock()
	defer m.mu.Unlock()
	return maps.Clone(m.byInput)
}
