//go:build linux

package nftfw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"

	"go4.org/netipx"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/blacknets/feed"
	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/install"
	"github.com/nftward/nftward/firewall/ruledir"
)

// An Explanation says what the directories make of a new connection, and whether
// the kernel agrees.
type Explanation struct {
	Report
	// Action is Accept, Drop or Reject, and zero if it cannot be told.
	Action firewall.Action `json:"action,omitzero"`
	// Section names the list or rules that decide. It is empty if the template does.
	Section string `json:"section,omitempty"`
	// Origin is the file, and the line where one matters.
	Origin firewall.Origin `json:"origin,omitzero"`
	// Country or AS is why a feed from a database lists the address.
	Country asn.Country `json:"country,omitempty"`
	AS      asn.Number  `json:"as,omitempty"`
	// These four are as in [firewall.Decision].
	Policy    bool                 `json:"policy,omitempty"`
	Uncertain []firewall.Origin    `json:"uncertain,omitempty"`
	Forwarded bool                 `json:"forwarded,omitempty"`
	NAT       firewall.Translation `json:"nat,omitzero"`
	// Ports answers a connection without a port: it has the ports that fare
	// otherwise, and the fields above are then for all the rest.
	Ports []PortDecision `json:"ports,omitempty"`

	// Record is the address's, if it has one. It may be banned on other ports
	// only, or not at all.
	Record *Record `json:"record,omitempty"`
	// Lines are the last log lines that counted against it, oldest first, escaped.
	Lines []string `json:"lines,omitempty"`
	// Lift says how to end the block, if the blacklist or blacknets decide.
	Lift string `json:"lift,omitempty"`

	// Kernel lists the ways in which the running firewall differs from the
	// directories, and so may decide otherwise.
	Kernel []string `json:"kernel,omitempty"`
}

// A PortDecision is for a group of ports. Its other fields are those of an [Explanation].
type PortDecision struct {
	Ports     firewall.Ports       `json:"ports"`
	Action    firewall.Action      `json:"action,omitzero"`
	Section   string               `json:"section,omitempty"`
	Origin    firewall.Origin      `json:"origin,omitzero"`
	Policy    bool                 `json:"policy,omitempty"`
	Uncertain []firewall.Origin    `json:"uncertain,omitempty"`
	Forwarded bool                 `json:"forwarded,omitempty"`
	NAT       firewall.Translation `json:"nat,omitzero"`
}

// Explain says whether a new connection is let in or through, and why. What c leaves
// out is taken from the routing table. It takes no lock. Without root the kernel's
// tables cannot be seen, and a note says so.
func (f *Firewall) Explain(ctx context.Context, c firewall.Connection) (Explanation, error) {
	return f.explain(ctx, c, nil)
}

// The words by which the answer for package admin knows two of the notes.
const (
	kernelNotAsked  = "the kernel was not asked: "
	heldWithoutFile = "holds the address, though no file lists it"
)

// explain looks only at the named files of blacklist.d, unless names is nil.
func (f *Firewall) explain(ctx context.Context, c firewall.Connection, names []string) (e Explanation, _ error) {
	dir := f.dir.WithBlacklist(names)
	if !c.From.IsValid() {
		return e, errors.New("the connection has no source address")
	}
	c, locateErr := f.in.Locate(ctx, c)
	c.From = c.From.Unmap().WithZone("")
	files, err := dir.ReadFor(ctx, c.From)
	e.problem(err)
	whole := files != nil
	if !whole {
		// A broken rule must not hide a ban.
		template, _ := f.in.Template() // the built-in one has the lists too
		if files, _ = f.ruleDir(&template, nil).WithBlacklist(names).ReadFor(ctx, c.From, lists()...); files == nil {
			return Explanation{}, err
		}
	}
	d := files.Explain(c)
	if whole || d.Section.IsList() {
		if e.Action, e.Origin, e.Uncertain = d.Action, d.Origin, d.Uncertain; d.Section != 0 {
			e.Section = d.Section.String()
		}
		e.Policy, e.Forwarded, e.NAT = d.Policy, d.Forwarded, d.NAT
	}
	if c.Port == 0 && c.Protocol != firewall.ICMP {
		if ban, ok := e.explainPorts(files, c); ok {
			d = ban
		}
	}
	e.problem(f.explainRecord(ctx, dir, &e, c.From, d.Origin.File))
	if d.Action != firewall.Accept {
		e.Lift = f.howToLift(d, e.Record)
	}
	f.nameFeeds(&e, c.From)
	e.doubtForward(f.routingNotes(files))
	if err = f.compareKernel(ctx, &e, files, c.From); errors.Is(err, install.ErrNotLoaded) {
		e.Kernel, err = append(e.Kernel, err.Error()), nil
	}
	if err := cmp.Or(err, locateErr); err != nil {
		e.Notes = append(e.Notes, Problem{Cause: kernelNotAsked + err.Error()})
	}
	return e, nil
}

// explainPorts fills e.Ports, and returns a ban that is among them.
func (e *Explanation) explainPorts(files *ruledir.Result, c firewall.Connection) (ban firewall.Decision, ok bool) {
	for _, ports := range files.Ruleset.PortGroups(c) {
		for c.Port = range ports.Ranges() {
			break
		}
		d := files.Explain(c)
		group := PortDecision{Ports: ports, Action: d.Action, Origin: d.Origin, Policy: d.Policy, Uncertain: d.Uncertain, Forwarded: d.Forwarded, NAT: d.NAT}
		if d.Section != 0 {
			group.Section = d.Section.String()
		}
		if e.Ports = append(e.Ports, group); d.Section == firewall.Blacklist && !ok {
			ban, ok = d, true
		}
	}
	return ban, ok
}

// explainRecord prefers the record of the file that decided.
func (f *Firewall) explainRecord(ctx context.Context, dir *ruledir.Dir, e *Explanation, addr netip.Addr, file string) error {
	records, err := f.recordsAround(ctx, dir, netip.PrefixFrom(addr, addr.BitLen()))
	if len(records) == 0 {
		return err
	}
	e.Record = &records[len(records)-1]
	if i := slices.IndexFunc(records, func(r Record) bool { return slices.Contains(r.Files, file) }); i >= 0 {
		e.Record = &records[i]
	}
	lines, err := f.records.Lines(ctx, e.Record.Prefix)
	if e.Lines = escaped(lines); err != nil {
		e.Notes = append(e.Notes, Problem{Cause: "the log lines cannot be read: " + err.Error()})
	}
	return nil
}

// doubtForward marks an explanation whose port forward does not work as written.
func (e *Explanation) doubtForward(notes Problems) {
	for _, note := range notes {
		if note.File == e.NAT.Origin.File {
			e.Uncertain = append(e.Uncertain, e.NAT.Origin)
		}
	}
	e.Notes = append(e.Notes, notes...)
}

// nameFeeds puts a feed's own file in place of the list that was made from it.
func (f *Firewall) nameFeeds(e *Explanation, addr netip.Addr) {
	origins := []*firewall.Origin{&e.Origin}
	for i := range e.Ports {
		origins = append(origins, &e.Ports[i].Origin)
	}
	configs, _ := feed.LoadDir(f.sectionDir(firewall.Blacknets)) // a load reports their mistakes
	for _, config := range configs {
		decides := false
		for _, origin := range origins {
			if origin.File == f.feedList(config.Name) {
				*origin, decides = firewall.Origin{File: f.feedFile(config.Name)}, true
			}
		}
		if !decides || len(config.Databases) == 0 {
			continue
		}
		db, err := asn.Load(config.Databases...)
		info, lookupErr := db.Lookup(addr)
		if e.problem(cmp.Or(err, lookupErr)); slices.Contains(config.Countries, info.Country) {
			e.Country = info.Country
		} else if slices.Contains(config.ASNumbers, info.AS) {
			e.AS = info.AS
		}
	}
}

func (f *Firewall) howToLift(d firewall.Decision, r *Record) string {
	switch {
	case d.Section == firewall.Blacklist && r != nil:
		return liftRemedy(r.Prefix, isAuto(d.Origin.File))
	case d.Section == firewall.Blacknets && filepath.Dir(d.Origin.File) == f.state(feedListsDir):
		return "add the address to the never-ban list or the whitelist, and run nftfw load"
	case d.Section == firewall.Blacknets:
		return "remove the line, or whitelist the address, and run nftfw load"
	}
	return ""
}

func (f *Firewall) compareKernel(ctx context.Context, e *Explanation, files *ruledir.Result, addr netip.Addr) error {
	rendered, err := files.Render()
	if err != nil {
		return err
	}
	pending, err := f.in.Pending(rendered)
	if err != nil {
		return err
	}
	for _, item := range pending {
		e.Kernel = append(e.Kernel, item+" has changed since it was loaded")
	}
	if err := f.in.Check(ctx); errors.Is(err, install.ErrDrift) {
		e.Kernel = append(e.Kernel, err.Error())
	} else if err != nil {
		return err
	}
	holding, err := f.in.SetsWith(addr)
	if err != nil {
		return err
	}
	for _, part := range rendered.Parts {
		for _, set := range part.Sets {
			if !slices.ContainsFunc(set.Elements, func(r netipx.IPRange) bool { return r.Contains(addr) }) {
				continue
			} else if i := slices.Index(holding, set.SetID); i >= 0 {
				holding = slices.Delete(holding, i, i+1)
			} else if rendered.Template.Includes(part.Section) {
				e.Kernel = append(e.Kernel, fmt.Sprintf("the kernel's set %v lacks the address", set.SetID))
			}
		}
	}
	for _, id := range holding {
		e.Kernel = append(e.Kernel, fmt.Sprintf("the kernel's set %v %s", id, heldWithoutFile))
	}
	return nil
}
