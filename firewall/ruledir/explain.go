package ruledir

import (
	"maps"
	"slices"

	"github.com/nftward/nftward/firewall"
)

// Explain is [firewall.Ruleset.Explain], and also finds the line of a rule file
// or .nets file that names the address. It needs a Result with all sections.
func (r *Result) Explain(c firewall.Connection) firewall.Decision {
	d := r.Ruleset.Explain(c)
	from := c.From.Unmap().WithZone("")
	switch d.Section {
	case firewall.Incoming, 0: // a port forward is in no section
		lines := r.addresses[d.Origin.File]
		if i := slices.IndexFunc(lines, func(a addressLine) bool { return a.prefix.Contains(from) }); i >= 0 {
			d.Origin.Line = lines[i].line
		}
	case firewall.Blacknets:
		for _, path := range slices.Sorted(maps.Keys(r.Nets)) {
			if r.Nets[path].Contains(from) {
				d.Origin.File, d.Origin.Line = path, findNetsLine(path, from)
				break
			}
		}
	}
	return d
}
