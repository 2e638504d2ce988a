package firewall

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
)

// Rendered is a ruleset as nft text and set data.
type Rendered struct {
	// Template is the ruleset's, or the one that its zones and named sets need.
	Template Template
	// Parts has at most one part for each section. A loader that already holds
	// a section can be given a Rendered without it.
	Parts []Part
}

// A Part is one rendered section. Two parts with the same Rules text and the
// same set ids differ at most in elements.
type Part struct {
	Section Section
	// Rules, such as blacklist.nft, empties the section's chains and fills them.
	Rules File
	// Sets are a list's sets or the named ones, in a fixed order.
	Sets []Set
	// Notes are the likely mistakes: see [Rendered.Notes].
	Notes Problems `json:",omitzero"`
}

// Notes returns the likely mistakes in all parts: an Accept without a condition,
// and a rule or translation that an earlier one hides. Show them to the user.
func (r *Rendered) Notes() (notes Problems) {
	for _, part := range r.Parts {
		notes = append(notes, part.Notes...)
	}
	return notes
}

// Render renders the given sections, or all if none is given. Any named sets
// come with [Incoming]. An error is a [Problem] that names the value at fault.
func (rs *Ruleset) Render(sections ...Section) (*Rendered, error) {
	out := &Rendered{Template: rs.template()}
	if err := rs.checkZones(); err != nil {
		return nil, err
	} else if len(rs.Zones) > 0 && !out.Template.servesZones() {
		return nil, Problem{File: "Template", Cause: "the template was not made for Zones", Remedy: "leave it zero"}
	}
	if sections = slices.Clone(sections); len(sections) == 0 {
		sections = Sections()
	}
	for i, s := range sections {
		if s == Forwarding {
			sections[i] = Incoming
		}
	}
	if slices.Contains(sections, Incoming) && out.Template.Includes(NamedSets) {
		sections = append(sections, NamedSets)
	}
	slices.Sort(sections)
	for _, s := range slices.Compact(sections) {
		part, err := rs.renderPart(out.Template, s)
		if err != nil {
			return nil, err
		}
		out.Parts = append(out.Parts, part)
	}
	return out, nil
}

func (rs *Ruleset) renderPart(t Template, s Section) (part Part, err error) {
	table := t.Table()
	part.Section = s
	if s == NamedSets {
		part.Rules = generated(s.String()+".nft", []byte("# The named sets have no rules of their own.\n"))
		part.Sets, err = rs.Sets.render(table)
		return part, err
	} else if !slices.Contains(Sections(), s) {
		return part, errors.New("no such section: " + s.String())
	} else if err := rs.checkRules(s); err != nil {
		return part, err
	}
	part.Rules = generated(s.String()+".nft", flushBoth(table, s))
	if !s.IsList() {
		part.writeChain(table, s.String(), rs.sectionSteps(s), families()...)
		if s == Incoming {
			err = rs.renderRouting(&part, t)
		}
		return part, err
	}
	// A list's rules stay in its one chain, so that a loader can replace them alone.
	steps := rs.sectionSteps(s)
	number(steps)
	(&chainWriter{file: &part.Rules, families: families(), table: table, home: s.String()}).write(subchain{name: s.String()}, steps...)
	part.Notes = notesOn(steps)
	part.Sets, err = rs.List(s).sets(table, s)
	return part, err
}

func flushBoth(table string, s Section) []byte {
	return fmt.Appendf(nil, "flush chain %v\nflush chain %v\n", chain{IPv4, table, s.String()}, chain{IPv6, table, s.String()})
}

func (p *Part) writeChain(table, name string, steps []step, in ...Family) {
	p.Notes = append(p.Notes, notesOn(steps)...)
	(&chainWriter{file: &p.Rules, families: in, table: table, home: name}).writeAll(steps)
}

// renderRouting adds the zones, and all that is forwarded or translated.
func (rs *Ruleset) renderRouting(p *Part, t Template) error {
	if err := cmp.Or(rs.checkRules(Forwarding), rs.checkNAT()); err != nil {
		return err
	}
	chains := rs.routingChains(t)
	p.Rules.appendLines(chains.Text, chains.spans...)
	if len(rs.Zones) > 0 {
		p.Rules.write(Origin{File: "Zones"}, flushBoth(t.Table(), Forwarding))
		p.writeChain(t.Table(), Forwarding.String(), rs.sectionSteps(Forwarding), families()...)
	}
	p.writeChain(t.Table(), destinationChain, rs.destinationSteps(), IPv4)
	p.writeChain(t.Table(), sourceChain, rs.sourceSteps(), IPv4)
	return nil
}

// routingChains returns what the zones and translations add to the template, short of their steps.
func (rs *Ruleset) routingChains(t Template) (file File) {
	rs.writeZoneChains(&file, t.Table())
	rs.writeNATChains(&file, t)
	return file
}

// declarations returns the file that declares a list's sets, such as
// blacklist_sets_init.nft.
func (p Part) declarations() File {
	var text []byte
	for _, set := range p.Sets {
		text = set.appendDeclaration(text)
	}
	return generated(p.Section.String()+"_sets_init.nft", text)
}

// elements returns the file that fills a list's sets, such as
// blacklist_sets.nft, with one element on each line. It is rendered on each
// call, and is the only costly one.
func (p Part) elements() File {
	var text []byte
	for _, set := range p.Sets {
		text = set.appendElements(text)
	}
	return generated(p.Section.String()+"_sets.nft", text)
}

// Files returns the part's files in the order in which nft must read them:
// if it has sets, those that declare them, fill them and hold its rules, and
// otherwise just the last.
func (p Part) Files() []File {
	if p.Section.hasSets() {
		return []File{p.declarations(), p.elements(), p.Rules}
	}
	return []File{p.Rules}
}

// Script returns the whole firewall as one file for "nft -f": the template, with
// the parts' files in place of the lines that include them. Other include lines
// stay, also those of a section that Parts lacks.
func (r *Rendered) Script() File {
	fragments := map[string]File{}
	for _, part := range r.Parts {
		for _, f := range part.Files() {
			fragments[f.Name] = f
		}
	}
	template := r.Template.File()
	script := File{Name: "nftables.conf"}
	number := 0
	for line := range bytes.Lines(template.Text) {
		number++
		if f, ok := fragments[includedName(line)]; ok {
			script.appendLines(f.Text, f.spans...)
		} else {
			script.write(template.Origin(number), line)
		}
	}
	return script
}
