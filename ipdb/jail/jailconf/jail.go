package jailconf

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/f2bconf"
	"github.com/nftward/nftward/ipdb/jail"
)

// A Jail is a section of the configuration, and what comes of it.
type Jail struct {
	jail.Jail
	// Problems say what does not work as it is written.
	Problems Problems
	// Broken means that the jail reads no log, for one of its Problems.
	Broken bool
	// Differences say what it does otherwise than fail2ban, beyond what holds for every jail.
	Differences []string
	// ActionNames has all its actions: those in Actions, and those that became Block.
	ActionNames []string
	// ReadsOwnLog means that it counts the Ban lines in [Settings.LogFile].
	ReadsOwnLog bool

	heading f2bconf.Value
	scope   f2bconf.Scope
	set     map[string]f2bconf.Value // by Config.With
	actions map[string]f2bconf.Scope
	awaited []string          // log files that would be read if they were there
	lists   map[string]string // the stamp of each file of ignoreip
}

// Setting returns the value of one of the jail's keys, with its references replaced.
func (j *Jail) Setting(key string) (string, bool) {
	v, ok, err := j.scope.Get(strings.ToLower(key))
	return v.Text, ok && err == nil
}

// ActionSetting is Setting for a key of one of the jail's actions, such as "actionban".
func (j *Jail) ActionSetting(action, key string) (string, bool) {
	scope, known := j.actions[action]
	if !known {
		return "", false
	}
	v, ok, err := scope.Get(strings.ToLower(key))
	return v.Text, ok && err == nil
}

// A reader makes one Jail. It goes on after a problem, so as to find them all.
type reader struct {
	config *Config
	jail   *Jail
}

func (c *Config) newReader(heading f2bconf.Value, set map[string]f2bconf.Value) *reader {
	j := &Jail{heading: heading, set: set, actions: map[string]f2bconf.Scope{}, lists: map[string]string{}}
	j.Name = heading.Text
	j.scope = f2bconf.Scope{Config: c.files, Args: maps.Clone(set), Sections: []string{j.Name}, Missing: missingDefault}
	return &reader{config: c, jail: j}
}

// report adds the problems in err, and says whether there are any.
func (r *reader) report(err error) bool {
	if joined, ok := err.(interface{ Unwrap() []error }); ok && !errors.Is(err, errNoFile) {
		for _, err := range joined.Unwrap() {
			r.report(err)
		}
		return true
	}
	if err == nil {
		return false
	}
	p, ok := errors.AsType[Problem](err)
	if !ok {
		p.Cause = err.Error()
	}
	if p.File == "" {
		p.File, p.Line = r.jail.heading.File, r.jail.heading.Line
	}
	if !slices.Contains(r.jail.Problems, p) {
		r.jail.Problems = append(r.jail.Problems, p)
	}
	return true
}

// breaks is report for what keeps the jail from reading, lest it ban whom it should not.
func (r *reader) breaks(err error) bool {
	failed := r.report(err)
	r.jail.Broken = r.jail.Broken || failed
	return failed
}

func (r *reader) differs(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(r.jail.Differences, text) {
		r.jail.Differences = append(r.jail.Differences, text)
	}
}

func (r *reader) get(key string) f2bconf.Value {
	v, _, err := r.jail.scope.Get(key)
	r.breaks(err)
	return v
}

func (r *reader) flag(key string, fallback bool) bool {
	v := r.get(key)
	on, err := v.Bool()
	r.report(err)
	return on || v.Text == "" && fallback
}

func (r *reader) duration(key string) time.Duration {
	v := r.get(key)
	if v.Text == "" {
		return 0
	}
	d, err := v.Duration()
	r.breaks(err)
	return d
}

func (r *reader) number(key string, least int) int {
	v := r.get(key)
	if v.Text == "" {
		return 0
	}
	n, err := v.Int(least)
	r.breaks(err)
	return n
}

// enabled also reports what may have kept a jail from being enabled.
func (r *reader) enabled() bool {
	r.breaks(r.config.files.Problems(r.jail.Name).Err())
	enabled := r.flag("enabled", false)
	if own := r.config.files.Values(r.jail.Name); !enabled && len(own["enabled"]) == 0 {
		r.checkSpelling([]string{"enabled"})
	}
	return enabled
}

func (r *reader) read() *Jail {
	j := r.jail
	r.breaks(r.config.files.Problems(j.Name).Err())
	j.Limit = max(r.number("maxretry", 0), 1)
	j.Window, j.Ban = max(r.duration("findtime"), time.Microsecond), max(r.duration("bantime"), time.Microsecond)
	j.Recall, j.IPv6Bits = r.config.PurgeAge, 128
	j.KeepLines = r.number("maxmatches", 0)
	r.readGrowth()
	r.readIgnoring()
	r.readDetector()
	r.readActions()
	r.checkSpelling(jailKeys)
	if !j.Broken {
		r.breaks(j.Check())
	}
	if j.Broken {
		j.Source, j.Patterns, j.Filter, j.awaited = nil, nil, nil, nil
		if j.Ban == time.Microsecond { // for bans by hand
			j.Ban = 10 * time.Minute
		}
	}
	return j
}

// checkSpelling reports the keys that nothing uses, and that are nearly one of those given.
// A jail may have keys of its own, for others to refer to.
func (r *reader) checkSpelling(known []string) {
	files := r.config.files
	for _, section := range []string{f2bconf.Default, r.jail.Name} {
		values := files.Values(section)
		for _, key := range slices.Sorted(maps.Keys(values)) {
			v := values[key][len(values[key])-1]
			if slices.Contains(jailKeys, key) || v.File == "" || strings.HasPrefix(key, "action_") || files.RefersTo(key) {
				continue
			}
			if meant := diag.Closest(key, known); meant != "" && len(key) > 4 {
				r.report(v.Problem("the key "+diag.Quote(key)+" has no effect", "write "+meant+", or remove it"))
			}
		}
	}
}
