// Package jailconf makes jails from fail2ban's configuration. Use it to run a directory
// such as /etc/fail2ban with package jail.
//
// [Load] reads the jails, filters and actions. A stock firewall action becomes the jail's
// Block, and any other becomes an Action that runs its commands. Nothing of fail2ban needs
// to be installed: a filter without a file is the pattern of that name from package stock.
//
// [Config.ImportBans] and [Copy] take over from an installed fail2ban.
package jailconf

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"path/filepath"
	"slices"
	"sync"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/f2bconf"
	"github.com/nftward/nftward/internal/services"
	"github.com/nftward/nftward/ipdb/jail"
	"github.com/nftward/nftward/patterns/logtail"
)

// A Problem is one thing wrong with an input. Its fields are File, Line, Cause and Remedy.
type Problem = diag.Problem

// Problems is an error that lists each [Problem].
type Problems = diag.Problems

// Options configure [Load].
type Options struct {
	// These hold the files for which fail2ban.conf names no place. The defaults are
	// /var/lib/nftjail, /run/nftjail and /var/log/nftjail.
	StateDir, RuntimeDir, LogsDir string
	// Resolver looks up the tags <ip-host> and <fq-hostname>. Nil is the default one.
	Resolver *net.Resolver
}

// A Config is a directory of configuration. It is not changed once it is made.
type Config struct {
	Dir string
	Settings
	// Jails are the enabled ones, in the order of the files. Some may have problems.
	Jails []*Jail
	// Problems are those that belong to none of the Jails.
	Problems Problems

	opts     Options
	files    *f2bconf.Config
	shared   *shared
	services func() (*services.Table, error)
}

// shared is what one configuration hands on to the next.
type shared struct {
	commands chan struct{} // holds a token while one runs, since they may not be written to run together
	journal  logtail.SharedJournal
	resolver *net.Resolver
	hostname func() string
}

// Load reads a directory. It fails only for what spoils every jail, such as a bad line in
// [DEFAULT]; the error then holds a [Problem]. See [Config.Err] for the rest.
func Load(dir string, opts Options) (*Config, error) {
	s := &shared{commands: make(chan struct{}, 1), resolver: cmp.Or(opts.Resolver, net.DefaultResolver)}
	s.hostname = sync.OnceValue(s.fullHostname)
	return load(dir, opts, s)
}

func load(dir string, opts Options, s *shared) (_ *Config, err error) {
	c := &Config{opts: opts, shared: s}
	c.services = sync.OnceValues(func() (*services.Table, error) { return services.Load("") })
	if c.Dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	if c.Settings, err = LoadSettings(c.Dir, opts); err != nil {
		return nil, err
	}
	if c.files, err = f2bconf.Read(filepath.Join(c.Dir, "jail")); err != nil {
		return nil, err
	}
	if len(c.files.Files) == 0 {
		return nil, Problem{File: c.Dir, Cause: "there is no jail.conf, jail.local or jail.d", Remedy: "write a jail.local, or name another directory"}
	}
	c.files.AddDefaults(jailDefaults)
	c.files.AddDefaults(map[string]string{"fail2ban_confpath": escapePercent(c.Dir)})
	for _, heading := range c.files.Sections() {
		r := c.newReader(heading, nil)
		if r.enabled() {
			c.Jails = append(c.Jails, r.read())
		} else {
			c.Problems = slices.Compact(append(c.Problems, r.jail.Problems...)) // those of [DEFAULT] come with each
		}
	}
	if len(c.Jails) == 0 {
		c.Problems = append(c.Problems, Problem{File: c.Dir, Cause: "no jail is enabled", Remedy: "set enabled = true in one"})
	}
	return c, nil
}

// Err returns the problems of the configuration and of all its jails, or nil.
func (c *Config) Err() error {
	all := slices.Clone(c.Problems)
	for _, j := range c.Jails {
		for _, p := range j.Problems {
			p.Cause = fmt.Sprintf("jail %s: %s", j.Name, p.Cause)
			all = append(all, p)
		}
	}
	return all.Err()
}

// Runnable returns the jails for [jail.Open]. A broken one is among them, so that its bans stay.
func (c *Config) Runnable() (jails []jail.Jail) {
	for _, j := range c.Jails {
		if !j.Broken || j.Check() == nil {
			jails = append(jails, j.Jail)
		}
	}
	return jails
}

// Jail returns the jail of that name, or nil.
func (c *Config) Jail(name string) *Jail {
	if i := slices.IndexFunc(c.Jails, func(j *Jail) bool { return j.Name == name }); i >= 0 {
		return c.Jails[i]
	}
	return nil
}

// Reload reads the directory again. A jail that has become broken stays as it was, with the new problems.
func (c *Config) Reload() (*Config, error) {
	next, err := load(c.Dir, c.opts, c.shared)
	if err != nil {
		return nil, err
	}
	for i, j := range next.Jails {
		next.Jails[i] = successor(c.Jail(j.Name), j)
	}
	return next, nil
}

// successor returns a jail that was read again, unless that has broken it. Old may be nil.
func successor(old, j *Jail) *Jail {
	if !j.Broken || old == nil || old.Broken {
		return j
	}
	kept := *old
	kept.Problems = slices.Concat(j.Problems, Problems{j.heading.Problem("it runs as it did before that", "")})
	kept.awaited, kept.lists = nil, j.lists
	return &kept
}

// With returns the configuration with a key of one jail set, until the next [Config.Reload].
// The value is plain text, without references.
func (c *Config) With(name, key, value string) (*Config, error) {
	old := c.Jail(name)
	if old == nil {
		return nil, fmt.Errorf("%s: %w", diag.Quote(name), jail.ErrNoJail)
	}
	set := map[string]f2bconf.Value{}
	maps.Copy(set, old.set)
	set[key] = f2bconf.Value{Key: key, Text: value}
	j := c.newReader(old.heading, set).read()
	if j.Broken {
		return nil, j.Problems
	}
	return c.replace(j), nil
}

// Refresh returns the configuration with the changes to the files of ignoreip, and with the
// logs that have appeared for jails that had none. It returns c if there is nothing new.
func (c *Config) Refresh() *Config {
	next := c
	for _, old := range c.Jails {
		changed := anyLogExists(old.awaited)
		for path, was := range old.lists {
			changed = changed || stamp(path) != was
		}
		if changed {
			next = next.replace(successor(old, c.newReader(old.heading, old.set).read()))
		}
	}
	return next
}

func (c *Config) replace(j *Jail) *Config {
	next := *c
	next.Jails = slices.Clone(c.Jails)
	next.Jails[slices.Index(c.Jails, c.Jail(j.Name))] = j
	return &next
}
