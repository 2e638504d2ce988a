package firewall

import (
	"cmp"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
)

// A model is the chains that the kernel would hold for a ruleset.
type model struct {
	*outline
	rs    *Ruleset
	table string
	steps map[string][]step // by chain
}

func (rs *Ruleset) model(otherTables string) *model {
	t := rs.template()
	m := &model{outline: t.outline(), rs: rs, table: t.Table(), steps: map[string][]step{
		destinationChain: rs.destinationSteps(), sourceChain: rs.sourceSteps(),
	}}
	m.read(rs.routingChains(t), m.table, false)
	for _, s := range []Section{Whitelist, Blacknets, Blacklist, Incoming, Forwarding} {
		m.steps[s.String()] = rs.sectionSteps(s)
	}
	for _, f := range families() {
		for _, name := range []string{destinationChain, sourceChain, Forwarding.String()} {
			if c := m.find(f.String(), m.table, name); c != nil && len(m.steps[name]) > 0 {
				c.rules = append(c.rules, textRule{})
			}
		}
		m.assumeInput(f)
	}
	m.read(generated("", []byte(otherTables+"\n")), "", true)
	slices.SortStableFunc(m.chains, func(a, b *textChain) int { return cmp.Compare(a.priority, b.priority) })
	return m
}

// assumeInput gives a template whose input chain is in another file the usual one, without a policy.
func (m *model) assumeInput(f Family) {
	if slices.ContainsFunc(m.chains, func(c *textChain) bool { return c.family == f.String() && c.table == m.table && c.hook == "input" }) {
		return
	}
	input := m.declare(f.String(), m.table, "")
	input.hook = "input"
	for _, s := range []Section{Whitelist, Blacknets, Blacklist, Incoming} {
		input.rules = append(input.rules, textRule{words: []string{"jump", s.String()}})
	}
}

// A walk follows one packet through a model.
type walk struct {
	*model
	packet
	nat     Translation
	doubts  []doubt
	visited map[*textChain]outcome // by the present base chain
}

// An outcome is what a chain decides. Without an action, the packet goes on.
type outcome struct {
	action  Action
	section Section
	origin  Origin
	policy  bool
}

// A doubt is a rule that may apply. If it is no step, and would end as the
// packet does anyway, it is not worth a mention.
type doubt struct {
	outcome
	isStep bool
}

func (m *model) explain(c Connection) Decision {
	w := &walk{model: m, packet: newPacket(c)}
	w.doubtUnreadText()
	o := w.hook("ingress", "prerouting")
	switch {
	case o.action != Accept:
	case !w.ForOtherHost:
		o = w.hook("input")
	case w.ForwardingOff:
		o = outcome{action: Drop, origin: Origin{File: nameOf(w.family, "", "net.ipv4.ip_forward", "net.ipv6.conf.all.forwarding") + " = 0"}}
	default:
		if o = w.hook("forward"); o.action == Accept {
			if last := w.hook("postrouting"); last.action != Accept {
				o = last
			}
		}
	}
	if o.action == Accept && o.section == 0 && w.translated {
		o.origin, o.policy = w.nat.Origin, false
	}
	d := Decision{Action: o.action, Section: o.section, Origin: o.origin, Policy: o.policy, Forwarded: w.ForOtherHost, NAT: w.nat}
	for _, doubt := range w.doubts {
		alike := doubt.action != 0 && o.action != 0 && (doubt.action == Accept) == (o.action == Accept)
		if (doubt.isStep || !alike) && !slices.Contains(d.Uncertain, doubt.origin) {
			d.Uncertain = append(d.Uncertain, doubt.origin)
		}
	}
	return d
}

// actsElsewhere matches raw text that may take a packet before it reaches the text's own place.
var actsElsewhere = regexp.MustCompile(`\b(dnat (ip6? )?(addr \. port )?to|redirect|tproxy|hook (input|forward))\b`)

func (w *walk) doubtUnreadText() {
	for _, origin := range w.unread {
		w.doubts = append(w.doubts, doubt{outcome: outcome{origin: origin}})
	}
	for _, s := range append(Sections(), Forwarding) {
		for i, r := range w.rs.rules(s) {
			if r.Action == 0 && actsElsewhere.MatchString(r.Raw) {
				w.doubts = append(w.doubts, doubt{outcome: outcome{origin: r.origin(s, i)}})
			}
		}
	}
}

// trackingPriority is where connection tracking sees a packet.
const trackingPriority = -200

// hook runs the base chains on some hooks. A packet must get through them all.
func (w *walk) hook(hooks ...string) outcome {
	result := outcome{action: Accept}
	for _, c := range w.chains {
		if !slices.Contains(hooks, c.hook) || !slices.Contains([]string{w.family.String(), "inet", "netdev"}, c.family) {
			continue
		}
		w.visited = map[*textChain]outcome{}
		w.leaving = c.hook == "forward" || c.hook == "postrouting"
		w.untracked = c.hook == "ingress" || c.hook == "prerouting" && c.priority <= trackingPriority
		o := w.run(c)
		if o.action == 0 {
			o = c.byPolicy()
		}
		switch {
		case c.foreign || c.hook == "ingress": // that is for some devices
			w.doubt(c, o)
		case o.action != Accept:
			return o
		case c.table == w.table && (o.section != 0 || result.section == 0 || c.policy == Drop):
			result = o
		}
	}
	return result
}

func (c *textChain) byPolicy() outcome {
	return outcome{action: c.policy, origin: c.originOf(c.origin), policy: c.policy != 0}
}

// originOf names another program's chain, whose lines mean nothing to the user.
func (c *textChain) originOf(line Origin) Origin {
	if c.foreign {
		return Origin{File: fmt.Sprintf("chain %s of table %s %s", c.name, c.family, c.table)}
	}
	return line
}

func (w *walk) doubt(c *textChain, o outcome) {
	if !c.foreign && c.hook != "ingress" || o.action != Accept { // there it only passes the packet on
		w.doubts = append(w.doubts, doubt{o, o.section != 0})
	}
}

func (w *walk) run(c *textChain) (o outcome) {
	if o, seen := w.visited[c]; seen {
		return o
	}
	w.visited[c] = outcome{} // in case it loops
	for _, r := range c.rules {
		var ends bool
		if r.words == nil {
			o = w.runSteps(c.name)
			ends = o.action != 0
		} else {
			o, ends = w.runText(c, r)
		}
		if ends {
			w.visited[c] = o
			return o
		}
	}
	return outcome{}
}

// runText reports whether a rule ends its chain, and how.
func (w *walk) runText(c *textChain, r textRule) (o outcome, ends bool) {
	effect := effectOf(r.words)
	// Without iptables' extensions, nft prints nothing for their targets, which follow the counter.
	if n := len(r.words); effect == "" && c.foreign && n >= 2 && r.words[n-2] == "bytes" {
		effect = "target"
	}
	if effect == "" {
		return outcome{}, false
	}
	met, conditional := w.meetsText(r.words)
	if met == no {
		return outcome{}, false
	}
	o.origin = c.originOf(r.origin)
	name := after(r.words, effect)
	target := w.find(c.family, c.table, name)
	switch jumps := effect == "jump" || effect == "goto"; {
	case effect == "accept":
		o.action = Accept
	case effect == "drop", jumps && name == "dropcounter":
		o.action = Drop
	case effect == "reject", jumps && name == "rejectcounter":
		o.action = Reject
	case effect == "masquerade" && met == yes && !c.foreign:
		w.nat.Masquerade, o.action = w.nat.Masquerade || !w.nat.From.IsValid(), Accept
	case jumps && target != nil:
		if inner := w.run(target); inner.action != 0 {
			o = inner
		} else if effect == "jump" {
			return outcome{}, false
		}
	case effect != "return":
		met = maybe
	}
	if met == maybe && o.section != 0 && !c.foreign {
		// A template is there to lead to the sections, so the doubt is about its jump.
		w.doubts = append(w.doubts, doubt{outcome: outcome{origin: r.origin}})
	} else if met == maybe {
		if o.action != 0 || effect != "return" || !c.foreign { // going on can only add doubts
			w.doubt(c, o)
		}
		return outcome{}, false
	}
	if !conditional && o.action != 0 && o.action == c.policy && o.section == 0 {
		o = c.byPolicy()
	}
	return o, true
}

func (w *walk) runSteps(chain string) outcome {
	var section Section
	for _, s := range append(Sections(), Forwarding) {
		if s.String() == chain {
			section = s
		}
	}
	var listed map[string]Origin
	if section.IsList() {
		listed = w.rs.List(section).lookup(section, w.From)
	}
	for i := range w.steps[chain] {
		s := &w.steps[chain][i]
		entry, inSet := listed[s.FromSet]
		if s.Action == Continue || s.FromSet != "" && !inSet {
			continue
		}
		o := outcome{action: s.Action, section: section, origin: s.origin}
		if entry.File != "" {
			o.origin.File, o.origin.Line = entry.File, entry.Line
		} else if s.translated {
			o.origin = w.nat.Origin
		}
		switch w.meets(s, w.rs.Sets) {
		case yes:
			w.rewrite(s)
			return o
		case maybe:
			w.doubts = append(w.doubts, doubt{o, true})
		}
	}
	return outcome{}
}

// rewrite carries out a step's translation, if it has one.
func (w *walk) rewrite(s *step) {
	switch r := s.rewrite; r.kind {
	case dnat, redirect:
		w.nat = Translation{Origin: s.origin, To: r.addr, Port: r.port}
		w.To, w.Port, w.ForOtherHost, w.translated = r.addr, cmp.Or(r.port, w.Port), r.kind == dnat, true
		w.ToInterface, w.toZone = "", r.zone
	case snat, masquerade:
		w.nat.From, w.nat.Masquerade = r.addr, r.kind == masquerade
	}
}

// lookup returns the names of the sets that hold addr, each with the origin of
// the first entry that put it there.
func (l *List) lookup(s Section, addr netip.Addr) map[string]Origin {
	found := map[string]Origin{}
	for i, e := range slices.Backward(l.Entries) {
		if g, p := e.place(); p.Contains(addr) {
			found[g.name(s)] = e.Origin.or(s, "entry", i)
		}
	}
	if l.Bulk != nil && l.Bulk.Contains(addr) {
		found[group{kind: bulk}.name(s)] = Origin{}
	}
	return found
}
