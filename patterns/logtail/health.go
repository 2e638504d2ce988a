package logtail

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	problem "github.com/nftward/nftward/internal/health"
)

// health passes the changes of a source's state to its OnHealth function.
type health struct {
	notify   func(error) // may be nil
	reported bool
	last     string // the text of the last error, or ""
}

func (h *health) report(err error) {
	var text string
	if err != nil {
		text = err.Error()
	}
	if h.notify != nil && (!h.reported || text != h.last) {
		h.notify(err)
	}
	h.reported, h.last = true, text
}

// A round is what has gone wrong since the last scan began.
type round struct {
	failures []error         // that keep a live log from being read
	alerts   []error         // that only health reports, and that are no error for Read
	seen     map[string]bool // the text of every failure, also of rotated files
	unopened map[string]bool // paths

	exhausted bool // descriptors ran out
	unlisted  bool // a directory could not be listed
	moved     bool // a closed file was no longer at its path
}

func (t *tracker) beginRound() {
	t.logged = t.round.seen
	t.round = round{seen: map[string]bool{}, unopened: map[string]bool{}}
}

// fail logs a failure, once while it lasts. Only that of a live log is an
// error, since an old archive that cannot be read must not stop every scan.
func (t *tracker) fail(s stage, err error) {
	if errno, _ := errors.AsType[syscall.Errno](err); isExhausted(errno) {
		// One message stands for all the files, since none of them is at fault.
		s, err = live, fmt.Errorf("only the logs that are open can be read: %w; raise LimitNOFILE or ulimit -n", errno)
		t.round.exhausted = true
	}
	text := err.Error()
	if t.round.seen[text] {
		return
	}
	t.round.seen[text] = true
	if !t.logged[text] {
		t.logger.Warn("cannot read a log", "error", err)
	}
	if s == live {
		t.round.failures = append(t.round.failures, err)
	}
}

func (t *tracker) failToOpen(path string, err error) {
	t.round.unopened[path] = true
	dir, name := filepath.Split(path)
	if liveName(name) == name {
		t.fail(live, err)
		return
	}
	t.fail(rotated, err)
	// With no live log beside it, a file with a date in its name may be the one that gets written.
	_, liveErr := os.Stat(dir + liveName(name))
	if isAbsent(liveErr) && unpackerFor(filepath.Ext(name)) == nil && !isExhausted(err) {
		t.round.alerts = append(t.round.alerts, err)
	}
}

// reportHealth reports the failures, and the live logs whose text is of no use.
func (t *tracker) reportHealth() {
	if t.health.notify == nil {
		return
	}
	problems := slices.Concat(t.round.failures, t.round.alerts)
	for _, f := range t.files {
		if f.misformed != "" && f.isCurrent() {
			cause, remedy, _ := strings.Cut(f.misformed, "; ")
			problems = append(problems, problem.Problem{Kind: problem.LogUnreadable, Cause: "reading " + f.path + ": " + cause, Remedy: remedy})
		}
	}
	const named = 5
	if more := len(problems) - named; more > 0 {
		problems = append(problems[:named], fmt.Errorf("and %d more", more))
	}
	t.health.report(errors.Join(problems...))
}
