package syntax

import "strings"

// maxDepth limits the nesting of groups.
const maxDepth = 100

// limits bound one expression.
type limits struct {
	length int // bytes
	size   int // nodes, with counted repeats written out
}

var (
	patternLimits = limits{length: 16 << 10, size: 20_000}
	// People's filters list thousands of user agents in one expression.
	plainLimits = limits{length: 256 << 10, size: 300_000}
)

// check refuses a well-formed tree that yields no single address.
func check(tree *Node, text string) *Error {
	switch fewest, most := addresses(tree); {
	case most == 0 && strings.Contains(text, "<HOST>"):
		return &Error{"the expression has no " + Placeholder, "write it in place of <HOST>"}
	case most == 0:
		return &Error{"the expression has no " + Placeholder,
			"write it where the address stands, in capitals and with two underscores on each side"}
	case most > 1:
		return &Error{Placeholder + " could match more than once in a line", `keep it for the offender, and write \S+ for other addresses`}
	case fewest == 0:
		return &Error{"the expression could match without " + Placeholder,
			"enclose alternatives in (?:...), and keep it out of optional or negated parts"}
	}
	return nil
}

// addresses returns how many Address nodes a match of n can pass.
func addresses(n *Node) (fewest, most int) {
	if n.Op == Address {
		return 1, 1
	}
	for i, sub := range n.Subs {
		lo, hi := addresses(sub)
		if i > 0 && (n.Op == Alternate || n.Op == Conditional) {
			fewest, most = min(fewest, lo), max(most, hi)
		} else {
			fewest, most = fewest+lo, most+hi
		}
	}
	if n.Negate || n.Op == Repeat && n.Min == 0 {
		fewest = 0
	}
	if n.Op == Repeat && (n.Max > 1 || n.Max == Unbounded) {
		most = min(2*most, 2)
	}
	return fewest, most
}

// Size counts nodes, with counted repeats written out. It stops just above the
// most that Parse accepts, so that it cannot overflow.
func (n *Node) Size() int { return n.sizeUpTo(patternLimits.size) }

func (n *Node) sizeUpTo(limit int) int {
	var total int64
	for _, sub := range n.Subs {
		total += int64(sub.sizeUpTo(limit))
	}
	if n.Op == Repeat {
		total *= int64(max(n.Min+1, n.Max))
	}
	return int(min(total, int64(limit))) + 1
}
