package fail2ban

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/patterns/internal/linear"
	"github.com/nftward/nftward/patterns/internal/syntax"
)

const (
	syslogDate = `(?:%a )?%b %d %k:%M:%S(?:\.%f)?(?: %ExY)?`
	fraction   = `(?:[.,]%f)?(?:\s*%z)?`
)

// builtinDates are the formats that need no datepattern, in the order in which they are tried.
var builtinDates = []string{
	`%ExY(?:-%m-|/%m/|\.%m\.)%d(?:T| {1,2})%H:%M:%S` + fraction,
	syslogDate,
	`(?:%a )?%b %d %ExY %k:%M:%S(?:\.%f)?`,
	`%d(?:-%m-|/%m/)(?:%ExY|%y) %k:%M:%S`,
	`%d(?:-%b-|/%b/)%ExY[ :]?%H:%M:%S(?:\.%f)?(?: %z)?`,
	`%m/%d/%ExY:%H:%M:%S`,
	`%m-%d-%ExY %k:%M:%S(?:\.%f)?`,
	`EPOCH`,
	`{^LN-BEG}%H:%M:%S`,
	`^<%m/%d/%y@%H:%M:%S>`,
	`%y%Exm%Exd {1,2}%H:%M:%S`,
	`%b %d, %ExY %I:%M:%S %p`,
	`^%b-%d-%y %k:%M:%S`,
	`%ExY%Exm%Exd(?:T| {1,2})%ExH%ExM%ExS` + fraction,
	`(?:%Z )?` + syslogDate,
	`(?:%z )?` + syslogDate,
	`TAI64N`,
}

const (
	lineStart     = "{^LN-BEG}"
	lineStartExpr = `^\W{0,2}`
	// notInWord keeps a date from beginning or ending inside a word or number.
	notInWord  = `(?!\w(?<=\w\w))`
	numberZone = `[-+][01]\d(?::?\d\d)?`
)

// A dateCode is what follows a percent sign. Its part is the letter under which
// [dateParts] finds the text, or 0.
type dateCode struct {
	part byte
	expr string
}

var dateCodes = map[string]dateCode{
	"Y": {'Y', `\d{4}`}, "y": {'y', `\d\d`}, "Exy": {'y', `\d\d`},
	"m": {'m', `1[0-2]|0?[1-9]`}, "Exm": {'m', `1[0-2]|0[1-9]`},
	"b": {'b', `(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)`},
	"B": {'b', `(?i:january|february|march|april|may|june|july|august|september|october|november|december)`},
	"d": {'d', `[12]\d|3[01]|[0 ]?[1-9]`}, "Exd": {'d', `[12]\d|3[01]|0[1-9]`},
	"j": {'j', `[0-3]?\d?\d`},
	"H": {'H', `2[0-3]|[01]?\d`}, "ExH": {'H', `2[0-3]|[01]\d`},
	"k": {'H', ` ?(?:2[0-3]|[01]?\d)`}, "Exk": {'H', ` ?(?:2[0-3]|[01]\d)`},
	"I": {'I', `1[0-2]|0?[1-9]`}, "ExI": {'I', `1[0-2]|0[1-9]`},
	"l": {'I', ` ?(?:1[0-2]|0?\d)`}, "Exl": {'I', ` ?(?:1[0-2]|0\d)`},
	"M": {'M', `[0-5]?\d`}, "ExM": {'M', `[0-5]\d`},
	"S": {'S', `6[01]|[0-5]?\d`}, "ExS": {'S', `6[01]|[0-5]\d`},
	"p": {'p', `(?i:[ap]m)`},
	"z": {'z', `Z|UTC|GMT|` + numberZone}, "Z": {'z', zoneNames},
	"Exz": {'z', `(?:` + zoneNames + `)(?:` + numberZone + `)?|` + numberZone}, "ExZ": {'z', zoneNames},
	"a": {0, `(?i:mon|tue|wed|thu|fri|sat|sun)`},
	"A": {0, `(?i:(?:mon|tues|wednes|thurs|fri|satur|sun)day)`},
	"f": {0, `[0-9]{1,6}`}, "w": {0, `[0-6]`}, "u": {0, `[1-7]`}, "U": {0, `[0-5]?\d`}, "W": {0, `[0-5]?\d`},
	"%": {0, `%`},
}

var wholeDates = map[string]dateCode{
	"EPOCH":  {'e', `\d{10,11}\b(?:\.\d{3,6})?`},
	"LEPOCH": {'e', `\d{10,11}(?:\d{3}(?:\.\d{1,6}|\d{3})?)?\b(?:\.\d{3,6})?`},
	"TAI64N": {'t', `@[0-9a-f]{24}`},
}

var zoneNames = strings.Join(slices.SortedFunc(maps.Keys(zoneMinutes), func(a, b string) int {
	return strings.Compare(fmt.Sprint(9-len(a), a), fmt.Sprint(9-len(b), b)) // the longest first
}), "|")

var dateSyntax = regexp.MustCompile(`%(?:Ex)?.?|(?i:\{(?:L?EPOCH|TAI64N)\})|\\.`)

// A dateFormat is one way to find a date.
type dateFormat struct {
	pattern  string
	anchored bool              // at the start of the line
	builtin  bool              // it is one of builtinDates, at the start of the line
	finder   *linear.Capturing // reports only the group that is cut
	reader   *linear.Capturing // reports the parts
	parts    []byte
}

// spellOut returns the patterns that a line of datepattern stands for.
func spellOut(pattern string, alone bool) (patterns []string) {
	atStart := func() {
		for _, builtin := range builtinDates {
			if !isAnchored(builtin) {
				patterns = append(patterns, lineStart+builtin)
			}
		}
	}
	switch upper := strings.ToUpper(pattern); {
	case upper == lineStart:
		atStart()
	case upper == "{DEFAULT}":
		if alone {
			atStart()
		}
		patterns = append(patterns, builtinDates...)
	case strings.Contains(pattern, "{DATE}"):
		for _, builtin := range builtinDates {
			if _, whole := wholeDates[builtin]; whole {
				builtin = "{" + builtin + "}"
			}
			if !strings.HasPrefix(builtin, "^") {
				patterns = append(patterns, strings.ReplaceAll(pattern, "{DATE}", "(?:"+strings.TrimPrefix(builtin, lineStart)+")"))
			}
		}
	default:
		patterns = []string{pattern}
	}
	return patterns
}

func isAnchored(pattern string) bool {
	return strings.HasPrefix(strings.TrimLeft(strings.TrimPrefix(pattern, "{UNB}"), "(?:"), "^") || strings.Contains(pattern, lineStart)
}

// frameDate returns what must stand before and after a pattern, and the rest of it.
func frameDate(pattern string) (before, body, after string) {
	before, after = notInWord, notInWord
	if body = strings.ReplaceAll(pattern, "{UNB}", ""); body != pattern {
		before, after = "", ""
	}
	var found bool
	if body, found = strings.CutSuffix(body, "**"); found {
		after = ""
	}
	if body, found = strings.CutPrefix(body, "**"); found || isAnchored(body) {
		before = ""
	}
	if body, found = strings.CutPrefix(body, lineStart); found {
		before = lineStartExpr
	}
	name, caret := strings.CutPrefix(strings.ToUpper(body), "^")
	if code, whole := wholeDates[name]; whole {
		body = "{" + name + "}"
		if caret {
			before = lineStartExpr
		} else if code.part == 'e' && !found {
			before = `(?:^\[?|\baudit\()` // any long number would pass for one
		}
	}
	return before, strings.ReplaceAll(body, lineStart, lineStartExpr), after
}

// compileDate makes the format for a pattern. Years up to lastYear are likely.
func compileDate(c *linear.Compiler, at Expr, pattern string, lastYear int) (*dateFormat, error) {
	before, body, after := frameDate(pattern)
	var parts []byte
	var unknown string
	body = dateSyntax.ReplaceAllStringFunc(body, func(match string) string {
		code, known := dateCodes[match[1:]]
		switch {
		case match[0] == '\\':
			return match
		case match[0] == '{':
			code = wholeDates[strings.ToUpper(strings.Trim(match, "{}"))]
		case match == "%ExY":
			code = dateCode{'Y', fmt.Sprintf(`20[0-%d]\d`, min((lastYear-2000)/10, 9))}
		case !known:
			unknown = match
		}
		expr := strings.ReplaceAll(code.expr, `\d`, "[0-9]")
		if code.part == 0 {
			return "(?:" + expr + ")"
		}
		parts = append(parts, code.part)
		return fmt.Sprintf("(?P<part%d>%s)", len(parts), expr)
	})
	if unknown != "" {
		return nil, at.problem(diag.Quote(unknown)+" is no code for a part of a date", "use strptime's, such as %%Y or %%H")
	}
	tree, groups, bad := syntax.ParsePlain(body, false)
	if bad != nil {
		_, cause, _ := strings.Cut(bad.Cause, ": ")
		return nil, at.problem(cause, bad.Remedy)
	}
	// The first group that the pattern's author left unnamed is what is cut.
	reported, named := []int{1}, slices.Collect(maps.Values(groups.Named))
	for slices.Contains(named, reported[0]) {
		reported[0]++
	}
	if reported[0] > groups.Count {
		tree = &syntax.Node{Op: syntax.Capture, Group: reported[0], Subs: []*syntax.Node{tree}}
	}
	for i := range parts {
		reported = append(reported, groups.Named[fmt.Sprint("part", i+1)])
	}
	head, _, _ := syntax.ParsePlain(before, false)
	tail, _, _ := syntax.ParsePlain(after, false)
	tree = &syntax.Node{Op: syntax.Concat, Subs: []*syntax.Node{head, tree, tail}}
	return &dateFormat{
		pattern: pattern, anchored: isAnchored(pattern), parts: parts,
		builtin: isAnchored(pattern) && slices.Contains(builtinDates, strings.TrimPrefix(pattern, lineStart)),
		finder:  c.CompileCapturing(tree, reported[:1]), reader: c.CompileCapturing(tree, reported[1:]),
	}, nil
}
