package firewall

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
)

const (
	// longChain is the number of steps past which a chain is merged and divided.
	longChain = 32
	// shortBlock is the number of steps that cost less to try than to divide.
	shortBlock = 8
	// blockLevels keeps within the kernel's 16 jumps, of which a level may take two.
	blockLevels = 4
	// maxKeyPrefixes keeps long lists of addresses from being repeated in each guard.
	maxKeyPrefixes = 64
)

// A chainWriter writes the steps of one chain, in some families.
//
// A long chain is divided into blocks, and those again. A packet enters a block only
// if it passes a guard: a rule with sets of all the ports, addresses and interfaces
// that the block asks for. The order stays, and the cost grows with the logarithm.
type chainWriter struct {
	file     *File
	families []Family
	table    string
	home     string

	blocks   int
	previous Origin
}

// writeAll is for a chain whose rules have their own counters, and may be rearranged.
func (w *chainWriter) writeAll(steps []step) {
	nameCounters(w.home, steps)
	number(steps)
	if len(steps) <= longChain {
		w.write(w.home, steps...)
		return
	}
	steps = merged(slices.DeleteFunc(steps, func(s step) bool { return s.Raw == "" && !s.appliesTo(IPv4) && !s.appliesTo(IPv6) }))
	for len(steps) > 0 {
		n := slices.IndexFunc(steps, func(s step) bool { return s.keys() == 0 })
		if n < 0 {
			n = len(steps)
		}
		if n > shortBlock {
			w.writeBlock(w.home, steps[:n], max(4, int(math.Ceil(math.Pow(float64(n), 1.0/blockLevels)))))
		} else {
			n = max(n, 1)
			w.write(w.home, steps[:n]...)
		}
		steps = steps[n:]
	}
}

func number(steps []step) {
	for i := range steps {
		steps[i].number = i + 1
	}
}

func (w *chainWriter) write(name string, steps ...step) {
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
				text = append(text, s.statements(chain{f, w.table, name}, w.home)...)
			}
		}
		w.file.write(s.origin, text)
	}
}

// writeBlock puts steps in a new chain, and its guards in parent.
func (w *chainWriter) writeBlock(parent string, steps []step, parts int) {
	block := w.newChain(steps[0].origin)
	if len(steps) <= max(shortBlock, parts) {
		w.write(block, steps...)
	} else {
		for part := range slices.Chunk(steps, (len(steps)+parts-1)/parts) {
			w.writeBlock(block, part, parts)
		}
	}
	guards := guardsFor(steps)
	if len(guards) == 1 {
		guards[0].jump = "jump " + block
		w.write(parent, guards...)
		return
	}
	// A packet that passes two guards must still enter only once.
	for i := range guards {
		guards[i].jump = "goto " + block
	}
	entry := w.newChain(steps[0].origin)
	w.write(entry, guards...)
	w.write(parent, step{jump: "jump " + entry, origin: steps[0].origin})
}

func (w *chainWriter) newChain(origin Origin) string {
	w.blocks++
	name := fmt.Sprintf("%s_part_%d", w.home, w.blocks)
	for _, f := range w.families {
		w.file.write(origin, []byte(chain{f, w.table, name}.declaration("")))
	}
	return name
}

// A keySet says which of a step's fields a guard can test. The lowest tell most.
type keySet uint8

const (
	keyPorts keySet = 1 << iota
	keySource
	keyDestination
	keySourcePorts
	keyIn
	keyOut
)

func (s *step) keys() (keys keySet) {
	few := func(a Addresses) bool { return a.isPlain() && len(a.prefixes) <= maxKeyPrefixes }
	plain := func(names []string) bool { return names != nil && !slices.ContainsFunc(names, isWildcard) }
	for i, has := range []bool{!s.Ports.IsAll(), few(s.Source), few(s.Destination), !s.SourcePorts.IsAll(), plain(s.in), plain(s.out)} {
		if has && s.Raw == "" {
			keys |= 1 << i
		}
	}
	return keys
}

// guardsFor returns steps of which one matches whatever any of these does.
func guardsFor(steps []step) (guards []step) {
	groups := groupByKeys(steps, func(keys keySet) keySet { return keys })
	if len(groups) > 3 { // the kernel follows every path when it checks a ruleset
		groups = groupByKeys(steps, func(keys keySet) keySet { return keys & -keys })
	}
	for _, keys := range slices.Sorted(maps.Keys(groups)) {
		group := groups[keys]
		g := step{origin: group[0].origin}
		if keys&keyPorts != 0 {
			g.Ports = portsOf(group, destinationPorts)
		}
		if keys&keySourcePorts != 0 {
			g.SourcePorts = portsOf(group, sourcePorts)
		}
		if keys&keySource != 0 {
			g.Source = addressesOf(group, source)
		}
		if keys&keyDestination != 0 {
			g.Destination = addressesOf(group, destination)
		}
		for _, s := range group {
			if keys&keyIn != 0 {
				g.in = append(g.in, s.in...)
			}
			if keys&keyOut != 0 {
				g.out = append(g.out, s.out...)
			}
		}
		slices.Sort(g.in)
		slices.Sort(g.out)
		g.in, g.out = slices.Compact(g.in), slices.Compact(g.out)
		guards = append(guards, g)
	}
	return guards
}

func groupByKeys(steps []step, choose func(keySet) keySet) map[keySet][]step {
	groups := map[keySet][]step{}
	for _, s := range steps {
		keys := choose(s.keys())
		groups[keys] = append(groups[keys], s)
	}
	return groups
}
