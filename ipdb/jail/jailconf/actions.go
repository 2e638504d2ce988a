package jailconf

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/f2bconf"
	"github.com/nftward/nftward/patterns/fail2ban"
)

// readActions goes on past an action that cannot run: the others still protect.
func (r *reader) readActions() {
	v, _, err := r.jail.scope.Get("action")
	if r.report(err) { // as for action_mw where fail2ban is not installed
		r.report(v.Problem("it has only its banaction until that is corrected", ""))
		v, _, err = r.jail.scope.Get("action_")
		r.report(err)
	}
	calls, err := f2bconf.Calls(v)
	r.report(err)
	for _, call := range calls {
		r.readAction(call)
	}
	r.jail.NoBlock = len(r.jail.Block) == 0
}

func (r *reader) readAction(call f2bconf.Call) {
	if strings.HasSuffix(call.Name, ".py") {
		r.report(call.At.Problem("the action "+diag.Quote(call.Name)+" is in Python, and does not run", "use one that runs commands, such as sendmail"))
		return
	}
	call.Args["name"] = f2bconf.Value{Key: "name", Text: cmp.Or(call.Args["name"].Text, r.jail.Name)}
	name := cmp.Or(call.Args["actname"].Text, call.Name)
	if call.Args["actname"].Text == "" && call.Args["name"].Text != r.jail.Name {
		name += "-" + call.Args["name"].Text
	}
	for base, n := name, 2; slices.Contains(r.jail.ActionNames, name); n++ {
		name = fmt.Sprint(base, "-", n)
	}
	call.Args["actname"] = f2bconf.Value{Key: "actname", Text: name}

	// <bantime> is always the ban's own.
	scope, err := call.Open(filepath.Join(r.config.Dir, "action.d"), func(tag string) bool { return tag != "bantime" && !strings.HasPrefix(tag, "F-") })
	kind, isStock := firewallOf(call.Name)
	if isStock && errors.Is(err, errNoFile) {
		scope, err = f2bconf.Scope{Config: new(f2bconf.Config), Args: call.Args, Sections: []string{f2bconf.Main}}, nil
	}
	if r.report(err) {
		return
	}
	r.jail.ActionNames, r.jail.actions[name] = append(r.jail.ActionNames, name), scope
	if isStock {
		reason := r.readNative(call, kind, scope)
		if reason == "" {
			return
		}
		if len(scope.Config.Files) == 0 {
			r.report(call.At.Problem("the action "+name+" cannot be a native ban, because "+reason, "correct that, or write a file for it in action.d"))
			return
		}
		r.differs("the action %s runs as it is written, and is no native ban, because %s", name, reason)
	}
	r.readCommands(name, scope)
}

var (
	ownIdentity = regexp.MustCompile(`<F-(?:ID/?|TUPLE_\w+)>`)
	addressTag  = regexp.MustCompile(`<(?:HOST|ADDR|IP[46]|SUBNET)>`)
)

// bansOtherThanItCounts reports whether a filter counts an identity, and has an address besides.
func bansOtherThanItCounts(f *fail2ban.Filter) bool {
	return f != nil && slices.ContainsFunc(f.Fail, func(e fail2ban.Expr) bool {
		return ownIdentity.MatchString(f.Prefix.Text+e.Text) && addressTag.MatchString(f.Prefix.Text+e.Text)
	})
}
