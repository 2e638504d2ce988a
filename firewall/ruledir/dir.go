package ruledir

import (
	"cmp"
	"context"
	"maps"
	"net"
	"net/netip"
	"path/filepath"
	"time"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/diag"
)

// A Problem is one thing wrong with a file: File, Line, Cause and Remedy.
type Problem = diag.Problem

// Problems is an error that lists every [Problem] found, in input order.
type Problems = diag.Problems

const templateName = "nftfw_init.nft"

// Options are the settings of a [Dir].
type Options struct {
	Incoming, Outgoing, Whitelist, Blacknets, Blacklist Settings

	// Template is the template's path. If empty it is nftfw_init.nft in the
	// directory, or the built-in host template where that file is missing.
	Template string
	// Installed, if set, is used in place of the template's file, so that the
	// lists can be read for the running firewall while that file is being edited.
	Installed *firewall.Template
	// Reserve names port lists whose blacklist sets always exist, so that a
	// [Tracker] can add the first ban for them.
	Reserve []firewall.Ports
	// NetsDirs are more directories of .nets files, read with blacknets.d.
	NetsDirs []string
	// DownloadDirs are more directories of lists that others maintain. No rule that
	// allows may name a list in them, nor in those of the blacknets.
	DownloadDirs []string
	// Host is called whenever those lists are read or checked for changes. If it is
	// nil they are taken as they are.
	Host func() Host

	// Funcs are rules written in Go, by name. They replace stock rules, and
	// scripts replace them.
	Funcs map[string]Func
	// ScriptTimeout limits each run of a script. Zero means 10 seconds.
	ScriptTimeout time.Duration
	// Resolver looks up the host names in rule files. Nil means the system's.
	Resolver Resolver
	// Etc is where the system's services file and pure-ftpd's settings are.
	// Empty means /etc.
	Etc string
	// Now dates .auto files. Nil means time.Now.
	Now func() time.Time
}

// A Host is what block lists must not cut off.
type Host struct {
	// NeverBlock is cut out of each .nets file.
	NeverBlock *blacknets.Set `json:"never_block,omitempty"`
	// Networks are those of the interfaces. A file that blocks a sixteenth of one draws a note.
	Networks []netip.Prefix `json:"networks,omitempty"`
}

// Settings are those of one section.
type Settings struct {
	// Rule names the rule for a list, or for rule files named after a port or
	// service. Empty means accept for incoming and whitelist, drop for
	// blacknets, and reject for outgoing and blacklist.
	Rule    string
	Counter bool
	Log     string // a prefix for the kernel's log; empty logs nothing
}

// A Resolver looks up host names. A *net.Resolver is one.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// A Dir is a configuration directory such as /etc/nftfw. It keeps nothing
// between calls, and is safe for concurrent use.
type Dir struct {
	path      string
	opts      Options
	blacklist []string // see WithBlacklist
}

// New returns the directory at path, without touching it.
func New(path string, opts Options) *Dir {
	opts.Funcs = maps.Clone(opts.Funcs)
	opts.Etc = cmp.Or(opts.Etc, "/etc")
	opts.ScriptTimeout = cmp.Or(opts.ScriptTimeout, 10*time.Second)
	if opts.Resolver == nil {
		opts.Resolver = net.DefaultResolver
	}
	if opts.Now == nil {
		opts.Now = time.Now
	}
	return &Dir{path: path, opts: opts}
}

// Paths returns the directories that hold a section's files, its main one
// first. They need not exist.
func (d *Dir) Paths(s firewall.Section) []string {
	paths := []string{d.sectionDir(s)}
	switch s {
	case firewall.Outgoing:
		return append(paths, filepath.Join(d.path, "outbound.d"))
	case firewall.Blacknets:
		return append(paths, d.opts.NetsDirs...)
	}
	return paths
}

func (d *Dir) sectionDir(s firewall.Section) string { return filepath.Join(d.path, s.String()+".d") }

// scriptDirs returns the directories of rule scripts, in order of precedence.
func (d *Dir) scriptDirs() []string {
	return []string{filepath.Join(d.path, "local.d"), filepath.Join(d.path, "rule.d")}
}

func (d *Dir) servicesFile() string { return filepath.Join(d.opts.Etc, "services") }

func (d *Dir) passivePortsFile() string {
	return filepath.Join(d.opts.Etc, "pure-ftpd", "conf", "PassivePortRange")
}

func (d *Dir) settings(s firewall.Section) Settings {
	var settings Settings
	rule := "accept"
	switch s {
	case firewall.Incoming:
		settings = d.opts.Incoming
	case firewall.Whitelist:
		settings = d.opts.Whitelist
	case firewall.Blacknets:
		settings, rule = d.opts.Blacknets, "drop"
	case firewall.Outgoing:
		settings, rule = d.opts.Outgoing, "reject"
	case firewall.Blacklist:
		settings, rule = d.opts.Blacklist, "reject"
	}
	settings.Rule = cmp.Or(settings.Rule, rule)
	return settings
}
