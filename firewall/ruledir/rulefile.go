package ruledir

import (
	"context"
	"regexp"
	"slices"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/textfile"
)

var (
	ruleFileName = regexp.MustCompile(`^[0-9]{2}-([-_A-Za-z0-9]+)$`)
	numbered     = regexp.MustCompile(`^[0-9]{2}-`)
	datedCopy    = regexp.MustCompile(`^[^.]+\.[0-9][-_0-9]*$`)
)

// readRuleFiles reads the files of incoming.d or outgoing.d.
func (r *reader) readRuleFiles(ctx context.Context, files []file) (rules []firewall.Rule) {
	const remedy = "name it like 07-ssh: two digits, a hyphen, and a port, service or rule"
	for _, f := range files {
		switch name := ruleFileName.FindStringSubmatch(textfile.Trim(f.name)); {
		case name != nil:
			rules = append(rules, r.readRuleFile(ctx, f.path(), name[1])...)
		case isLeftover(f.name) || datedCopy.MatchString(f.name):
			r.ignoreLeftover(f)
		case numbered.MatchString(f.name):
			// Using it might allow what its owner set aside, and ignoring it might
			// allow what they meant to block.
			r.report(true, Problem{File: f.path(), Cause: "cannot tell whether this is a rule", Remedy: remedy + ", or end the name in .disabled"})
		default:
			r.ignore(f, "it is not named like a rule", remedy)
		}
	}
	return rules
}

func (r *reader) readRuleFile(ctx context.Context, path, name string) []firewall.Rule {
	content, err := r.readAddresses(ctx, path)
	if err != nil {
		r.report(true, unreadable(path, err))
		return nil
	}
	r.result.addresses[path] = content.addresses
	o, settings := &content.options, r.dir.settings(r.section)
	match := firewall.Rule{
		Protocol: o.protocol, Interface: o.iface, Unconditional: true, // the file's name says that it means it
		Counter: settings.Counter, Log: settings.Log, Origin: firewall.Origin{File: path},
	}
	if r.section == firewall.Outgoing {
		match.To = content.prefixes()
	} else {
		match.From = content.prefixes()
	}
	rules, err := r.rulesFor(ctx, name, o, &match)
	if err != nil {
		r.report(true, ruleFailed(match.Origin, err))
		return nil
	}

	// Without addresses these rules are for everyone. They show what kind the
	// file is, but must not be used unless that is what it says.
	allows := !onlyBlocks(rules)
	problems := slices.Concat(content.problems, content.commentProblems(path, allows))
	r.report(allows, content.mistyped.Problems()...)
	r.note(content.notes.Problems()...)
	// An outage of DNS, as at every boot, is no reason to load a block without its hosts.
	r.report(allows || content.unanswered, problems...)
	switch nobody := len(content.addresses) == 0 && !content.everyone; {
	case nobody && len(problems) > 0:
		return nil
	case nobody && o.namesAddresses():
		empty := Problem{File: path, Line: o.lines["list"], Cause: "the list is empty, so the rule is for nobody", Remedy: "add addresses, or delete the rule"}
		if allows && slices.ContainsFunc(rules, func(rule firewall.Rule) bool { return rule.Action == firewall.Reject }) {
			r.report(true, empty) // leaving it out would lift what it blocks
		}
		r.note(empty)
		return nil
	case o.lines["forward"] != 0:
		r.addForward(o, match)
	}
	return rules
}

// rulesFor returns the rules that a file's name and options ask for, which for a
// forward are none. It sets the match's ports if the name gives any.
func (r *reader) rulesFor(ctx context.Context, name string, o *ruleOptions, match *firewall.Rule) ([]firewall.Rule, error) {
	ports, portsErr := r.ports.parse(name)
	if line := o.lines["forward"]; line != 0 {
		if match.Ports = ports; portsErr != nil || ports.IsAll() || r.section != firewall.Incoming {
			return nil, Problem{Line: line, Cause: "only a port of this host can be forwarded", Remedy: "put the file in incoming.d, and name it like 30-8443"}
		}
		return nil, nil
	}
	rule := r.findRule(ctx, name, o.lines != nil)
	if rule == nil {
		if portsErr != nil || ports.IsAll() {
			if _, err := r.ports.services(); err != nil {
				return nil, err
			}
			return nil, Problem{
				Cause:  diag.Quote(name) + " is not a rule, a port or a known service",
				Remedy: "correct the file's name, or add the script local.d/" + name + ".sh",
			}
		}
		var err error
		if rule, err = r.defaultRule(ctx, o.lines != nil); err != nil {
			return nil, err
		}
		match.Ports = ports
	}
	rules, err := r.apply(rule, *match)
	if err != nil || o.lines == nil {
		return rules, err
	}
	return o.limited(rules, match.Origin.File)
}

// onlyBlocks reports whether the rules are known to block, and to do no more.
func onlyBlocks(rules []firewall.Rule) bool {
	blocks := false
	for _, rule := range rules {
		switch rule.Action {
		case firewall.Drop, firewall.Reject:
			blocks = true
		case firewall.Continue:
		default:
			return false
		}
	}
	return blocks
}
