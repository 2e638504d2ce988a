package firewall

import (
	"bytes"
	"cmp"
	_ "embed" // for the templates
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/textfile"
)

var (
	//go:embed templates/host.nft
	hostText string
	//go:embed templates/router.nft
	routerText string
	//go:embed templates/zones.nft
	zonesText string
)

// A Template is the nft text that declares the tables and chains, and includes
// the sections' files.
//
// The zero value is the template for a host. It drops what no rule lets in, and
// replaces only its own tables, "ip nftfw" and "ip6 nftfw". A ban cuts the
// offender's open connections, but lets through replies to the host's own,
// neighbour discovery and DHCP.
type Template struct {
	path  string
	text  string
	table string
	// namedSets has File add the lines that include them.
	namedSets bool
}

// template returns the one to render with.
func (rs *Ruleset) template() Template {
	t := rs.Template
	if t.namedSets = false; t.text == "" && len(rs.Zones) > 0 {
		t = Template{path: "zones template", text: zonesText}
	}
	t.namedSets = len(rs.Sets) > 0 && !t.Includes(NamedSets)
	return t
}

// servesZones reports whether the template has the chains that zones fill, as
// their own does when it is read back.
func (t Template) servesZones() bool {
	o := t.outline()
	return !slices.ContainsFunc([]string{"clamp_mss", "forward_lists", Forwarding.String()}, func(name string) bool {
		return o.find(IPv4.String(), t.Table(), name) == nil
	})
}

// RouterTemplate returns a template for a router: the host template, and
// forwarding from the lan interface to the wan interface, with NAT for IPv4.
// The router itself is open to its LAN. Forwarding must also be switched on
// with sysctl. For more than that, use [Ruleset.Zones].
func RouterTemplate(wan, lan string) (Template, error) {
	for _, name := range []string{wan, lan} {
		if err := interfaceFault(name).at(""); err != nil {
			return Template{}, err
		}
	}
	if interfaceMatches(lan, wan) || interfaceMatches(wan, lan) {
		return Template{}, Problem{Cause: "the WAN and LAN interfaces overlap", Remedy: "name two different interfaces"}
	}
	text := strings.NewReplacer(`"wan0"`, `"`+wan+`"`, `"lan0"`, `"`+lan+`"`).Replace(routerText)
	return Template{path: "router template", text: text}, nil
}

// ReadTemplate reads a user's template. The path appears in origins and errors.
//
// In one IPv4 and one IPv6 table of the same name it must declare a chain for
// each of [Sections], and the chains dropcounter and rejectcounter. It then includes
// incoming.nft, outgoing.nft, and for each list X the files X_sets_init.nft,
// X_sets.nft and X.nft, each on a line of its own.
func ReadTemplate(path string, r io.Reader) (Template, error) {
	var text strings.Builder
	lines := textfile.NewScanner(path, r)
	for lines.Scan() {
		text.WriteString(lines.Raw() + "\n")
	}
	if err := lines.Err(); err != nil {
		return Template{}, err
	}
	t := Template{path: path, text: text.String()}
	if t.text == "" || !t.Includes(Incoming) {
		return Template{}, Problem{File: path, Cause: `the template has no line include "incoming.nft"`, Remedy: "add it, or restore the template"}
	}
	t.table = cmp.Or(t.outline().mainTable(), "filter")
	return t, nil
}

// File returns the template's text as nftfw_init.nft.
func (t Template) File() File {
	f := generated("nftfw_init.nft", []byte(cmp.Or(t.text, hostText)))
	f.spans[0].origin.File = cmp.Or(t.path, "host template")
	if !t.namedSets {
		return f
	}
	// The sets must be there before any rule that uses them.
	offset, number := 0, 1
	for line := range bytes.Lines(f.Text) {
		if isSectionFile(includedName(line)) {
			break
		}
		offset, number = offset+len(line), number+1
	}
	out := File{Name: f.Name}
	out.appendLines(f.Text[:offset], f.spans...)
	for _, file := range (Part{Section: NamedSets, Rules: File{Name: NamedSets.String() + ".nft"}}).Files() {
		out.write(Origin{File: "Sets"}, []byte(`include "`+file.Name+"\"\n"))
	}
	out.appendLines(f.Text[offset:], span{1, f.Origin(number), true})
	return out
}

// isSectionFile reports whether a name is that of a file in a [Part].
func isSectionFile(name string) bool {
	return slices.ContainsFunc(append(Sections(), NamedSets), func(s Section) bool {
		rest, ok := strings.CutPrefix(name, s.String())
		return ok && (rest == ".nft" || s.hasSets() && (rest == "_sets.nft" || rest == "_sets_init.nft"))
	})
}

// Table returns the name of the tables that hold the sections' chains. It is
// "filter" if the template's own text does not show it.
func (t Template) Table() string { return cmp.Or(t.table, "nftfw") }

// Includes reports whether the template includes a section's rules. If not, the
// section has no effect.
func (t Template) Includes(s Section) bool {
	return slices.ContainsFunc(slices.Collect(bytes.Lines(t.File().Text)), func(line []byte) bool {
		return includedName(line) == s.String()+".nft"
	})
}

var includeLine = regexp.MustCompile(`^\s*include\s+"(?:\./)?([^"]+)"[\s;]*(?:#.*)?\n?$`)

// includedName returns the file that a line includes, or "".
func includedName(line []byte) string {
	if !bytes.Contains(line, []byte("include")) {
		return ""
	}
	if m := includeLine.FindSubmatch(line); m != nil {
		return string(m[1])
	}
	return ""
}
