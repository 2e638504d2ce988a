package intake

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/health"
)

// Activity says what has come from one source.
type Activity = health.Activity

// A Meter keeps the activity of inputs, and finds those that are read in vain. The zero
// value is ready, and safe for concurrent use.
type Meter struct {
	mu      sync.Mutex
	byInput map[string]*metered
	logs    map[string]match // the last in each log
}

type match struct {
	input string
	at    time.Time
}

type metered struct {
	Activity
	bytes     int64
	busySince time.Time
	yield     yield
	log       string   // of the last lines without a match
	checkup   *checkup // nil unless the present intake has the input
}

// maxLogs bounds the memory for logs that come and go.
const maxLogs = 1 << 14

func (m *Meter) with(input string, do func(*metered)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.byInput == nil {
		m.byInput, m.logs = map[string]*metered{}, map[string]match{}
	}
	if m.byInput[input] == nil {
		m.byInput[input] = new(metered)
	}
	do(m.byInput[input])
}

// Add counts lines that have just been read.
func (m *Meter) Add(input string, lines, matches int) {
	m.with(input, func(a *metered) {
		now := time.Now().UTC()
		if a.Lines += uint64(lines); lines > 0 {
			a.LastLine = now
		}
		if a.Matches += uint64(matches); matches > 0 {
			a.LastMatch = now
		}
	})
}

// Activity returns a copy of the figures, by input.
func (m *Meter) Activity() map[string]Activity {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.byInput == nil {
		return nil
	}
	all := make(map[string]Activity, len(m.byInput))
	for name, a := range m.byInput {
		all[name] = a.Activity
	}
	return all
}

// watch makes these the inputs that Check looks at. Their patterns may have changed.
func (m *Meter) watch(checkups map[string]*checkup) {
	for name := range m.Activity() {
		m.with(name, func(a *metered) { a.checkup, a.yield = checkups[name], yield{} })
	}
}

// begin notes that a reader is at work on a chunk, and returns the function that notes its end.
func (m *Meter) begin(input string, bytes int) (end func()) {
	m.with(input, func(a *metered) { a.busySince = time.Now() })
	return func() { m.with(input, func(a *metered) { a.bytes, a.busySince = a.bytes+int64(bytes), time.Time{} }) }
}

// judge takes the lines of a chunk, and the last offenders that were found in them.
func (m *Meter) judge(input, log string, lines []byte, offenders []netip.Addr, exempt func(netip.Prefix) bool) {
	m.with(input, func(a *metered) {
		if len(offenders) > 0 {
			a.yield.addOffenders(offenders, exempt)
			if len(m.logs) >= maxLogs {
				clear(m.logs)
			}
			m.logs[log] = match{input, time.Now()}
			m.logs[log+a.checkup.selection()] = m.logs[log]
			return
		}
		a.log = log + a.checkup.selection()
		a.yield.addUnmatched(lines)
	})
}

// Check returns, by input, why it leads to no bans although nothing fails: a joined
// error of health.Problem values.
func (m *Meter) Check(ctx context.Context) map[string]error {
	found := map[string]error{}
	for name := range m.Activity() {
		var now metered
		m.with(name, func(a *metered) {
			// Where several inputs read one log, each misses the failures that the others match.
			if last := m.logs[a.log]; a.log != "" && last.input != name && time.Since(last.at) < yieldMemory {
				a.yield.missed = streak{}
			}
			now = *a
		})
		if now.checkup == nil {
			continue
		}
		if err := errors.Join(now.checkup.check(ctx, now.bytes, now.busySince), now.yield.err()); err != nil {
			found[name] = err
		}
	}
	return found
}

// Named joins what [Meter.Check] has found, with each input's name after a noun such as "log".
func Named(noun string, found map[string]error) error {
	var errs []error
	for _, name := range slices.Sorted(maps.Keys(found)) {
		for _, p := range health.Problems(found[name]) {
			if p.Kind != health.LogMissing && p.Kind != health.LogStale || noun != "log" { // those two name the log themselves
				p.Cause = fmt.Sprintf("%s %s: %s", noun, name, p.Cause)
			}
			errs = append(errs, p)
		}
	}
	return errors.Join(errs...)
}
