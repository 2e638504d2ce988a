package f2bconf

import (
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/diag"
)

// A Call names a filter, action or backend, as in NAME[key=value, other="a,b"].
type Call struct {
	Name string
	Args map[string]Value // by key in lower case
	// At is the value in which it stands.
	At Value
}

// Calls reads the calls in a value, between which is white space.
func Calls(v Value) (calls []Call, _ error) {
	for rest := strings.TrimSpace(v.Text); rest != ""; rest = strings.TrimSpace(rest) {
		end := strings.IndexAny(rest+" ", "[ \t\n")
		call := Call{Name: rest[:end], Args: map[string]Value{}, At: v}
		if call.Name == "" {
			return nil, v.Problem("the arguments "+diag.Quote(rest)+" follow no name", "leave no space before the [")
		}
		if strings.HasPrefix(call.Name, "#") {
			_, rest, _ = strings.Cut(rest, "\n")
			continue
		}
		for rest = rest[end:]; strings.HasPrefix(rest, "["); {
			var ok bool
			if rest, ok = call.readArgs(rest[1:]); !ok {
				return nil, v.Problem("cannot read the arguments of "+diag.Quote(call.Name), `write NAME[key=value, key="a,b"]`)
			}
		}
		calls = append(calls, call)
	}
	return calls, nil
}

// readArgs reads up to the closing bracket, and returns what follows that.
func (c Call) readArgs(rest string) (string, bool) {
	for {
		rest = strings.TrimLeft(rest, ", \t\n")
		if after, closed := strings.CutPrefix(rest, "]"); closed {
			return after, true
		}
		key, after, ok := strings.Cut(rest, "=")
		if strings.Contains(key, "?") { // as in blocktype?family=inet6=DROP
			var condition string
			condition, after, ok = strings.Cut(after, "=")
			key += "=" + condition
		}
		if key = strings.ToLower(strings.TrimSpace(key)); !ok || key == "" || strings.ContainsAny(key, ",] ") {
			return "", false
		}
		var text string
		if text, rest, ok = cutArg(strings.TrimLeft(after, " \t")); !ok {
			return "", false
		}
		c.Args[key] = Value{Key: key, Text: strings.TrimSpace(text), File: c.At.File, Line: c.At.Line}
	}
}

func cutArg(text string) (arg, rest string, ok bool) {
	if strings.HasPrefix(text, `"`) || strings.HasPrefix(text, "'") {
		return strings.Cut(text[1:], text[:1])
	}
	end := strings.IndexAny(text, ",]")
	if end < 0 {
		return "", "", false
	}
	return text[:end], text[end:], true
}

// Open returns the scope of the filter or action that a call names, in dir unless the
// name is a path. The error wraps [fs.ErrNotExist] if it has no file.
func (c Call) Open(dir string, tag func(string) bool) (Scope, error) {
	path := c.Name
	if !filepath.IsAbs(path) {
		path = filepath.Join(dir, path)
	}
	config, err := Read(strings.TrimSuffix(strings.TrimSuffix(path, ".conf"), ".local"))
	if err == nil && len(config.Files) == 0 && filepath.IsAbs(c.Name) {
		config, err = ReadFiles(path)
	}
	if err != nil {
		return Scope{}, err
	}
	if len(config.Files) == 0 {
		return Scope{}, missingError{c.At.Problem("there is no "+diag.Escape(strings.TrimSuffix(path, ".conf"))+".conf", "write it, or correct the name")}
	}
	var problems diag.Problems
	for _, name := range config.names {
		problems = append(problems, config.Problems(name)...)
	}
	return Scope{Config: config, Args: c.Args, Sections: []string{Init, Main}, Tag: tag}, problems.Err()
}

type missingError struct{ diag.Problem }

func (e missingError) Unwrap() []error { return []error{e.Problem, fs.ErrNotExist} }

// OpenFilter is [Call.Open] for the filters of a configuration's directory.
func (c Call) OpenFilter(dir string) (Scope, error) {
	// The tags of expressions, such as <HOST> and <F-USER>, are in capitals.
	return c.Open(filepath.Join(dir, "filter.d"), func(tag string) bool { return !expressionTag.MatchString(tag) })
}

var expressionTag = regexp.MustCompile(`^(?:HOST|ADDR|IP[46]|DNS|CIDR|SUBNET|SKIPLINES|/?F-.*)$`)

// ForFamily returns the scope of an action for addresses of "inet4" or "inet6".
func (s Scope) ForFamily(family string) Scope {
	condition := "?family=" + family
	s.Sections = slices.Concat([]string{Init + condition}, s.Sections)
	args := map[string]Value{}
	for key, v := range s.Args {
		if plain, conditional := strings.CutSuffix(key, condition); conditional {
			args[plain] = v
		} else if _, overridden := s.Args[key+condition]; !overridden {
			args[key] = v
		}
	}
	s.Args = args
	return s
}

// Fields splits text as a shell does, with quotes and backslashes. It is false if a quote is not closed.
func Fields(text string) (fields []string, ok bool) {
	var field []byte
	var quote byte
	started := false
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case quote != 0 && c == quote:
			quote = 0
		case c == '\\' && i+1 < len(text) && (quote == 0 || quote == '"' && strings.IndexByte(`"\`, text[i+1]) >= 0):
			i++
			field, started = append(field, text[i]), true
		case quote == 0 && (c == '"' || c == '\''):
			quote, started = c, true
		case quote != 0 || c > ' ':
			field, started = append(field, c), true
		case started:
			fields, field, started = append(fields, string(field)), nil, false
		}
	}
	if started {
		fields = append(fields, string(field))
	}
	return fields, quote == 0
}

// JournalMatches returns a journalmatch as journalctl's arguments.
func JournalMatches(v Value) (matches []string, _ error) {
	for _, line := range v.Lines() {
		fields, ok := Fields(line.Text)
		if !ok || slices.ContainsFunc(fields, func(f string) bool { return f != "+" && !journalField.MatchString(f) }) {
			return nil, line.Invalid("FIELD=value, with + between alternatives")
		}
		for _, field := range slices.Concat([]string{"+"}, fields) {
			if field != "+" || len(matches) > 0 && matches[len(matches)-1] != "+" {
				matches = append(matches, field)
			}
		}
	}
	if n := len(matches); n > 0 && matches[n-1] == "+" {
		matches = matches[:n-1]
	}
	return matches, nil
}

var journalField = regexp.MustCompile(`^_?[A-Z0-9][A-Z0-9_]*=`)
