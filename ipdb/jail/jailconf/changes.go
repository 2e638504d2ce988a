package jailconf

import (
	"maps"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/f2bconf"
)

// settingKeys are those that people set in a stock action without changing what it is.
var settingKeys = strings.Fields(`name actname port protocol chain type actiontype blocktype rejecttype rich-blocktype
	iptables lockingopt nftables table table_family chain_type chain_hook chain_priority addr_set zone service
	ipmset ipsettype ipsettime default-ipsettime maxelem bantime timeout add comment kill-mode application destination
	actionstart_on_demand actionrepair_on_unban`)

// changes says how a user has changed a stock action, or returns "".
func (n native) changes() string {
	files := n.scope.Config
	isStock := func(v f2bconf.Value) bool {
		return filepath.Ext(v.File) == ".conf" && filepath.Base(filepath.Dir(v.File)) == "action.d"
	}
	stockKeys, ownKeys := map[string]bool{}, map[string]bool{}
	for key := range n.scope.Args {
		ownKeys[key] = true
	}
	for _, heading := range append(files.Sections(), f2bconf.Value{Text: f2bconf.Default}) {
		for key, values := range files.Values(heading.Text) {
			stockKeys[key] = stockKeys[key] || slices.ContainsFunc(values, isStock)
			ownKeys[key] = ownKeys[key] || !isStock(values[len(values)-1])
		}
	}
	for _, key := range slices.Sorted(maps.Keys(ownKeys)) {
		if ownKeys[key] && !slices.Contains(settingKeys, key) && (stockKeys[key] || strings.HasPrefix(key, "action")) {
			return "its " + diag.Escape(key) + " is changed"
		}
	}
	if len(files.Files) == 0 {
		return ""
	}
	return n.edits()
}

var (
	firewallPrograms = regexp.MustCompile(`^(?:ip6?tables(?:-legacy|-nft)?|ipset|nft|firewall-cmd|ufw|ip)$`)
	helperPrograms   = strings.Fields(`echo sed tr grep sleep true read [ test ss conntrack`)
	plainAddress     = regexp.MustCompile(`<ip>[^/]|<ip>$`)
)

// edits finds what has been edited in the stock files themselves. With no copy of those to
// compare, it goes by what the commands do: only call the firewall, once for a ban.
func (n native) edits() string {
	text := map[string]string{}
	for _, key := range commandKeys {
		v, _, err := n.scope.Get(key)
		n.report(err)
		text[key] = v.Text
		calls := 0
		for _, program := range programsIn(v.Text) {
			if firewallPrograms.MatchString(program) {
				calls++
			} else if !slices.Contains(helperPrograms, program) {
				return "its " + key + " also runs " + diag.Quote(program)
			}
		}
		if want := max(map[string]int{"ufw": 3, "iptables-ipset-proto4": 2}[n.name], 1); key == "actionban" && (calls == 0 || calls > want) {
			return "its actionban is changed"
		}
	}
	if !plainAddress.MatchString(text["actionban"]) || !strings.Contains(text["actionban"]+text["actionstart"], n.blocktype()) {
		return "its actionban is changed"
	}
	return ""
}

var (
	quotedText   = regexp.MustCompile(`\\.|'[^']*'|"[^"$` + "`" + `]*"|<[\w.-]+>`)
	discarding   = regexp.MustCompile(`\d?> */dev/null|\d?>&\d`)
	substitution = regexp.MustCompile(`\$\([^()]*\)|` + "`[^`]*`")
	commandEnd   = regexp.MustCompile(`[\n;|&(){}]`)
	notAProgram  = regexp.MustCompile(`^(?:if|then|else|elif|fi|do|done|while|!|\w+=.*)$`)
)

// programsIn returns the programs that a shell script runs, and ">" if it writes a file.
func programsIn(script string) (programs []string) {
	script = discarding.ReplaceAllString(quotedText.ReplaceAllString(script, "_"), "")
	if strings.Contains(script, ">") {
		return []string{">"}
	}
	var inner []string
	for substitution.MatchString(script) {
		script = substitution.ReplaceAllStringFunc(script, func(match string) string {
			inner = append(inner, strings.Trim(match, "$()`"))
			return "_"
		})
	}
	for _, command := range commandEnd.Split(strings.Join(append(inner, script), "\n"), -1) {
		words := strings.Fields(command)
		if i := slices.IndexFunc(words, func(w string) bool { return !notAProgram.MatchString(w) }); i >= 0 && words[i] != "for" {
			programs = append(programs, path.Base(words[i]))
		}
	}
	return programs
}
