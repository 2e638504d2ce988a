package ruledir

import (
	"context"
	"slices"
	"strings"

	"github.com/nftward/nftward/firewall"
)

// disablers are the usual spellings, for those who do not list the directory.
var disablers = []string{"disabled", "Disabled", "DISABLED"}

func isDisabler(name string) bool { return strings.EqualFold(name, "disabled") }

// readList fills a list from its files, and makes the rules for its sets.
func (r *reader) readList(ctx context.Context, files []file, list *firewall.List) error {
	if i := slices.IndexFunc(files, func(f file) bool { return isDisabler(f.name) }); i >= 0 {
		r.result.disabled[r.section] = true
		r.note(Problem{File: files[i].path(), Cause: "the " + r.section.String() + " is switched off", Remedy: "delete this file to switch it on"})
		return nil
	}
	if r.section == firewall.Blacklist {
		list.Reserve = slices.Clone(r.dir.opts.Reserve)
	}
	fill := r.readEntries
	if r.section == firewall.Blacknets {
		fill = r.readNets
	}
	if err := fill(ctx, files, list); err != nil || len(r.faults) > 0 {
		return err
	}
	return r.makeListRules(ctx, list)
}

func (r *reader) readEntries(ctx context.Context, files []file, list *firewall.List) error {
	known := map[string]firewall.Ports{}
	list.Entries = slices.Grow(list.Entries, len(files))
	if !r.only.IsValid() {
		preload(files)
	}
	for _, f := range files {
		if err := ctx.Err(); err != nil {
			return err
		}
		if e, ok := r.readEntry(f, known); ok {
			list.Entries = append(list.Entries, e)
		}
	}
	return nil
}

// makeListRules applies the section's rule once to each of the list's sets.
func (r *reader) makeListRules(ctx context.Context, list *firewall.List) error {
	settings := r.dir.settings(r.section)
	origin := firewall.Origin{File: r.dir.sectionDir(r.section)}
	rule, err := r.defaultRule(ctx, false)
	if err != nil {
		return ruleFailed(origin, err)
	}
	list.Counter, list.Log = settings.Counter, settings.Log
	list.Rules = []firewall.Rule{}
	for _, match := range list.Matches(r.section) {
		match.Action, match.Origin = 0, origin
		rules, err := r.apply(rule, match)
		if err != nil {
			return ruleFailed(origin, err)
		}
		list.Rules = append(list.Rules, rules...)
	}
	return nil
}
