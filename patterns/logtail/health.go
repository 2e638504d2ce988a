package logtail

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
