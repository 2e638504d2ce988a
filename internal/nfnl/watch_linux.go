package nfnl

// A Watch tells other programs' commits from ours, by the ruleset's generation.
// It is not safe for concurrent use.
type Watch struct {
	Conn *Conn
	seen uint32
}

// Own runs a commit of ours. If it was the only one since the last audit, it
// does not cause another.
func (w *Watch) Own(commit func() error) error {
	before, _ := w.Conn.Generation() // 0 on an error, which only costs an audit
	if err := commit(); err != nil {
		w.seen = 0
		return err
	}
	if after, _ := w.Conn.Generation(); before == w.seen && after == before+1 {
		w.seen = after
	}
	return nil
}

// Unchanged reports whether all commits since the last audit were ours.
func (w *Watch) Unchanged() bool {
	generation, err := w.Conn.Generation()
	return err == nil && generation == w.seen
}

// IfChanged runs audit if the ruleset has changed since one last succeeded.
func (w *Watch) IfChanged(audit func() error) error {
	generation, err := w.Conn.Generation()
	if err != nil || generation == w.seen {
		return err
	}
	w.seen = generation
	if err = audit(); err != nil {
		w.seen = 0
	}
	return err
}
