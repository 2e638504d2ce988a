package ruledir

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/diag"
)

// A Func is a rule written in Go. It is called once for each rule file that
// names it, or for each set of a list, and returns copies of the call's Match
// with an Action and whatever else it needs. An error stops the load.
type Func func(Call) ([]firewall.Rule, error)

// A Call says where a rule is used.
type Call struct {
	Section firewall.Section
	Table   string
	// Match has the ports, the addresses or set, the counter, the log prefix and
	// the origin, and any protocol and interface, but no action. A rule that drops
	// one of the conditions applies to more than its user asked for.
	Match firewall.Rule
}

// findRule returns the script or function of a name, or nil.
//
// A script is not told of a file's options, and would ignore them. So for a file with
// options, a function stands in for one that came in rule.d, and any other fails.
func (r *reader) findRule(ctx context.Context, name string, options bool) Func {
	for _, same := range []func(a, b string) bool{func(a, b string) bool { return a == b }, strings.EqualFold} {
		i := slices.IndexFunc(r.base.scripts, func(f file) bool { return same(f.name, name+".sh") })
		if i < 0 {
			continue
		}
		script := r.base.scripts[i]
		if !options {
			return func(c Call) ([]firewall.Rule, error) { return r.dir.runScript(ctx, script.path(), c) }
		} else if filepath.Base(script.dir) == "local.d" || r.findFunc(name) == nil {
			return func(Call) ([]firewall.Rule, error) {
				return nil, Problem{Cause: "the script " + script.path() + " cannot obey options", Remedy: "remove the options, or the script"}
			}
		}
	}
	return r.findFunc(name)
}

func (r *reader) findFunc(name string) Func {
	for _, name := range []string{name, strings.ToLower(name)} {
		if f := r.dir.opts.Funcs[name]; f != nil {
			return f
		}
	}
	return r.dir.stockRule(strings.ToLower(name))
}

func (r *reader) defaultRule(ctx context.Context, options bool) (Func, error) {
	name := r.dir.settings(r.section).Rule
	if rule := r.findRule(ctx, name, options); rule != nil {
		return rule, nil
	}
	return nil, Problem{
		Cause:  fmt.Sprintf("the rule for %v is set to %s, which does not exist", r.section, diag.Quote(name)),
		Remedy: "use accept, drop, reject or the name of a script in local.d",
	}
}

func (r *reader) apply(rule Func, match firewall.Rule) ([]firewall.Rule, error) {
	rules, err := rule(Call{Section: r.section, Table: r.base.table, Match: match})
	rules = slices.Clone(rules)
	for i := range rules {
		if rules[i].Origin.File == "" {
			rules[i].Origin = match.Origin
		}
	}
	return rules, err
}

// ruleFailed blames the file that uses a rule, unless err names another.
func ruleFailed(origin firewall.Origin, err error) Problem {
	p, ok := errors.AsType[Problem](err)
	if !ok {
		p = Problem{Cause: "the rule failed: " + err.Error()}
	}
	if p.File == "" {
		p.File = origin.File
	}
	return p
}

// narrow restricts a match to one family. It returns false if nothing is left.
func narrow(match firewall.Rule, f firewall.Family) (firewall.Rule, bool) {
	ok := match.Family == 0 || match.Family == f
	match.Family = f
	for _, prefixes := range []*[]netip.Prefix{&match.From, &match.To} {
		if *prefixes != nil {
			*prefixes = slices.DeleteFunc(slices.Clone(*prefixes), func(p netip.Prefix) bool { return !f.Contains(p.Addr()) })
			ok = ok && len(*prefixes) > 0
		}
	}
	return match, ok
}
