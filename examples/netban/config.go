package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/blacknets/asn"
	"github.com/nftward/nftward/examples/internal/ini"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/firewall/nftset"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/ipdb/netban/elastic"
)

// A config is a checked configuration file.
type config struct {
	path string

	debug      bool
	fleet      string
	notify     string
	metrics    string
	stateDir   string
	banPrivate bool
	forward    bool

	local *localConfig // nil without the section
	net   *netConfig   // likewise
}

// A place is where a module's bans go: the user's sets, or else a table of its own.
type place struct {
	ipv4, ipv6 nftset.Set
	table      string
}

func (s place) named() bool    { return s.ipv4 != nftset.Set{} }
func (s place) ipv4Only() bool { return s.named() && s.ipv6 == nftset.Set{} }

func (s *place) defaultTo(table string) {
	if !s.named() {
		s.table = cmp.Or(s.table, table)
	}
}

type localConfig struct {
	place    place
	files    []string
	patterns []string
	redisDB  int // -1 for none
	timeout  time.Duration
	limit    int
}

type netConfig struct {
	place            place
	distance         time.Duration
	limit, buckets   int
	interval, retry  time.Duration
	neverBan         []asn.Number
	capIPv4, capIPv6 int

	databases   []string
	prefixes    prefixSource
	ripestatURL string

	host, index, shipIndex string
	fields                 elastic.Fields
	access                 elastic.Options
	caFile                 string
}

type prefixSource string

const (
	fromDatabase prefixSource = "database"
	fromRIPEstat prefixSource = "ripestat"
)

func loadConfig(path string) (*config, error) {
	f, err := regular.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	defer f.Close()
	return readConfig(path, f)
}

// readConfig refuses a file with any problem: a misspelt never-ban must not pass.
func readConfig(path string, r io.Reader) (*config, error) {
	file, err := ini.Read(path, r)
	problems, partly := errors.AsType[diag.Problems](err)
	if err != nil && !partly {
		return nil, err
	}
	c := &config{
		path:     path,
		stateDir: service.StateDir("/var/lib/netban"),
		local:    &localConfig{redisDB: -1, timeout: 90909 * time.Second, limit: 5},
		net: &netConfig{
			distance: 7 * day, limit: 10, buckets: 10, interval: time.Hour, retry: 10 * time.Minute, capIPv4: 8, capIPv6: 20,
		},
	}
	sections := map[string]settings{"general": c.settings(), "local": c.local.settings(), "net": c.net.settings()}
	problems = append(problems, unknownNames(file, sections)...)
	for name, keys := range sections {
		if name == "general" || hasSection(file, name) {
			problems = append(problems, keys.apply(file, name)...)
		}
	}
	if !hasSection(file, "local") {
		c.local = nil
	}
	if !hasSection(file, "net") {
		c.net = nil
	}
	if len(problems) == 0 {
		c.derive()
		problems = c.conflicts(file)
	}
	if len(problems) > 0 {
		slices.SortStableFunc(problems, func(a, b diag.Problem) int { return cmp.Compare(a.Line, b.Line) })
		return nil, problems[:min(len(problems), diag.MaxPerFile)]
	}
	return c, nil
}

func hasSection(file *ini.File, name string) bool {
	return slices.ContainsFunc(file.Sections, func(e ini.Entry) bool { return strings.EqualFold(e.Section, name) })
}

func unknownNames(file *ini.File, sections map[string]settings) (problems diag.Problems) {
	known := map[string][]string{}
	defaults := strings.ToLower(ini.Default)
	for name, keys := range sections {
		known[name] = slices.Sorted(maps.Keys(keys))
		known[defaults] = append(known[defaults], known[name]...)
	}
	for _, e := range file.Sections {
		if known[strings.ToLower(e.Section)] == nil {
			problems = append(problems, e.Problem("unknown section "+diag.Quote(e.Section), "the sections are [general], [local] and [net]"))
		}
	}
	for _, e := range file.Entries {
		keys, key := known[strings.ToLower(e.Section)], strings.ToLower(e.Key)
		if keys == nil || slices.Contains(keys, key) {
			continue
		}
		problem := e.Unknown(keys)
		for _, name := range []string{"general", "local", "net"} {
			if slices.Contains(known[name], key) {
				problem.Remedy = "move it to [" + name + "]"
			}
		}
		problems = append(problems, problem)
	}
	return problems
}

// derive fills in the defaults that depend on other keys.
func (c *config) derive() {
	if c.local != nil && c.local.redisDB >= 0 {
		c.fleet = cmp.Or(c.fleet, fmt.Sprintf("redis://localhost:6379/%d", c.local.redisDB))
	}
	if c.local != nil {
		c.local.place.defaultTo(localTable)
	}
	n := c.net
	if n == nil {
		return
	}
	n.place.defaultTo(netTable)
	if n.shipIndex != "" {
		n.index = cmp.Or(n.index, n.shipIndex+"-*")
	}
	if len(n.databases) > 0 {
		n.prefixes = cmp.Or(n.prefixes, fromDatabase)
	}
	n.index, n.prefixes = cmp.Or(n.index, "syslog-*"), cmp.Or(n.prefixes, fromRIPEstat)
}

// conflicts finds the settings that cannot work together.
func (c *config) conflicts(file *ini.File) (problems diag.Problems) {
	refuse := func(wrong bool, section, key, cause, remedy string) {
		if wrong {
			e, _ := file.Lookup(section, key)
			problems = append(problems, diag.Problem{File: c.path, Line: e.Line, Cause: cause, Remedy: remedy})
		}
	}
	refuse(c.local == nil && c.net == nil, "", "", "there is neither a [local] nor a [net] section", "add one; a line with [local] is enough")
	taken := map[nftset.Set]bool{}
	checkSets := func(section string, s place) {
		refuse(!s.named() && s.ipv6 != nftset.Set{}, section, "set-name6", "set-name6 is there without set-name", "name a set for IPv4 too, or neither")
		refuse(s.named() && s.table != "", section, "table", "there is both a table and a set-name", "keep one")
		for i, set := range []nftset.Set{s.ipv4, s.ipv6} {
			refuse(taken[set], section, []string{"set-name", "set-name6"}[i], fmt.Sprintf("set %v is named twice", set), "declare one for each use")
			taken[set] = set != nftset.Set{}
		}
	}
	if c.local != nil {
		checkSets("local", c.local.place)
	}
	if n := c.net; n != nil {
		checkSets("net", n.place)
		refuse(c.local != nil && n.place.table != "" && n.place.table == c.local.place.table, "net", "table", "[local] has the same table", "name one for each section")
		located, searching, shipping := len(n.databases) > 0, n.host != "", n.shipIndex != ""
		refuse(!searching && !located, "", "", "[net] has nothing to rank networks by", "set asn-database, or elastic-host")
		refuse(!searching && located && c.local == nil && c.fleet == "", "net", "asn-database",
			"[net] has no offences to rank", "add a [local] section, a fleet or elastic-host")
		refuse(searching && !located && n.prefixes == fromDatabase, "net", "prefixes", "there is no database", "set asn-database")
		refuse(shipping && (!searching || !located || c.local == nil), "net", "ship-index",
			"ship-index needs elastic-host, asn-database and a [local] section", "add what is missing")
		refuse(n.access.APIKey != "" && n.access.User != "", "net", "elastic-api-key", "there is both an API key and a user", "keep one")
		refuse(n.access.Password != "" && n.access.User == "", "net", "elastic-password", "there is a password but no user", "set elastic-user")
	}
	return problems
}

func (c *config) problem(cause, remedy string) error {
	return diag.Problem{File: c.path, Cause: cause, Remedy: remedy}
}

// ranksFromStore reports whether the net module's evidence is in our own database.
func (c *config) ranksFromStore() bool { return c.net != nil && c.net.host == "" }

func (c *config) state(name string) string { return filepath.Join(c.stateDir, name) }
