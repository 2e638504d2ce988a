package syntax

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"unicode/utf8"
)

// Placeholder stands for the address in an expression.
const Placeholder = "__IP__"

// An Error says what is wrong with an expression, and what to do about it.
type Error struct{ Cause, Remedy string }

func (e *Error) Error() string { return e.Cause + "; " + e.Remedy }

// Parse returns the tree of an expression, which ignores case unless it says
// otherwise. Every match of the tree passes exactly one Address node.
func Parse(text string) (*Node, *Error) {
	p := parser{flags: flags{foldCase: true}, limits: patternLimits}
	tree := p.parse(text)
	if p.err != nil {
		return nil, p.err
	}
	if err := check(tree, text); err != nil {
		return nil, err
	}
	return tree, nil
}

// Groups describes the capturing groups of an expression, which count from 1.
type Groups struct {
	Count int
	Named map[string]int
}

// ParsePlain is Parse for an expression just as Python reads it: letter case matters,
// __IP__ is text, and the subject may have newlines.
func ParsePlain(text string, multiline bool) (*Node, Groups, *Error) {
	p := parser{plain: true, flags: flags{multiline: multiline}, limits: plainLimits}
	tree := p.parse(text)
	return tree, Groups{len(p.closed), p.names}, p.err
}

func (p *parser) parse(text string) *Node {
	if len(text) > p.limits.length {
		p.err = &Error{fmt.Sprintf("the expression is longer than %d bytes", p.limits.length), "split it into several"}
		return nil
	}
	p.text, p.rest = text, text
	tree := p.alternation()
	if p.rest != "" {
		p.fail(p.rest, `")" closes no group`, `write \) for the character itself`)
	}
	if p.err == nil && tree.sizeUpTo(p.limits.size) > p.limits.size {
		p.err = &Error{fmt.Sprintf("with its repeats written out, the expression has more than %d parts", p.limits.size),
			"use * or + in place of large counts"}
	}
	return tree
}

// A parser descends recursively. The first error empties rest, which unwinds
// the descent without a check at every step.
type parser struct {
	text, rest string
	plain      bool // for ParsePlain
	limits     limits
	flags      flags
	depth      int
	closed     []bool // for each capturing group so far, whether it has ended
	names      map[string]int
	err        *Error
}

// fail records an error in the construct at which at, a suffix of the text, begins.
func (p *parser) fail(at, cause, remedy string) *Node {
	if p.err == nil {
		column := utf8.RuneCountInString(p.text[:len(p.text)-len(at)]) + 1
		p.err = &Error{fmt.Sprintf("column %d: %s", column, cause), remedy}
	}
	p.rest = ""
	return &Node{}
}

func (p *parser) eat(prefix string) (ok bool) {
	p.rest, ok = strings.CutPrefix(p.rest, prefix)
	return ok
}

// span consumes up to limit bytes that are among chars.
func (p *parser) span(chars string, limit int) string {
	n := 0
	for n < min(limit, len(p.rest)) && strings.IndexByte(chars, p.rest[n]) >= 0 {
		n++
	}
	text := p.rest[:n]
	p.rest = p.rest[n:]
	return text
}

func (p *parser) next() rune {
	r, size := utf8.DecodeRuneInString(p.rest)
	p.rest = p.rest[size:]
	return r
}

func (p *parser) alternation() *Node {
	branches := []*Node{p.sequence()}
	for p.eat("|") {
		branches = append(branches, p.sequence())
	}
	if len(branches) == 1 {
		return branches[0]
	}
	return &Node{Op: Alternate, Subs: branches}
}

func (p *parser) sequence() *Node {
	seq := &Node{Op: Concat}
	for p.skipComments(); p.rest != "" && p.rest[0] != '|' && p.rest[0] != ')'; p.skipComments() {
		seq.Subs = append(seq.Subs, p.repeated())
	}
	return seq
}

func (p *parser) skipComments() {
	for {
		at := p.rest
		switch {
		case p.eat("(?#"):
			var closed bool
			if _, p.rest, closed = strings.Cut(p.rest, ")"); !closed {
				p.fail(at, "the comment is not closed", `add ")"`)
			}
		case p.flags.verbose && p.eat("#"):
			_, p.rest, _ = strings.Cut(p.rest, "\n")
		case !p.flags.verbose || p.span(" \t\n\r\v\f", len(p.rest)) == "":
			return
		}
	}
}

// repeated parses an atom and its quantifier, if it has one.
func (p *parser) repeated() *Node {
	at := p.rest
	if _, _, ok := p.quantifier(); ok {
		return p.fail(at, fmt.Sprintf("%q has nothing to repeat", at[:1]),
			`write \`+at[:1]+` for the character itself, or .* for any text`)
	}
	atom := p.atom()
	if atom.Op == Begin || atom.Op == End || atom.Op == Boundary {
		return atom
	}
	p.skipComments()
	at = p.rest
	lo, hi, ok := p.quantifier()
	if !ok {
		return atom
	}
	if hi != Unbounded && hi < lo {
		return p.fail(at, "the repeat's minimum is above its maximum", "swap them")
	}
	repeat := &Node{Op: Repeat, Subs: []*Node{atom}, Min: lo, Max: hi, Lazy: p.eat("?")}
	if !repeat.Lazy && p.eat("+") {
		return &Node{Op: Atomic, Subs: []*Node{repeat}}
	}
	return repeat
}

func (p *parser) quantifier() (lo, hi int, ok bool) {
	at := p.rest
	switch {
	case p.eat("*"):
		return 0, Unbounded, true
	case p.eat("+"):
		return 1, Unbounded, true
	case p.eat("?"):
		return 0, 1, true
	case p.eat("{") && !p.eat("}"):
		lo = p.count(0)
		hi = lo
		if p.eat(",") {
			hi = p.count(Unbounded)
		}
		if p.eat("}") {
			return lo, hi, true
		}
	}
	p.rest = at // a brace that starts no repeat is an ordinary character
	return 0, 0, false
}

func (p *parser) count(absent int) int {
	text := p.span(digits, len(p.rest))
	if text == "" {
		return absent
	}
	n, _ := strconv.Atoi(text) // saturates, and the check of the size then refuses it
	return min(n, p.limits.size+1)
}

func (p *parser) atom() *Node {
	at := p.rest
	if !p.plain && p.eat(Placeholder) {
		p.closed = append(p.closed, true)
		return &Node{Op: Address, Group: len(p.closed)}
	}
	switch r := p.next(); r {
	case '.':
		if p.plain && !p.flags.dotAll {
			return &Node{Op: Char, Class: notNewline}
		}
		return &Node{Op: Char, Class: AnyChar}
	case '^':
		return p.anchor(Begin)
	case '$':
		return p.anchor(End)
	case '(':
		return p.group(at)
	case '[':
		return p.set(at)
	case '\\':
		return p.escape(at)
	default:
		return p.char(r)
	}
}

func (p *parser) anchor(op Op) *Node {
	n := &Node{Op: op}
	if p.plain && p.flags.multiline {
		n.Anchor = AtLines
	} else if p.plain && op == End {
		n.Anchor = AtLastLine
	}
	return n
}

// foldedASCII holds the nodes that most of every expression is made of, for
// all trees to share.
var foldedASCII = sync.OnceValue(func() (nodes []Node) {
	for r := range rune(utf8.RuneSelf) {
		ranges := appendOtherCases([]Range{{r, r}}, Range{r, r}, true)
		nodes = append(nodes, Node{Op: Char, Class: newClass(ranges)})
	}
	return nodes
})

func (p *parser) char(r rune) *Node {
	if r < utf8.RuneSelf && p.flags.foldCase {
		return &foldedASCII()[r]
	}
	return &Node{Op: Char, Class: newClass(p.appendRange(make([]Range, 0, 2), Range{r, r}))}
}

// appendRange adds g in every case that the flags let it match.
func (p *parser) appendRange(ranges []Range, g Range) []Range {
	if p.flags.foldCase {
		ranges = appendOtherCases(ranges, g, p.flags.ascii)
	}
	return append(ranges, g)
}
