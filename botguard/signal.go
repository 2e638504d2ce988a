package botguard

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/textfile"
)

// An Action is what a signal asks for.
type Action string

// The actions. None of them lowers Ban or Emergency.
const (
	ActionBan    Action = "ban"
	ActionGrey   Action = "grey"
	ActionDemote Action = "allow_demote" // from Allow to Grey
	ActionExtend Action = "allow_extend" // renews Allow
)

func (a Action) trigger() (trigger, bool) {
	switch a {
	case ActionBan:
		return onSignalBan, true
	case ActionGrey:
		return onSignalGrey, true
	case ActionDemote:
		return onDemote, true
	case ActionExtend:
		return onExtend, true
	}
	return 0, false
}

// A Signal is a finding about an address from outside the Guard, such as from
// a web log. Its JSON is a line of NFTBan's batch_signals.jsonl.
type Signal struct {
	Addr    netip.Addr `json:"ip"`
	Score   int        `json:"score"`   // from 0 to 100; other values are brought into that range
	Reasons []string   `json:"reasons"` // such as "404_flood"
	Action  Action     `json:"action"`
	// Unix is when the finding was made, in seconds since 1970; 0 is now. A
	// signal older than the state that it asks for would last is ignored.
	Unix int64 `json:"ts"`
}

// Signal applies a signal, or counts it and says why it is invalid. A signal
// about an exempt address does nothing. Package follow reads signals from files.
func (g *Guard) Signal(signal Signal) error {
	addr := plain(signal.Addr)
	action, ok := signal.Action.trigger()
	if !ok {
		return g.badSignal(fmt.Errorf("unknown action %s: use ban, grey, allow_demote or allow_extend", diag.Quote(string(signal.Action))))
	}
	if !addr.IsValid() {
		return g.badSignal(errors.New(`no address: give one as "ip"`))
	}
	g.counters.signals.Add(1)

	s, now := g.table.lock(addr), g.clock.now()
	defer s.mu.Unlock()
	lasts := g.opts.TTLs.Grey
	if action == onSignalBan {
		lasts = g.opts.TTLs.Ban
	}
	if signal.Unix != 0 && signal.Unix < g.clock.calendar().time(now).Add(-lasts).Unix() {
		return nil
	}
	r := g.trackAnew(s, addr, now)
	if r == nil {
		return nil
	}
	reason := Reason("batch:" + signal.Action)
	if len(signal.Reasons) > 0 {
		reason = cleanReason("batch:" + strings.Join(signal.Reasons, ","))
	}
	r.noteAddr(addr, now)
	r.addScore(min(max(signal.Score, 0), 100))
	g.apply(s, r, input{trigger: action, reason: reason}, now)
	return nil
}

func (g innerGuard) SignalLine(line []byte) error {
	if len(line) > textfile.MaxLine {
		return g.badSignal(errors.New("the line is longer than 64 KiB: write one signal a line"))
	}
	if line = bytes.TrimFunc(line, textfile.IsSpace); len(line) == 0 {
		return nil
	}
	var loose struct {
		Signal
		// Scripts also write 50 as 50.0 or "50".
		Score json.Number `json:"score"`
		Unix  json.Number `json:"ts"`
	}
	if err := json.Unmarshal(line, &loose); err != nil {
		return g.badSignal(fmt.Errorf("%s is not a signal (%s): write one JSON object a line",
			diag.Quote(line), diag.Quote(err.Error())))
	}
	signal := loose.Signal
	signal.Score, signal.Unix = int(wholeUpTo(loose.Score, 100)), wholeUpTo(loose.Unix, 1<<53)
	signal.Action = Action(strings.ToLower(textfile.Trim(string(signal.Action))))
	return g.Signal(signal)
}

func wholeUpTo(n json.Number, limit float64) int64 {
	f, _ := n.Float64() // 0 if it is missing, and infinite if it is too large
	return int64(min(max(f, 0), limit))
}

func (g *Guard) badSignal(err error) error {
	g.counters.badSignals.Add(1)
	return err
}
