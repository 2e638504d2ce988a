// Package syntax parses expressions in the syntax of Python's re module, with
// __IP__ as one more atom, into a tree that every engine is built from.
package syntax

import "slices"

// An Op says what a Node matches.
type Op uint8

// The ops from Look on need a backtracking engine.
const (
	Concat    Op = iota // Subs in turn; the empty text if there are none
	Alternate           // the first of Subs that leads to a match
	Char                // one character of Class
	Repeat              // Subs[0], from Min to Max times
	Capture             // Subs[0], remembered as Group
	Address             // one whole IP address, remembered as Group
	Begin               // the start of the line
	End                 // the end of the line
	Boundary            // between a character of Class and one that is not

	Look        // Subs[0], consuming nothing
	Atomic      // the first way in which Subs[0] matches, and no other
	Backref     // the text of Group
	Conditional // Subs[0] if Group has matched, else Subs[1]
)

// Unbounded is the Max of a Repeat that has none.
const Unbounded = -1

// An Anchor says where Begin or End holds in a text that may have newlines.
type Anchor uint8

// The anchors.
const (
	AtText     Anchor = iota // at that end of the text
	AtLastLine               // End only: also before a newline that ends the text
	AtLines                  // at that end of every line
)

// A Node is an expression or a part of one. Trees may share it, so it must not change.
type Node struct {
	Op       Op
	Subs     []*Node
	Class    Class
	Min, Max int
	Group    int
	Anchor   Anchor // Begin, End
	Lazy     bool   // Repeat
	Negate   bool   // Boundary, Look
	Behind   bool   // Look
	FoldCase bool   // Backref
}

// Any reports whether f holds for n or a node below it.
func (n *Node) Any(f func(*Node) bool) bool {
	return f(n) || slices.ContainsFunc(n.Subs, func(sub *Node) bool { return sub.Any(f) })
}

// NeedsBacktracking reports whether n is beyond a finite automaton.
func (n *Node) NeedsBacktracking() bool {
	return n.Any(func(n *Node) bool { return n.Op >= Look })
}

// MatchesEmpty reports whether n might match without consuming a character.
func (n *Node) MatchesEmpty() bool {
	switch n.Op {
	case Char, Address:
		return false
	case Alternate, Conditional:
		return slices.ContainsFunc(n.Subs, (*Node).MatchesEmpty)
	case Repeat:
		return n.Min == 0 || n.Subs[0].MatchesEmpty()
	case Concat, Capture, Atomic:
		return !slices.ContainsFunc(n.Subs, func(sub *Node) bool { return !sub.MatchesEmpty() })
	default:
		return true
	}
}

// Width returns how many characters n matches, or false if that varies.
func (n *Node) Width() (width int, fixed bool) {
	switch n.Op {
	case Char:
		return 1, true
	case Address, Backref:
		return 0, false
	case Look:
		return 0, true
	}
	choice := n.Op == Alternate || n.Op == Conditional
	for i, sub := range n.Subs {
		w, fixed := sub.Width()
		switch {
		case !fixed, choice && i > 0 && w != width:
			return 0, false
		case choice:
			width = w
		default:
			width += w
		}
	}
	if n.Op == Repeat {
		return width * n.Min, n.Min == n.Max
	}
	return width, true
}

// Sequence returns the parts that n matches in turn, looking through groups.
func (n *Node) Sequence() []*Node {
	return n.appendSequence(make([]*Node, 0, len(n.Subs)))
}

func (n *Node) appendSequence(seq []*Node) []*Node {
	if n.Op != Concat && n.Op != Capture {
		return append(seq, n)
	}
	for _, sub := range n.Subs {
		seq = sub.appendSequence(seq)
	}
	return seq
}

// Relaxed returns an expression that needs no backtracking, and matches every
// line that n does, and perhaps more.
func (n *Node) Relaxed() *Node {
	relaxed := *n
	switch n.Op {
	case Look:
		return &Node{Op: Concat}
	case Backref:
		return &Node{Op: Repeat, Max: Unbounded, Subs: []*Node{{Op: Char, Class: AnyChar}}}
	case Atomic:
		relaxed.Op = Concat
	case Conditional:
		relaxed.Op = Alternate
	}
	relaxed.Subs = make([]*Node, len(n.Subs))
	for i, sub := range n.Subs {
		relaxed.Subs[i] = sub.Relaxed()
	}
	return &relaxed
}
