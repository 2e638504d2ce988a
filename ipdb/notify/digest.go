package notify

import (
	"fmt"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/ipdb/admin"
)

// maxListed is how many events of bans a digest has whole, and apart from those how many of problems.
const maxListed = 20

// A digest is any number of events in bounded memory.
type digest struct {
	problems, bans []admin.Event
	counts         map[admin.EventKind]uint64
}

func (d *digest) add(e admin.Event) {
	if d.counts == nil {
		d.counts = map[admin.EventKind]uint64{}
	}
	d.counts[e.Kind] += max(e.Missed, 1)
	d.list(e)
}

// list keeps the first bans, but the last problems, which say how things stand.
func (d *digest) list(e admin.Event) {
	if e.Problem != nil {
		d.problems = append(d.problems[max(len(d.problems)+1-maxListed, 0):], e)
	} else if e.Ban != nil && len(d.bans) < maxListed {
		d.bans = append(d.bans, e)
	}
}

func (d *digest) merge(later *digest) {
	for kind, n := range later.counts {
		d.counts[kind] += n
	}
	for _, e := range slices.Concat(later.problems, later.bans) {
		d.list(e)
	}
}

// A message is what a plain webhook and a program get. Fields may be added under the same version.
type message struct {
	Version int                        `json:"version"`
	Host    string                     `json:"host"`
	Title   string                     `json:"title"`
	Text    string                     `json:"text"`
	Counts  map[admin.EventKind]uint64 `json:"counts"`
	Events  []admin.Event              `json:"events"`
	Omitted uint64                     `json:"omitted"` // the events that are only counted
}

func (d *digest) message(host string) message {
	m := message{Version: 1, Host: host, Counts: d.counts, Events: append(append([]admin.Event{}, d.problems...), d.bans...)}
	var parts, lines []string
	for _, kind := range []admin.EventKind{admin.EventProblem, admin.EventResolved, admin.EventBanned, admin.EventLifted, admin.EventMissed} {
		if n := d.counts[kind]; n > 0 {
			word := string(kind)
			if kind == admin.EventProblem && n > 1 {
				word += "s"
			}
			parts, m.Omitted = append(parts, fmt.Sprint(n, " ", word)), m.Omitted+n
		}
	}
	for _, e := range m.Events {
		lines = append(lines, diag.Escape(e.Service)+": "+e.String())
		evidence := e.Evidence
		if e.Kind == admin.EventProblem {
			evidence = e.Problem.Evidence
		}
		if evidence != "" {
			lines = append(lines, "  > "+diag.Escape(evidence))
		}
	}
	if m.Omitted -= uint64(len(m.Events)); m.Omitted > 0 {
		lines = append(lines, fmt.Sprintf("and %d more; see nftward log", m.Omitted))
	}
	m.Title, m.Text = diag.Escape(host)+": "+strings.Join(parts, ", "), strings.Join(lines, "\n")
	return m
}
