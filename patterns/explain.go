package patterns

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/patterns/envelope"
)

// Explain says, for people, why f may match nothing in a log that begins with start.
func (f *File) Explain(start []byte) string {
	s := f.survey(start)
	from := "its first lines are from " + listed(s.programs)
	switch wrapper := map[envelope.Format]string{envelope.Docker: "Docker's JSON", envelope.CRI: "a container runtime's CRI form"}[s.format]; {
	case s.format == envelope.Unknown:
		return "it has no lines"
	case len(f.Programs) == 0 && wrapper != "":
		return "its lines are in " + wrapper + `, which is taken off only for a pattern file that has "program ="`
	case len(f.Programs) == 0 && len(s.programs) > 0:
		return from + `; without "program =", an expression is given syslog's date and host too`
	case len(f.Programs) == 0:
		return "the expressions are given each line whole, and the first is " + diag.Quote(s.first)
	case s.accepted == 0 && len(s.programs) > 0:
		return from + ", and the pattern file reads only " + listed(f.Programs)
	case s.accepted == 0 && s.stderr > 0:
		return "its first lines are from a container's standard error, which the pattern file leaves out"
	case s.accepted == 0:
		return "its first lines are damaged, or indented like the rest of a message"
	case s.headed == 0:
		return "its lines have no syslog header, so they are taken for the daemon's own; they may be another's, " +
			"or in an unknown envelope. The first is " + diag.Quote(s.first)
	}
	return "it has lines from the right program, but none that the expressions count. The first is " + diag.Quote(s.first)
}

// A survey says what some lines are to a file.
type survey struct {
	format           envelope.Format
	programs         []string // those that the file does not name
	accepted, headed int      // lines that the expressions are given, and those of them with a program
	stderr           int
	first            string // of the accepted messages, preferably one with a program
}

func (f *File) survey(start []byte) (s survey) {
	var log envelope.Log
	for line := range log.Lines(start) {
		m, ok := log.Format.Open(line.Text)
		if m.Stderr = m.Stderr || line.Stderr; !ok || len(bytes.TrimSpace(m.Text)) == 0 {
			continue
		}
		name := cmp.Or(string(m.Program), string(m.ContainerID))
		switch {
		case f.accepts(&m):
			if s.accepted == 0 || s.headed == 0 && name != "" {
				s.first = string(m.Text)
			}
			if s.accepted++; name != "" {
				s.headed++
			}
		case m.Stderr && f.StdoutOnly:
			s.stderr++
		case !slices.Contains(s.programs, name):
			s.programs = append(s.programs, name)
		}
	}
	s.format = log.Format
	return s
}

func listed(names []string) string {
	const most = 5
	shown := make([]string, min(len(names), most))
	for i := range shown {
		shown[i] = diag.Quote(names[i])
	}
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(shown, ", "), len(names)-most)
	}
	return strings.Join(shown, ", ")
}
