package intake

import "sync"

// A reporter passes on each change in the state of an input or of the store.
type reporter struct {
	notify func(input string, err error)

	mu   sync.Mutex
	last map[string]string // the texts of the errors that stand
}

func newReporter(notify func(string, error)) *reporter {
	return &reporter{notify: notify, last: map[string]string{}}
}

func (h *reporter) set(input string, err error) {
	var text string
	if err != nil {
		text = err.Error()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.last[input] != text && h.notify != nil {
		h.last[input] = text
		h.notify(input, err)
	}
}
