package firewall

import (
	"fmt"
	"slices"
	"strings"
)

const (
	// longChain is the number of steps past which a chain is merged and divided.
	longChain = 32
	// few is the number of steps that cost less to try than to look up.
	few = 8
	// stretch is how many steps of alternating kinds a packet may have to try in turn.
	stretch = 64
	// maxDepth leaves half of the kernel's 16 nested jumps to the template.
	maxDepth = 7
)

// A chainWriter writes the steps of one chain, in some families. It divides a long
// chain into parts, so that a lookup takes a packet past the steps that cannot match it.
// The steps that can still come in their order.
type chainWriter struct {
	file     *File
	families []Family
	table    string
	home     string

	parts    int
	previous Origin
}

// A subchain is the home chain, or a part of it that is so many jumps below it.
type subchain struct {
	name  string
	depth int
}

// writeAll is for a chain whose rules have their own counters, and may be rearranged.
func (w *chainWriter) writeAll(steps []step) {
	for _, s := range nameCounters(w.home, steps) {
		for _, f := range w.families {
			w.file.write(s.origin, fmt.Appendf(nil, "add counter %v %s %s\n", f, w.table, s.counter))
		}
	}
	number(steps)
	if len(steps) <= longChain {
		w.write(subchain{name: w.home}, steps...)
		return
	}
	w.divide(subchain{name: w.home}, merged(slices.DeleteFunc(steps, func(s step) bool { return s.matchesNothing() })))
}

func number(steps []step) {
	for i := range steps {
		steps[i].number = i + 1
	}
}

func (w *chainWriter) write(in subchain, steps ...step) {
	for i := range steps {
		s := &steps[i]
		var text []byte
		if s.Origin != w.previous && s.Origin != (Origin{}) {
			text = fmt.Appendf(text, "# %v\n", s.Origin)
		}
		w.previous = s.Origin
		if s.Raw != "" {
			text = fmt.Appendln(text, strings.TrimSuffix(s.Raw, "\n"))
		}
		for _, f := range w.families {
			if s.Raw == "" && s.appliesTo(f) {
				text = append(text, s.statements(chain{f, w.table, in.name}, w.home)...)
			}
		}
		w.file.write(s.origin, text)
	}
}

func (w *chainWriter) newPart(parent subchain, origin Origin) subchain {
	w.parts++
	p := subchain{fmt.Sprintf("%s_part_%d", w.home, w.parts), parent.depth + 1}
	for _, f := range w.families {
		w.file.write(origin, []byte(chain{f, w.table, p.name}.declaration("")))
	}
	return p
}

// divide writes steps of any kinds.
func (w *chainWriter) divide(in subchain, steps []step) {
	if len(runsOfOneKind(steps)) <= few {
		w.writeRuns(in, steps)
		return
	}
	// A rare kind is often a broad rule, which would send every packet the slow way.
	count := map[key]int{}
	for i := range steps {
		count[steps[i].kind()]++
	}
	isRare := func(s step) bool { return s.kind() == 0 || count[s.kind()] <= few }
	if !slices.ContainsFunc(steps, isRare) {
		w.writeKindsApart(in, steps)
		return
	}
	for i := slices.IndexFunc(steps, isRare); i >= 0; i = slices.IndexFunc(steps, isRare) {
		w.divide(in, steps[:i])
		w.write(in, steps[i])
		steps = steps[i+1:]
	}
	w.divide(in, steps)
}

func runsOfOneKind(steps []step) [][]step {
	run := 0
	return groupBy(steps, func(i int) int {
		if i > 0 && steps[i].kind() != steps[i-1].kind() {
			run++
		}
		return run
	})
}

func (w *chainWriter) writeRuns(in subchain, steps []step) {
	for _, run := range runsOfOneKind(steps) {
		w.writeOneKind(in, run)
	}
}

// writeKindsApart is for kinds that alternate, as rules for ports and for sources may. A
// packet that can match only one kind meets that alone. One that can match two
// is asked the same for each stretch of the chain, and meets all of a stretch where it does.
func (w *chainWriter) writeKindsApart(in subchain, steps []step) {
	origin := steps[0].origin
	entry := w.newPart(in, origin)
	all := w.newPart(subchain{depth: entry.depth + 1}, origin)
	if in.depth > 0 || len(steps) <= stretch {
		w.writeRuns(all, steps)
	} else {
		for part := range slices.Chunk(steps, stretch) {
			w.divide(all, part)
		}
	}
	kinds := groupBy(steps, func(i int) key { return steps[i].kind() })
	goTo := func(kind []step, target subchain) step {
		guard := union(kind, commonKeys(kind))
		guard.jump = "goto " + target.name
		return guard
	}
	for i, kind := range kinds {
		alone := w.newPart(entry, origin)
		for _, later := range kinds[i+1:] {
			w.write(alone, goTo(later, all))
		}
		w.writeOneKind(alone, kind)
		w.write(entry, goTo(kind, alone))
	}
	w.write(in, step{jump: "jump " + entry.name, origin: origin})
}

// writeOneKind writes a map from the key that separates the steps best.
func (w *chainWriter) writeOneKind(in subchain, steps []step) {
	keys := commonKeys(steps)
	if len(steps) <= few || keys == 0 || in.depth >= maxDepth {
		w.write(in, steps...)
		return
	}
	var best key
	var groups [][]step
	for k := keyPorts; k <= keyOut && len(groups) < len(steps); k <<= 1 {
		if keys&k != 0 {
			if g := separate(steps, k); len(g) > len(groups) {
				best, groups = k, g
			}
		}
	}
	if len(groups) > 1 {
		w.writeMap(in, best, packed(groups))
		return
	}
	// A few wide steps may be all that joins the rest.
	w.writeOneKind(in, steps[:len(steps)/2])
	w.writeOneKind(in, steps[len(steps)/2:])
}

// packed joins small groups, since each costs a chain.
func packed(groups [][]step) (out [][]step) {
	for _, group := range groups {
		if last := len(out) - 1; last >= 0 && len(out[last])+len(group) <= few/2 {
			out[last] = append(out[last], group...)
		} else {
			out = append(out, group)
		}
	}
	return out
}

func (w *chainWriter) writeMap(in subchain, k key, groups [][]step) {
	origin := groups[0][0].origin
	names, elements := map[Family]string{}, map[Family][]string{}
	for _, group := range groups {
		target, values := w.newPart(in, group[0].origin), union(group, k)
		w.writeOneKind(target, group)
		for _, f := range w.families {
			var items []string
			names[f], items = values.lookup(k, f)
			for _, item := range items {
				elements[f] = append(elements[f], item+" : jump "+target.name)
			}
		}
	}
	for _, f := range w.families {
		if len(elements[f]) > 0 {
			w.file.write(origin, fmt.Appendf(nil, "add rule %v %s vmap { %s }\n", chain{f, w.table, in.name}, names[f], strings.Join(elements[f], ", ")))
		}
	}
}
