package fail2ban

import (
	"errors"
	"time"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/f2bconf"
)

// A Problem is one thing wrong with an input. Its fields are File, Line, Cause and Remedy.
type Problem = diag.Problem

// An Expr is an expression or a date pattern, with fail2ban's tags and codes in it.
type Expr struct {
	Text string
	// File and Line, if set, say in a [Problem] where it was written.
	File string
	Line int
}

func (e Expr) problem(cause, remedy string) Problem {
	return Problem{File: e.File, Line: e.Line, Cause: cause + ", in " + diag.Quote(e.Text), Remedy: remedy}
}

// A Filter says which lines are failures, and whose. Only Fail is required.
type Filter struct {
	Prefix   Expr   // prefregex
	Fail     []Expr // failregex
	Ignore   []Expr // ignoreregex
	Dates    []Expr // datepattern; none means the built-in formats
	MaxLines int    // maxlines: how many lines an expression sees at once; at most 1,000

	// JournalMatches is journalmatch, as journalctl's arguments. A [Detector] does not use it.
	JournalMatches []string

	// Hosts and Zone are a jail's usedns and logtimezone, so [Load] does not set them.
	Hosts Hosts
	Zone  *time.Location // of dates that name none; nil is the local one
}

// Hosts says what the tag <HOST> takes.
type Hosts uint8

// The values of usedns.
const (
	HostsNamed     Hosts = iota // an address, or a name to be looked up
	HostsAddresses              // only an address
	HostsRaw                    // an address, or a name that is itself the offender
)

// Load reads a filter from a directory such as /etc/fail2ban. The name is as a jail
// gives it, such as "sshd[mode=aggressive]", and may be an absolute path. The error
// holds a [Problem], and wraps [io/fs.ErrNotExist] if the filter has no file.
//
// Expressions are checked by [NewDetector].
func Load(dir, name string) (*Filter, error) {
	calls, err := f2bconf.Calls(f2bconf.Value{Key: "filter", Text: name})
	if err != nil {
		return nil, err
	}
	if len(calls) != 1 {
		return nil, Problem{Cause: diag.Quote(name) + " is not one filter", Remedy: "write NAME or NAME[key=value]"}
	}
	scope, err := calls[0].OpenFilter(dir)
	if err != nil {
		return nil, err
	}
	var errs []error
	get := func(key string) f2bconf.Value {
		v, _, err := scope.Get(key)
		errs = append(errs, err)
		return v
	}
	prefix := get("prefregex")
	f := &Filter{
		Prefix: Expr{prefix.Text, prefix.File, prefix.Line},
		Fail:   exprs(get("failregex")), Ignore: exprs(get("ignoreregex")), Dates: exprs(get("datepattern")),
		MaxLines: 1,
	}
	if v := get("maxlines"); v.Text != "" {
		f.MaxLines, err = v.Int(1)
		errs = append(errs, err)
	}
	f.JournalMatches, err = f2bconf.JournalMatches(get("journalmatch"))
	if err := errors.Join(append(errs, err)...); err != nil {
		return nil, err
	}
	return f, nil
}

func exprs(v f2bconf.Value) (all []Expr) {
	for _, line := range v.Lines() {
		all = append(all, Expr{line.Text, line.File, line.Line})
	}
	return all
}
