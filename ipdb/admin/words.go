package admin

import (
	"fmt"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/entry"
)

// Source returns the ban's prefix, or for a single address that address.
func (b *Ban) Source() string { return entry.Format(b.Prefix) }

// Ports returns what the ban blocks, as in "all" or "22/tcp,80".
func (b *Ban) Ports() string {
	if len(b.Blocks) == 0 {
		return Traffic{}.String()
	}
	texts := make([]string, len(b.Blocks))
	for i, t := range b.Blocks {
		texts[i] = t.String()
	}
	return strings.Join(texts, ",")
}

// String describes the event in one line, without its time, service and evidence. Control characters are spelt out.
func (e Event) String() string {
	var text string
	switch {
	case e.Problem != nil && e.Kind == EventResolved:
		text = "resolved: " + e.Problem.Cause
	case e.Problem != nil:
		text = "problem: " + e.Problem.Cause + "; " + e.Problem.Remedy
	case e.Ban != nil:
		text = string(e.Kind) + " " + e.Ban.Source() + e.details()
	case e.Missed > 0:
		text = fmt.Sprintf("%d events were missed", e.Missed)
	case e.Kind == EventMissed:
		text = "some events were missed"
	default:
		text = string(e.Kind)
	}
	return diag.Escape(text)
}

func (e *Event) details() (text string) {
	b := e.Ban
	if len(b.Blocks) > 0 {
		text = " on " + b.Ports()
	}
	if e.Kind == EventBanned && b.Until.IsZero() {
		text += " for ever"
	} else if e.Kind == EventBanned {
		text += " until " + b.Until.Local().Format(time.DateTime)
	}
	for _, part := range [][2]string{{"rule", b.Rule}, {"count", fmt.Sprint(b.Count)}, {"node", b.Node}, {"by", e.By}, {"note:", b.Note}} {
		if part[1] != "" && part != [2]string{"count", "0"} {
			text += ", " + part[0] + " " + part[1]
		}
	}
	return text
}
