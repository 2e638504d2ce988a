package health

import "time"

// Activity says what has come from one source since its service started. Lines
// without matches for long may mean that the log is not the one that was meant.
type Activity struct {
	Lines     uint64    `json:"lines"`
	Matches   uint64    `json:"matches"` // lines that were of use
	LastLine  time.Time `json:"last_line,omitzero"`
	LastMatch time.Time `json:"last_match,omitzero"`
}
