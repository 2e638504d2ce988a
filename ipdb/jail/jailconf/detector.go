package jailconf

import (
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/f2bconf"
	"github.com/nftward/nftward/internal/shipped"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/fail2ban"
	"github.com/nftward/nftward/patterns/logtail"
	"github.com/nftward/nftward/patterns/stock"
)

var errNoFile = fs.ErrNotExist

// patternNames has the shipped patterns that fail2ban's filters call otherwise.
var patternNames = map[string]string{
	"sshd": "openssh", "exim": "exim4", "mysqld-auth": "mysql", "postfix-sasl": "postfix", "roundcube-auth": "roundcube",
}

// Shipped returns the patterns that stand in for a filter without a file, in a mode such as
// "normal". It returns nil if there are none.
func Shipped(filter, mode string) (files []*patterns.File) {
	names := []string{cmp.Or(patternNames[filter], filter)}
	wider := map[string]string{"openssh": "openssh-scanners", "postfix": "postfix-abuse"}[names[0]]
	if wider != "" && slices.Contains([]string{"more", "ddos", "extra", "aggressive"}, mode) {
		names = append(names, wider)
	}
	for _, name := range names {
		if file, err := stock.Load(name); err == nil && file.Ports.Kind != patterns.PortsUpdate {
			files = append(files, file)
		}
	}
	return files
}

// readDetector gives the jail its filter or patterns, and its log.
func (r *reader) readDetector() {
	v := r.get("filter")
	calls, err := f2bconf.Calls(v)
	if len(calls) > 1 {
		err = v.Invalid("one filter")
	}
	if r.breaks(err) {
		return
	}
	var call f2bconf.Call
	if len(calls) == 1 {
		call = calls[0]
		scope, err := call.OpenFilter(r.config.Dir)
		switch {
		case err == nil:
			r.readFilter(call, scope)
			return
		case !errors.Is(err, errNoFile):
			r.breaks(err)
			return
		case !r.jail.scope.Has("failregex") && !r.readShipped(call):
			p, _ := errors.AsType[Problem](err)
			p.Remedy = "write it, give the jail a failregex, or name a shipped pattern"
			if meant := diag.Closest(call.Name, slices.Concat(slices.Sorted(maps.Keys(patternNames)), stock.Names())); meant != "" {
				p.Remedy += ", such as " + meant
			}
			r.breaks(p)
			return
		}
	}
	if r.jail.scope.Has("failregex") {
		r.useFilter(call.Name, func(bool) *fail2ban.Filter { return new(fail2ban.Filter) })
	}
}

func (r *reader) readFilter(call f2bconf.Call, scope f2bconf.Scope) {
	r.useFilter(call.Name, func(journal bool) *fail2ban.Filter {
		name := r.get("filter").Text
		chosen := len(scope.Config.Values(f2bconf.Init)["logtype"])+len(scope.Config.Values(f2bconf.Main)["logtype"]) > 0
		if _, given := call.Args["logtype"]; journal && !given && !chosen {
			name = strings.TrimSpace(name) + "[logtype=journal]"
			scope.Args = maps.Clone(scope.Args)
			scope.Args["logtype"] = f2bconf.Value{Key: "logtype", Text: "journal"}
		}
		r.jail.scope.Known = scope.Get
		filter, err := fail2ban.Load(r.config.Dir, name)
		if r.breaks(err) {
			return new(fail2ban.Filter)
		}
		return filter
	})
}

// useFilter takes a function that loads the filter for a file or for the journal.
func (r *reader) useFilter(name string, load func(journal bool) *fail2ban.Filter) {
	filter := r.overridden(load(false))
	if r.jail.Broken || len(filter.Fail) == 0 && r.get("logpath").Text == "" {
		return // a jail for bans by hand
	}
	if r.readsOwnLog(name, filter) {
		r.useOwnLog()
	} else if r.chooseLog(filter.JournalMatches) {
		filter = r.overridden(load(true))
	}
	if len(filter.Fail) == 0 && !r.jail.scope.Has("failregex") && r.get("mode").Text != "normal" {
		r.breaks(r.get("mode").Problem("the filter has no failregex in this mode", "check the mode's spelling"))
	} else if len(filter.Fail) == 0 {
		r.jail.Source = nil
		r.differs("its filter has no failregex, so no log is read")
		return
	}
	for _, e := range slices.Concat(filter.Fail, filter.Ignore, []fail2ban.Expr{filter.Prefix}) {
		r.report(f2bconf.Value{Text: e.Text, File: e.File, Line: e.Line}.CheckExpr())
	}
	// Without dates, all that an old log holds would count as new.
	if files, ok := r.jail.Source.(logtail.Files); ok && len(filter.Dates) == 1 && strings.EqualFold(filter.Dates[0].Text, "{NONE}") {
		files.FromStart = false
		r.jail.Source = files
	}
	if r.checkMode(filter); r.jail.Source != nil {
		r.jail.Filter = filter
	}
}

var unknownMode = regexp.MustCompile(`<md(?:re|pr)-[\w-]+>`)

// checkMode finds a mode that the filter does not have, for which its tags stay as they are.
func (r *reader) checkMode(filter *fail2ban.Filter) {
	for _, e := range append([]fail2ban.Expr{filter.Prefix}, filter.Fail...) {
		if tag := unknownMode.FindString(e.Text); tag != "" {
			r.breaks(r.get("mode").Problem("the filter has no "+strings.Trim(tag, "<>"), "check the mode's spelling"))
			return
		}
	}
}

// overridden applies the jail's own keys to a filter.
func (r *reader) overridden(f *fail2ban.Filter) *fail2ban.Filter {
	for key, exprs := range map[string]*[]fail2ban.Expr{"failregex": &f.Fail, "ignoreregex": &f.Ignore, "datepattern": &f.Dates} {
		if v := r.get(key); v.Text != "" {
			*exprs = nil
			for _, line := range v.Lines() {
				*exprs = append(*exprs, fail2ban.Expr{Text: line.Text, File: line.File, Line: line.Line})
			}
		}
	}
	if v := r.get("prefregex"); v.Text != "" {
		f.Prefix = fail2ban.Expr{Text: v.Text, File: v.File, Line: v.Line}
	}
	f.MaxLines = cmp.Or(r.number("maxlines", 1), f.MaxLines)
	var err error
	if v := r.get("journalmatch"); v.Text != "" {
		f.JournalMatches, err = f2bconf.JournalMatches(v)
		r.breaks(err)
	}
	f.Zone, err = r.get("logtimezone").Zone()
	r.breaks(err)
	switch v := r.get("usedns"); strings.ToLower(v.Word()) {
	case "yes", "warn", "true", "on", "1":
	case "no", "false", "off", "0":
		f.Hosts = fail2ban.HostsAddresses
	case "raw":
		f.Hosts = fail2ban.HostsRaw
	default:
		f.Hosts = fail2ban.HostsAddresses
		r.report(v.Invalid("yes, warn, no or raw"))
	}
	if v := r.get("logencoding"); !slices.Contains([]string{"", "auto", "utf-8", "utf8", "ascii"}, strings.ToLower(v.Word())) {
		r.differs("its log is read as UTF-8, not as %s", diag.Escape(v.Word()))
	}
	return f
}

// readShipped stands in for a filter that has no file. It is false if nothing can.
func (r *reader) readShipped(call f2bconf.Call) bool {
	if call.Name == "recidive" {
		r.jail.scope.Args = withDefault(r.jail.scope, "banaction", "nftables-allports")
		r.useFilter(call.Name, func(bool) *fail2ban.Filter {
			own := `^ fail2ban\.actions *\[\d+\]: NOTICE +\[(?!` + regexp.QuoteMeta(r.jail.Name) + `\])\S+\] Ban <SUBNET>$`
			return &fail2ban.Filter{Fail: []fail2ban.Expr{{Text: own}}}
		})
		return true
	}
	mode := cmp.Or(call.Args["mode"].Word(), "normal")
	if r.jail.Patterns = Shipped(call.Name, mode); r.jail.Patterns == nil {
		return false
	}
	var names []string
	for _, file := range r.jail.Patterns {
		names = append(names, file.Name)
	}
	r.differs("there is no %s, so it uses the shipped %s", filepath.Join("filter.d", call.Name+".conf"), strings.Join(names, " and "))
	if mode != "normal" && len(names) == 1 {
		r.differs("a shipped pattern has no mode %s", diag.Quote(mode))
	}
	for _, name := range names {
		if note := shipped.Describe(name).Note; note != "" {
			r.differs("%s: %s", name, note)
		}
	}
	for _, key := range []string{"ignoreregex", "prefregex"} {
		if v := r.get(key); v.Text != "" {
			r.breaks(v.Problem("a shipped pattern takes no "+key, "remove it, or give the jail a failregex too"))
		}
	}
	r.usePortsOf(r.jail.Patterns[0])
	r.chooseShippedLog(r.jail.Patterns[0])
	return true
}

// usePortsOf gives the jail a pattern's ports, unless it has its own.
func (r *reader) usePortsOf(file *patterns.File) {
	if r.get("port").Text == allPorts && len(r.config.files.Values(r.jail.Name)["port"]) == 0 && file.Ports.Kind == patterns.PortsListed {
		r.jail.scope.Args = withArg(r.jail.scope, "port", file.Ports.String())
	}
	if file.Name == "openvpn" || file.Name == "asterisk" {
		r.jail.scope.Args = withDefault(r.jail.scope, "protocol", "tcp,udp")
	}
}

func withArg(scope f2bconf.Scope, key, text string) map[string]f2bconf.Value {
	args := map[string]f2bconf.Value{key: {Key: key, Text: text}}
	maps.Copy(args, scope.Args)
	return args
}

// withDefault is withArg, unless a file sets the key.
func withDefault(scope f2bconf.Scope, key, text string) map[string]f2bconf.Value {
	if v, _, _ := scope.Get(key); v.File != "" {
		return scope.Args
	}
	return withArg(scope, key, text)
}
