package syntax

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"

	"github.com/nftward/nftward/internal/diag"
)

// flags holds the inline flags. The last two matter only to ParsePlain.
type flags struct{ foldCase, verbose, ascii, multiline, dotAll bool }

// group parses what follows an opening parenthesis.
func (p *parser) group(at string) *Node {
	switch {
	case !p.eat("?"):
		return p.capture(at)
	case p.eat("P<"):
		p.define(at, p.name(at, ">"))
		return p.capture(at)
	case p.eat("P="):
		return p.backref(at, p.names[p.name(at, ")")])
	case p.eat("="):
		return p.body(at, &Node{Op: Look})
	case p.eat("!"):
		return p.body(at, &Node{Op: Look, Negate: true})
	case p.eat("<="):
		return p.lookBehind(at, false)
	case p.eat("<!"):
		return p.lookBehind(at, true)
	case p.eat("<"):
		return p.fail(at, `"(?<" starts no group in Python's syntax`, "write (?P<name>...) or (?:...)")
	case p.eat(">"):
		return p.body(at, &Node{Op: Atomic})
	case p.eat("("):
		return p.conditional(at)
	default:
		return p.flagged(at)
	}
}

// body parses up to the closing parenthesis, as the only child of group.
func (p *parser) body(at string, group *Node) *Node {
	if p.depth++; p.depth > maxDepth {
		p.fail(at, fmt.Sprintf("groups are nested more than %d deep", maxDepth), "simplify the expression")
	}
	outer := p.flags
	group.Subs = []*Node{p.alternation()}
	p.flags = outer
	p.depth--
	if !p.eat(")") {
		p.fail(at, `"(" is not closed`, `add ")", or write \( for the character itself`)
	}
	return group
}

func (p *parser) lookBehind(at string, negate bool) *Node {
	look := p.body(at, &Node{Op: Look, Behind: true, Negate: negate})
	if _, fixed := look.Subs[0].Width(); p.plain && !fixed {
		return p.fail(at, "the look-behind has no fixed length", "write one for each length")
	}
	return look
}

func (p *parser) capture(at string) *Node {
	p.closed = append(p.closed, false)
	group := p.body(at, &Node{Op: Capture, Group: len(p.closed)})
	p.closed[group.Group-1] = true
	return group
}

func (p *parser) name(at, end string) string {
	name, rest, ok := strings.Cut(p.rest, end)
	p.rest = rest
	foreign := func(r rune) bool { return r != '_' && !unicode.IsLetter(r) && !unicode.IsDigit(r) }
	if !ok || name == "" || strings.ContainsFunc(name, foreign) {
		p.fail(at, "bad group name "+diag.Quote(name), "use letters, digits and _, followed by "+end)
	}
	return name
}

// define names the group that is about to open.
func (p *parser) define(at, name string) {
	if p.names[name] != 0 {
		p.fail(at, "two groups are named "+diag.Quote(name), "rename one")
	}
	if p.names == nil {
		p.names = map[string]int{}
	}
	p.names[name] = len(p.closed) + 1
}

func (p *parser) backref(at string, group int) *Node {
	if group < 1 || group > len(p.closed) || !p.closed[group-1] {
		remedy := "refer to an earlier group"
		if !p.plain {
			remedy += ", counting " + Placeholder + " as one"
		}
		return p.fail(at, "the reference names no group that has ended", remedy)
	}
	return &Node{Op: Backref, Group: group, FoldCase: p.flags.foldCase}
}

func (p *parser) conditional(at string) *Node {
	name := p.name(at, ")")
	group, err := strconv.Atoi(name)
	if err != nil {
		group = p.names[name]
	}
	n := p.body(at, &Node{Op: Conditional, Group: p.backref(at, group).Group})
	switch branches := n.Subs[0]; {
	case branches.Op != Alternate:
		n.Subs = append(n.Subs, &Node{Op: Concat})
	case len(branches.Subs) == 2:
		n.Subs = branches.Subs
	default:
		return p.fail(at, "the conditional has more than two branches", "group them with (?:...)")
	}
	return n
}

// flagged parses (?:...), (?flags-flags:...) and (?flags).
func (p *parser) flagged(at string) *Node {
	outer := p.flags
	on, off := p.span("aimsux", len(p.rest)), ""
	if p.eat("-") {
		off = p.span("imsx", len(p.rest))
	}
	set := func(flag *bool, letter string) {
		*flag = (*flag || strings.Contains(on, letter)) && !strings.Contains(off, letter)
	}
	set(&p.flags.foldCase, "i")
	set(&p.flags.verbose, "x")
	set(&p.flags.ascii, "a")
	set(&p.flags.multiline, "m")
	set(&p.flags.dotAll, "s")
	p.flags.ascii = p.flags.ascii && !strings.Contains(on, "u")

	switch {
	case p.eat(":"):
		group := p.body(at, &Node{Op: Concat})
		p.flags = outer
		return group
	case on != "" && off == "" && p.eat(")"):
		return &Node{Op: Concat}
	default:
		return p.fail(at, `unknown kind of group after "(?"`, "write (?:...) for a plain group, or (?-i:...) to respect case")
	}
}
