package linear

import (
	"slices"
	"sync"

	"github.com/nftward/nftward/patterns/internal/syntax"
)

// A Capturing is a compiled expression that reports where groups matched. It is
// safe for concurrent use.
//
// A [Searcher] first walks it as the chain would, with fuel in proportion to the text.
// If that runs out, it walks again and marks each choice at each position, so that
// none is tried twice.
type Capturing struct {
	quick *program
	// These are large and rarely needed, so they are compiled on first use.
	marked   func() *program
	superset func() *program // nil if marking alone keeps the time linear
}

// CompileCapturing returns the Capturing for a tree without an address. A match
// reports the given groups, in that order.
func (c *Compiler) CompileCapturing(tree *syntax.Node, groups []int) *Capturing {
	if c.sets == nil {
		c.sets, c.endings = charSets{}, endings{}
	}
	re := &Capturing{
		quick:  compileCapturing(tree, groups, c.sets, true),
		marked: sync.OnceValue(func() *program { return compileCapturing(tree, groups, charSets{}, false) }),
	}
	if tree.NeedsBacktracking() {
		re.superset = sync.OnceValue(func() *program { return compileCapturing(tree.Relaxed(), groups, charSets{}, false) })
	}
	return re
}

// slots says where positions are noted during a search. A group has two in a row.
type slots struct {
	ofGroup    map[int]int32
	referenced map[int]bool // groups
	count      int32
	optional   map[int]bool // groups that a match may pass by, or pass twice
}

func (s *slots) addGroup(group int) {
	if _, known := s.ofGroup[group]; !known {
		s.ofGroup[group] = s.count
		s.count += 2
	}
}

func compileCapturing(tree *syntax.Node, groups []int, sets charSets, fuse bool) *program {
	p := &program{sets: sets, fuse: fuse, slots: &slots{ofGroup: map[int]int32{}, referenced: map[int]bool{}, optional: map[int]bool{}}}
	for _, group := range groups {
		p.slots.addGroup(group)
	}
	p.slots.survey(tree, false)
	p.start = p.node(searching(tree), p.add(inst{op: opMatch}))
	p.resolveConditions(tree)
	p.lookAhead()
	p.markVarying()
	if fuse {
		p.addShortcuts()
	}
	return p
}

// survey finds the groups that are referenced, and those that are optional.
func (s *slots) survey(n *syntax.Node, optional bool) {
	switch n.Op {
	case syntax.Backref, syntax.Conditional:
		s.addGroup(n.Group)
		s.referenced[n.Group] = true
	case syntax.Capture:
		s.optional[n.Group] = optional
	}
	for _, sub := range n.Subs {
		s.survey(sub, optional || n.Op != syntax.Concat && n.Op != syntax.Capture)
	}
}

// searching returns an expression that matches at the start of a text whenever tree
// matches anywhere in it.
func searching(tree *syntax.Node) *syntax.Node {
	if seq := tree.Sequence(); len(seq) > 0 && seq[0].Op == syntax.Begin && seq[0].Anchor == syntax.AtText {
		return tree
	}
	return afterAnything(tree)
}

// capturingNode is node for what only a Capturing has.
func (p *program) capturingNode(n *syntax.Node, next *inst) *inst {
	slot, saved := p.slots.ofGroup[n.Group]
	switch {
	case n.Op == syntax.Capture && saved:
		varies := p.slots.referenced[n.Group]
		undo := varies || p.slots.optional[n.Group]
		end := p.add(inst{op: opSave, slot: slot + 1, varies: varies, undo: undo, next: next})
		return p.add(inst{op: opSave, slot: slot, varies: varies, undo: undo, next: p.node(n.Subs[0], end)})
	case n.Op == syntax.Look:
		look := inst{op: opLook, next: next, alt: p.node(n.Subs[0], p.add(inst{op: opMatch}))}
		if n.Negate {
			look.op = opNotLook
		}
		if n.Behind {
			look.min, _ = n.Subs[0].Width()
		}
		return p.add(look)
	case n.Op == syntax.Atomic:
		return p.add(inst{op: opAtomic, next: next, alt: p.node(n.Subs[0], p.add(inst{op: opMatch}))})
	case n.Op == syntax.Backref:
		return p.add(inst{op: opBackref, slot: slot, foldCase: n.FoldCase, next: next})
	case n.Op == syntax.Conditional:
		return p.add(inst{op: opIfSet, slot: slot, next: p.node(n.Subs[0], next), alt: p.node(n.Subs[1], next)})
	}
	return p.sequence(p.appendParts(nil, n.Subs), next)
}

// appendParts is [syntax.Node.Sequence], but does not look through a group that is saved.
func (p *program) appendParts(seq, nodes []*syntax.Node) []*syntax.Node {
	for _, n := range nodes {
		if _, saved := p.slots.ofGroup[n.Group]; n.Op == syntax.Concat || n.Op == syntax.Capture && !saved {
			seq = p.appendParts(seq, n.Subs)
		} else {
			seq = append(seq, n)
		}
	}
	return seq
}

// turn returns the steps for one turn of a repeat, which go on to then. As in
// Python, a turn that consumes nothing is the last.
func (p *program) turn(repeat *syntax.Node, then, exit *inst) *inst {
	body := repeat.Subs[0]
	if p.slots == nil || then == exit || !body.MatchesEmpty() {
		return p.node(body, then)
	}
	slot := p.slots.count
	p.slots.count++
	return p.add(inst{op: opSave, slot: slot, undo: true, next: p.node(body, p.add(inst{op: opProgress, slot: slot, next: then, alt: exit}))})
}

// markVarying finds the choices that lie between a group and a reference.
func (p *program) markVarying() {
	if len(p.slots.referenced) == 0 {
		return
	}
	after, before := make([]bool, len(p.insts)), make([]bool, len(p.insts))
	for changed := true; changed; {
		changed = false
		set := func(flag *bool, value bool) {
			changed = changed || value && !*flag
			*flag = *flag || value
		}
		for _, in := range slices.Backward(p.insts) {
			for _, to := range [...]*inst{in.next, in.alt} {
				if to != nil {
					set(&after[to.id], after[in.id] || in.op == opSave && in.varies)
					set(&before[in.id], before[to.id] || to.op == opBackref || to.op == opIfSet)
				}
			}
		}
	}
	for _, in := range p.insts {
		if in.op == opSplit {
			in.varies = after[in.id] && before[in.id]
		}
	}
}
