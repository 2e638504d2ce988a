package linear

import "github.com/nftward/nftward/patterns/internal/syntax"

// maxConditions bounds the copies that resolveConditions makes, at two to this power.
const maxConditions = 3

// resolveConditions replaces each opIfSet by the way that it takes, in copies of the
// steps for each set of groups that may have matched before. The steps then know what
// must follow them, so far fewer choices are tried.
func (p *program) resolveConditions(tree *syntax.Node) {
	bits := map[int32]uint8{} // by the slot of a group's end
	hidden := tree.Any(func(n *syntax.Node) bool {
		if n.Op == syntax.Conditional && bits[p.slots.ofGroup[n.Group]+1] == 0 {
			bits[p.slots.ofGroup[n.Group]+1] = 1 << len(bits)
		}
		// What a part of its own captures does not show in the steps after it.
		ownPart := n.Op == syntax.Look || n.Op == syntax.Atomic
		return len(bits) > maxConditions || ownPart && n.Any(func(n *syntax.Node) bool { return n.Op == syntax.Capture && p.slots.referenced[n.Group] })
	})
	if hidden || len(bits) == 0 {
		return
	}
	type place struct {
		in      *inst
		matched uint8
	}
	copies := map[place]*inst{}
	var resolve func(in *inst, matched uint8) *inst
	resolve = func(in *inst, matched uint8) *inst {
		switch {
		case in == nil:
			return nil
		case in.op == opIfSet && matched&bits[in.slot+1] != 0:
			return resolve(in.next, matched)
		case in.op == opIfSet:
			return resolve(in.alt, matched)
		case in.op == opSave:
			matched |= bits[in.slot]
		}
		if known := copies[place{in, matched}]; known != nil {
			return known
		}
		twin := new(*in)
		copies[place{in, matched}] = twin
		twin.next, twin.alt = resolve(in.next, matched), resolve(in.alt, matched)
		twin.id, p.insts = len(p.insts), append(p.insts, twin)
		return twin
	}
	p.insts = nil
	p.start = resolve(p.start, 0)
}
