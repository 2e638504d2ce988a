package syntax

import "strings"

// set parses what follows an opening bracket.
func (p *parser) set(at string) *Node {
	negate := p.eat("^")
	var ranges []Range
	for first := true; first || !p.eat("]"); first = false {
		switch {
		case p.rest == "":
			return p.fail(at, `"[" is not closed`, `add "]", or write \[ for the character itself`)
		case p.plain:
		case strings.HasPrefix(p.rest, Placeholder):
			return p.fail(at, Placeholder+" is inside a set of characters", `write \[ and \] for the brackets themselves`)
		case startsPOSIXClass(p.rest):
			// Python reads [[:digit:]] as one of "[:digt" and then "]", which nobody means.
			return p.fail(p.rest, "Python's syntax has no [:name:] classes", `write \d, \s, \w or a range such as a-z`)
		}
		ranges = p.appendSetItem(ranges)
	}
	class := newClass(ranges)
	if negate {
		class = class.Negated()
	}
	return &Node{Op: Char, Class: class}
}

func (p *parser) appendSetItem(ranges []Range) []Range {
	at := p.rest
	lo, class := p.setChar()
	if len(p.rest) < 2 || p.rest[1] == ']' || !p.eat("-") {
		if class != nil {
			return append(ranges, class...)
		}
		return p.appendRange(ranges, Range{lo, lo})
	}
	hi, hiClass := p.setChar()
	if class != nil || hiClass != nil || hi < lo {
		p.fail(at, "bad range of characters", `put the lower end first, or write \- for a hyphen`)
		return ranges
	}
	return p.appendRange(ranges, Range{lo, hi})
}

func (p *parser) setChar() (rune, Class) {
	if at := p.rest; p.eat(`\`) {
		return p.escapedChar(at)
	}
	return p.next(), nil
}

func startsPOSIXClass(text string) bool {
	name, ok := strings.CutPrefix(text, "[:")
	rest := strings.TrimLeft(name, "abcdefghijklmnopqrstuvwxyz")
	return ok && rest != name && strings.HasPrefix(rest, ":]")
}
