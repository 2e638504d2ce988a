//go:build linux

package install

import (
	"errors"
	"maps"
	"slices"
	"strings"

	"go4.org/netipx"

	"github.com/nftward/nftward/firewall"
)

// A hold keeps what was rolled back from being loaded again unasked. A cron job
// or path unit looks like a person to us, so an item stays held, whatever else is
// done to it, until the change is undone or is loaded in full or on trial.
type hold struct {
	versioned
	Items []string `json:"items"` // templateItem and sections
	// Blacklist is the version that was rolled back. Only that is held, because
	// holding every later one would stop all banning.
	Blacklist digest `json:"blacklist,omitempty"`
	// Banned are the elements that it added. They are left out of the later ones.
	Banned []netipx.IPRange `json:"banned,omitempty"`
	// Rules are the lines that a changed script or setting gave it, without the
	// table's name. A later one that has any of them gets the installed rules.
	Rules []string `json:"rules,omitempty"`
	// Edits are what the trial did to the other lists, by name and in order. They
	// are taken back in the later versions.
	Edits map[string][]storedEdit `json:"edits,omitempty"`
	// Whole names those of them that had too many edits, and so cannot change at all.
	Whole []string `json:"whole,omitempty"`
}

// maxHeldEdits keeps the record small, since every ban reads it.
const maxHeldEdits = 10_000

func (h *hold) addEdits(list string, edits []storedEdit) {
	all, n := slices.Concat(h.Edits[list], edits), 0
	for _, e := range all {
		n += len(e.Add) + len(e.Delete)
	}
	if n > maxHeldEdits {
		h.Whole, all = union(h.Whole, list), nil
	}
	lists := map[string][]storedEdit{} // an earlier record may share the old map
	maps.Copy(lists, h.Edits)
	h.Edits, lists[list] = lists, all
}

func (in *Installer) writeHold(h hold) error {
	if len(h.Items) == 0 {
		return remove(in.path(holdFile))
	}
	h.versioned = thisVersion
	return writeRecord(in.path(holdFile), &h)
}

// item identifies the content of the template or a section.
func (b *build) item(name string) digest {
	if b == nil {
		return ""
	} else if name == templateItem {
		return b.Template.Digest
	}
	return b.Parts[name].content()
}

func isRules(item string) bool {
	return item == templateItem || item == firewall.Incoming.String() || item == firewall.Outgoing.String()
}

// addList records a trial's change to a list. A list that only moves to the table
// of a new template is not on trial: holding it would take back every ban.
func (h *hold) addList(change Change, old, next *build) error {
	edits := change.Edits
	if old != nil && old.Table != next.Table {
		was, is := old.Parts[change.Name], next.Parts[change.Name]
		before, wasErr := was.sets()
		after, isErr := is.sets()
		if err := errors.Join(wasErr, isErr); err != nil {
			return err
		}
		before = slices.Clone(before)
		for i := range before {
			before[i].Table = next.Table
		}
		edits = editsBetween(before, after)
		if len(edits) == 0 && slices.Equal(withoutTable(change.Removed, old.Table), withoutTable(change.Added, next.Table)) {
			return nil
		}
	}
	h.Items = union(h.Items, change.Name)
	switch {
	case old == nil:
	case change.Name != firewall.Blacklist.String():
		h.addEdits(change.Name, stored(edits))
	default:
		for _, edit := range edits {
			h.Banned = append(h.Banned, edit.Add...)
		}
		h.Rules = union(h.Rules, changedRules(old, next)...)
	}
	return nil
}

// withoutTable takes a table's name out of nft commands.
func withoutTable(lines []string, table string) (out []string) {
	names := strings.NewReplacer(" ip "+table+" ", " ip ", " ip6 "+table+" ", " ip6 ")
	for _, line := range lines {
		out = append(out, names.Replace(line))
	}
	return out
}

// applyHold takes what is held out of the next build, and lifts what need not be.
func (p *plan) applyHold(r *firewall.Rendered, opts LoadOptions) error {
	var kept []string
	named := p.next.part(firewall.NamedSets)
	filtered := map[string]*part{}
	for _, item := range p.hold.Items {
		offered := item == templateItem || slices.ContainsFunc(r.Parts, func(part firewall.Part) bool { return part.Section.String() == item })
		switch {
		case !offered || opts.ListsOnly && isRules(item):
			kept = append(kept, item)
			continue
		case (opts.Full || opts.Trial > 0) && !opts.Automatic, p.next.item(item) == p.old.item(item):
			continue
		case p.canFilter(item):
			rest, err := p.withoutHeld(item)
			if err != nil {
				return err
			} else if rest == nil {
				continue
			}
			filtered[item] = rest
		}
		kept, p.Held = append(kept, item), append(p.Held, item)
	}
	p.lifted = len(kept) < len(p.hold.Items)
	p.hold.keepOnly(kept)
	if len(p.Held) > 0 && p.old == nil {
		return errors.New("this firewall was rolled back, and there is no earlier one: load it on trial again, or in full")
	}
	// The template and the rules are written for each other, so they stay together.
	rulesHeld := slices.ContainsFunc(p.Held, isRules)
	for _, s := range allSections() {
		if slices.Contains(p.Held, s.String()) || rulesHeld && (!hasSets(s) || p.next.Table != p.old.Table) {
			p.next.Parts[s.String()] = p.old.part(s)
		}
	}
	if len(filtered) > 0 && p.next.Table == p.old.Table {
		maps.Copy(p.next.Parts, filtered)
	}
	if rulesHeld {
		p.next.Template, p.next.Table = p.old.Template, p.old.Table
	}
	if len(p.Held) == 0 || named == nil || p.next.Table != p.old.Table || p.next.part(firewall.NamedSets) == p.old.part(firewall.NamedSets) && rulesHeld {
		return nil
	}
	return p.completeNamedSets(named, rulesHeld)
}

// completeNamedSets gives the next build every set that its rules may use. Without
// its addresses, a set would lock the owner out or, if negated, let everyone in.
func (p *plan) completeNamedSets(rendered *part, rulesHeld bool) error {
	current := p.next.part(firewall.NamedSets)
	sets, currentErr := current.sets()
	offered, offeredErr := rendered.sets()
	installed, installedErr := p.old.part(firewall.NamedSets).sets()
	if err := errors.Join(currentErr, offeredErr, installedErr); err != nil {
		return err
	}
	sets = slices.DeleteFunc(slices.Clone(sets), func(set firewall.Set) bool { return !rendered.hasSet(set.SetID) })
	if !rulesHeld {
		installed = nil
	}
	for _, set := range slices.Concat(offered, installed) {
		if !slices.ContainsFunc(sets, func(s firewall.Set) bool { return s.SetID == set.SetID }) {
			sets = append(sets, set)
		}
	}
	slices.SortStableFunc(sets, func(a, b firewall.Set) int { return strings.Compare(a.Name, b.Name) })
	complete := &part{Source: Source{Notes: rendered.Source.Notes}, Rules: rendered.Rules}
	complete.fill(rendered.Elements.Name, sets)
	p.next.Parts[firewall.NamedSets.String()] = complete
	return nil
}

// canFilter reports whether a held item can be loaded in part.
func (p *plan) canFilter(item string) bool {
	switch {
	case isRules(item) || p.old == nil || slices.Contains(p.hold.Whole, item):
		return false
	case item == firewall.Blacklist.String():
		return p.next.item(item) != p.hold.Blacklist
	}
	return p.old.Parts[item] != nil && p.next.Table == p.old.Table
}

// withoutHeld returns a list that was just rendered less what was rolled back, or
// nil if it has none of that.
func (p *plan) withoutHeld(list string) (*part, error) {
	old := p.old.Parts[list]
	if list != firewall.Blacklist.String() {
		return undone(old, p.next.Parts[list], p.hold.Edits[list])
	}
	installed, err := old.sets()
	if err != nil {
		return nil, err
	}
	return p.blacklistWithoutHeld(installed), nil
}

// keepOnly forgets the other items.
func (h *hold) keepOnly(items []string) {
	if h.Items = items; !slices.Contains(items, firewall.Blacklist.String()) {
		h.Banned, h.Rules = nil, nil
	}
	lifted := func(list string) bool { return !slices.Contains(items, list) }
	h.Whole = slices.DeleteFunc(h.Whole, lifted)
	maps.DeleteFunc(h.Edits, func(list string, _ []storedEdit) bool { return lifted(list) })
}
