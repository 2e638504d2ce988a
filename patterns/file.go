package patterns

import (
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/textfile"
	"github.com/nftward/nftward/patterns/internal/syntax"
)

// Limits on one file. They bound the time and memory that compiling it takes.
const (
	maxExprs = 10_000
	maxParts = 1_000_000
)

// A File is a pattern file: where to read, what to look for, and what to ban.
type File struct {
	Path    string   // as given to Read; it appears in problems
	Name    string   // the last element of Path, without .patterns or .pattern
	Glob    string   // "file =": the log's path, perhaps with *, ? and [...]; may be empty
	Journal Journal  // "journal =": what to read if Glob is empty, or its log is not written; may be empty
	Ports   Ports    // "ports ="
	Exprs   []Expr   // in the order of the file
	Notes   Problems // warnings

	// Programs is "program =": names as in syslog's header, where * is any text.
	// With any, the expressions see only these programs' messages, without what
	// package envelope takes off. Without, they see every line as the log has it.
	Programs []string
	// CountAfter is "count =" without its __N__. A message counts as the number
	// that follows this text's first place in it. It needs Programs.
	CountAfter string
	// StdoutOnly is "stream = stdout": it leaves out a container's standard error.
	// It needs Programs.
	StdoutOnly bool

	globs []string // all that "file =" has, with "or" between
}

// Globs returns the places where the log may be, of which the first that exists
// is meant: Glob, and unless that has been changed, those after it in "file = A or B".
func (f *File) Globs() []string {
	switch {
	case f.Glob == "":
		return nil
	case len(f.globs) > 0 && f.globs[0] == f.Glob:
		return slices.Clone(f.globs)
	}
	return []string{f.Glob}
}

// Read reads the pattern file that r holds. It does not open path.
//
// With an error of type [Problems] it returns the good part of the file. That
// has no expressions if "ports =" is bad or seems to be misspelt, since a file
// meant for one port, or for a test, would otherwise ban on all. The same goes
// for a bad "program =" or "stream =". Any other error comes with a nil File.
func Read(path string, r io.Reader) (*File, error) {
	p := fileParser{
		file:  &File{Path: path, Name: patternName(path)},
		in:    textfile.NewScanner(path, r),
		notes: diag.Collector{File: path},
		seen:  map[string]int{},
	}
	for p.in.Scan() {
		p.line(p.in.Text())
		if len(p.file.Exprs) > maxExprs {
			return nil, fmt.Errorf("%s: more than %d expressions; split the file", diag.Escape(path), maxExprs)
		}
		if p.parts > maxParts {
			return nil, fmt.Errorf("%s:%d: with their repeats written out, the expressions so far have more than %d parts; "+
				"use * or + in place of large counts, or split the file", diag.Escape(path), p.in.Line(), maxParts)
		}
	}
	if err := p.in.Err(); err != nil {
		return nil, err
	}
	problems := p.finish()
	return p.file, problems.Err()
}

func patternName(path string) string {
	name := filepath.Base(path)
	if ext := filepath.Ext(name); strings.EqualFold(ext, ".patterns") || strings.EqualFold(ext, ".pattern") {
		return strings.TrimSuffix(name, ext)
	}
	return name
}

type fileParser struct {
	file       *File
	in         *textfile.Scanner
	notes      diag.Collector
	seen       map[string]int // the line of each setting
	parts      int            // of the expressions together
	badPorts   bool           // a "ports =" was refused
	badScope   bool           // a "program =" or "stream =" was refused
	badSetting bool           // a line may have been meant as "ports ="
}

var settings = []string{"file", "journal", "ports", "program", "count", "stream"}

func (p *fileParser) line(text string) {
	if text == "" || text[0] == '#' {
		return
	}
	// An expression may look like a setting: rhost=__IP__.
	if strings.Contains(strings.ToUpper(text), syntax.Placeholder) {
		p.expression(text)
		return
	}
	rest := strings.TrimLeftFunc(text, unicode.IsLetter)
	key := strings.ToLower(strings.TrimSuffix(text, rest))
	value, assigns := strings.CutPrefix(textfile.Trim(rest), "=")
	switch {
	case assigns && slices.Contains(settings, key):
		p.setting(key, settingValue(value))
	case assigns && key == "programs":
		p.setting("program", settingValue(value))
	case key == "port" || key == "ports":
		p.badSetting = true
		p.in.Report(diag.Quote(text)+" is not a setting", `write "ports = ..."`)
	case assigns && key != "":
		p.badSetting = true
		p.in.Report("unknown setting "+diag.Quote(key), "write one of "+strings.Join(settings, ", ")+"; an expression needs "+syntax.Placeholder)
	default:
		p.expression(text)
	}
}

func (p *fileParser) expression(text string) {
	for _, r := range text {
		// Text pasted from a web page or a terminal looks right, and never matches.
		if !unicode.IsPrint(r) && r != '\t' {
			p.notes.Add(p.in.Line(), fmt.Sprintf("the expression holds the invisible character %U", r),
				fmt.Sprintf(`retype that part, or write \U%08x if it is meant`, r))
			break
		}
	}
	tree, err := syntax.Parse(text)
	if err != nil {
		p.in.Report(err.Cause, err.Remedy)
		return
	}
	p.parts += tree.Size()
	if strings.Contains(strings.ReplaceAll(text, "\t", " "), " # ") && !strings.HasPrefix(text, "(?x)") {
		p.notes.Add(p.in.Line(), `"#" and what follows are part of the expression`, `put a comment on a line of its own, or write \#`)
	}
	p.file.Exprs = append(p.file.Exprs, Expr{Text: text, Line: p.in.Line()})
}

func (p *fileParser) setting(key, value string) {
	if earlier := p.seen[key]; earlier != 0 {
		p.notes.Add(p.in.Line(), fmt.Sprintf("this replaces the %q of line %d", key+" =", earlier), "remove one of them")
	}
	p.seen[key] = p.in.Line()

	var problem *Problem
	switch {
	case key == "ports":
		p.file.Ports, problem = parsePorts(value)
		p.badPorts = problem != nil
	case key == "program":
		p.file.Programs, problem = parsePrograms(value)
		p.badScope = p.badScope || problem != nil
	case key == "stream":
		if p.file.StdoutOnly = strings.EqualFold(value, "stdout"); !p.file.StdoutOnly {
			problem, p.badScope = &Problem{Cause: diag.Quote(value) + " is not a stream to keep to", Remedy: "write stdout, or remove the line"}, true
		}
	case value == "":
		problem = &Problem{Cause: fmt.Sprintf("%q has no value", key+" ="), Remedy: "give one, or remove the line"}
	case key == "file":
		p.file.Glob, p.file.globs = parseGlobs(value)
	case key == "count":
		p.file.CountAfter, problem = parseCount(value)
	default:
		p.file.Journal, problem = parseJournal(value)
	}
	if problem != nil {
		p.in.Report(problem.Cause, problem.Remedy)
	}
}

// finish checks the file as a whole, and returns all its problems.
func (p *fileParser) finish() Problems {
	f, problems := p.file, p.in.Problems()
	if len(f.Exprs) == 0 && len(problems) == 0 {
		p.notes.Add(0, "the file has no expressions", "add one with "+syntax.Placeholder)
	}
	if note := f.Journal.doubt(); note != nil {
		p.notes.Add(p.seen["journal"], note.Cause, note.Remedy)
	}
	for _, key := range []string{"count", "stream"} {
		if p.seen[key] != 0 && p.seen["program"] == 0 {
			p.notes.Add(p.seen[key], fmt.Sprintf(`%q has no effect without "program ="`, key+" ="), "name the programs, or remove the line")
		}
	}
	f.Notes = p.notes.Problems()

	if p.seen["file"] == 0 && p.seen["journal"] == 0 {
		problems = append(problems, Problem{File: f.Path, Cause: "the file names no log", Remedy: `add "file = PATH" or "journal = _FIELD=value"`})
	}
	if p.badPorts || p.badSetting && p.seen["ports"] == 0 {
		f.Exprs = nil
		problems = append(problems, Problem{File: f.Path, Cause: "no expression is used, because it is unclear what to ban", Remedy: `correct the "ports =" line`})
	}
	if p.badScope {
		f.Exprs = nil
		problems = append(problems, Problem{File: f.Path, Cause: "no expression is used, because it is unclear which lines count", Remedy: "correct that setting"})
	}
	return problems
}

// parseGlobs returns all the paths too, if there are several. Only an absolute
// path follows "or", which keeps a name such as "this or that.log" whole.
func parseGlobs(value string) (first string, all []string) {
	start := 0
	for i := range len(value) {
		if value[i] != '/' {
			continue
		}
		if path, ok := cutOr(value[start:i]); ok {
			all, start = append(all, path), i
		}
	}
	if all == nil {
		return value, nil
	}
	all = append(all, value[start:])
	return all[0], all
}

// cutOr takes the word "or" off the end of text, with the spaces and quotes around it.
func cutOr(text string) (path string, ok bool) {
	const blanks, quotes = " \t", `"'`
	text = strings.TrimRight(text, quotes)
	word := strings.TrimRight(text, blanks)
	start := strings.LastIndexAny(word, blanks)
	if word == text || start < 0 || !strings.EqualFold(word[start+1:], "or") {
		return "", false
	}
	return strings.TrimRight(word[:start], blanks+quotes), true
}

// settingValue removes a trailing comment, spaces and quotes.
func settingValue(text string) string {
	for i := 1; i < len(text); i++ {
		if (text[i] == '#' || text[i] == ';') && (text[i-1] == ' ' || text[i-1] == '\t') {
			text = text[:i]
		}
	}
	return unquote(textfile.Trim(text))
}

func unquote(text string) string {
	if last := len(text) - 1; last > 0 && text[0] == text[last] && (text[0] == '"' || text[0] == '\'') {
		return text[1:last]
	}
	return text
}
