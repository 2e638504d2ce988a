package patterns

import (
	"bytes"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/textfile"
	"github.com/nftward/nftward/patterns/envelope"
)

// anyContainer, among a file's programs, stands for every container that logs under its ID.
const anyContainer = "container"

// countPlaceholder ends the value of a "count =" setting.
const countPlaceholder = "__N__"

func parsePrograms(value string) ([]string, *Problem) {
	names := textfile.Fields(strings.ReplaceAll(value, ",", " "))
	for i, name := range names {
		if names[i] = unquote(name); strings.ContainsAny(names[i], `:[]\|()^$"'`) {
			return nil, &Problem{
				Cause:  diag.Quote(name) + " is not a program's name",
				Remedy: "write it as syslog does before the [pid], with * for any text, and spaces between names",
			}
		}
	}
	if len(names) == 0 {
		return nil, &Problem{Cause: "no program is listed", Remedy: "give one, or remove the line"}
	}
	return names, nil
}

func parseCount(value string) (string, *Problem) {
	before, ok := strings.CutSuffix(value, countPlaceholder)
	if !ok || before == "" {
		return "", &Problem{Cause: diag.Quote(value) + " does not say where the count stands", Remedy: "write the text before it, and then " + countPlaceholder}
	}
	return before, nil
}

// accepts reports whether a message may be from one of f's programs. One without
// a program is from a log that the daemon has to itself.
func (f *File) accepts(m *envelope.Message) bool {
	return (!m.Stderr || !f.StdoutOnly) &&
		(m.ContainerID == nil || f.hasProgram([]byte(anyContainer))) &&
		(m.Program == nil || f.hasProgram(m.Program))
}

func (f *File) hasProgram(program []byte) bool {
	if program[0] == '/' {
		program = program[bytes.LastIndexByte(program, '/')+1:]
	}
	return slices.ContainsFunc(f.Programs, func(name string) bool { return name == string(program) }) || // most are, and this is quicker
		slices.ContainsFunc(f.Programs, func(name string) bool { return matchesName(name, program) })
}

// matchesName compares without regard to ASCII case. A * in name stands for any text.
func matchesName(name string, text []byte) bool {
	afterStar, starText := -1, 0
	for n, t := 0, 0; t < len(text) || n < len(name); {
		switch {
		case n < len(name) && name[n] == '*':
			n++
			afterStar, starText = n, t
		case n < len(name) && t < len(text) && lower(name[n]) == lower(text[t]):
			n, t = n+1, t+1
		case afterStar >= 0 && starText < len(text):
			starText++
			n, t = afterStar, starText
		default:
			return false
		}
	}
	return true
}

func lower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c | 0x20
	}
	return c
}

// countIn returns how many attempts a message stands for.
func (f *File) countIn(message []byte) (count int) {
	if f.CountAfter == "" {
		return 1
	}
	_, rest, _ := bytes.Cut(message, []byte(f.CountAfter))
	for ; len(rest) > 0 && isDigit(rest[0]); rest = rest[1:] {
		count = min(count*10+int(rest[0]-'0'), maxCount)
	}
	return max(count, 1)
}
