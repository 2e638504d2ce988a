//go:build linux

package install

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/nftward/nftward/firewall"
)

// A recipe says how to make one script of a build.
type recipe struct {
	elements bool          // otherwise the lists' sets stay empty
	flush    bool          // keep the template's "flush ruleset"
	drop     []tableID     // to delete besides the build's own
	counters counterValues // for the rules' counters to start at
}

// script returns the commands that replace the build's tables.
func (b *build) script(r recipe) (*text, error) {
	out := dropTables(union(b.Tables, r.drop...))
	template := b.Template.text()
	if !r.flush {
		template = withoutFlush(template)
	}
	number := 0
	for line := range bytes.Lines(template.data) {
		number++
		name, isInclude := strings.CutPrefix(string(line), `include "`)
		s, suffix, ok := sectionFile(strings.TrimSuffix(name, "\"\n"))
		if !isInclude || !ok {
			out.writeLine(line, template.origin(number))
			continue
		}
		switch p := b.part(s); {
		case p == nil:
		case suffix == rulesSuffix && r.flush:
			out.append(startingAt(p.Rules.text(), r.counters))
		case suffix == rulesSuffix:
			out.append(withoutFlush(startingAt(p.Rules.text(), r.counters)))
		case suffix == declarationsSuffix:
			out.append(fileText(s.String()+suffix, p.declarations()))
		case r.elements:
			if err := p.Elements.read(); err != nil {
				return nil, err
			}
			out.write(p.Elements.data, span{1, firewall.Origin{File: p.Elements.Name, Line: 1}, true})
		}
	}
	return out, nil
}

// outline returns the script without elements, which needs no file to be read.
func (b *build) outline() *text {
	script, _ := b.script(recipe{flush: true})
	return script
}

// dropTables adds each table first, so that deleting it cannot fail.
func dropTables(tables []tableID) *text {
	out := new(text)
	for _, t := range tables {
		out.writeLine(fmt.Appendf(nil, "add table %v; delete table %[1]v\n", t), firewall.Origin{File: "table " + t.String()})
	}
	return out
}

// ownsChain reports whether a list's rules are all that its chain holds, and all that the list adds.
func (b *build) ownsChain(s firewall.Section) bool {
	rules := b.part(s).Rules.data
	_, later, _ := bytes.Cut(b.outline().data, rules) // the rules begin by flushing the chain
	return fillsOnly(rules, b.Table, s.String()) && !writesChain(later, s.String())
}

// listScript returns the commands that turn one version of a list into another.
// A set that does not change is left alone.
func listScript(old, next *part, edits []firewall.Edit) (*text, error) {
	sets, err := next.sets()
	if err != nil {
		return nil, err
	}
	var before, after []byte
	for _, set := range sets {
		i := slices.IndexFunc(edits, func(e firewall.Edit) bool { return e.Set == set.SetID })
		switch existed := slices.ContainsFunc(old.Sets, func(r setRecord) bool { return r.id() == set.SetID }); {
		case !existed:
			before = appendSet(before, set)
		case i < 0:
		case len(edits[i].Delete) == 0 && !set.Interval:
			before = appendSet(before, firewall.Set{SetID: set.SetID, Elements: edits[i].Add})
		default:
			before = appendSet(fmt.Appendf(before, "flush set %v\n", set.SetID), set)
		}
	}
	for _, record := range old.Sets {
		if !slices.ContainsFunc(sets, func(set firewall.Set) bool { return set.SetID == record.id() }) {
			after = fmt.Appendf(after, "delete set %v\n", record.id())
		}
	}
	out := fileText(next.Elements.Name, before)
	if !old.sameShape(next) {
		out.append(next.Rules.text())
	}
	out.append(fileText(next.Elements.Name, after))
	return out, nil
}
