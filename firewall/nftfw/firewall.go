//go:build linux

package nftfw

import (
	"cmp"
	"errors"
	"log/slog"
	"net/netip"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/install"
	"github.com/nftward/nftward/firewall/nftfw/internal/banfiles"
	"github.com/nftward/nftward/firewall/nftfw/internal/evidence"
	"github.com/nftward/nftward/firewall/ruledir"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/reserved"
)

// A Problem is one thing wrong with an input: File, Line, Cause and Remedy.
type Problem = diag.Problem

// Problems lists every [Problem] found, in input order.
type Problems = diag.Problems

// Options are the optional settings of a [Firewall].
type Options struct {
	// Funcs are rules written in Go, as in [ruledir.Options].
	Funcs map[string]ruledir.Func
	// Nft and NftTimeout are Nft and Timeout of [install.Options].
	Nft        string
	NftTimeout time.Duration
	// Progress hears how many bytes of a log [Firewall.Blacklist] has read. The
	// total is 0 if it is unknown.
	Progress func(log string, done, total int64)

	Logger *slog.Logger     // nil discards
	Now    func() time.Time // nil is time.Now
	NetNS  int              // a network namespace's descriptor; 0 is the caller's own
}

// A Firewall is one nftfw installation. It is safe for concurrent use.
type Firewall struct {
	config Config
	opts   Options
	log    *slog.Logger
	now    func() time.Time

	dir     *ruledir.Dir
	in      *install.Installer
	bans    *banfiles.Dir
	exempt  *exemptions
	records evidence.Reader
	// These two are shared with the Firewalls that a service opens for new configurations.
	stats   *counters
	reserve *reserve

	waiting  chan struct{} // goroutines queue here, rather than poll the file lock
	mu       sync.Mutex    // held with the file lock, and guards evidence
	evidence *evidence.Store
}

// Open checks the configuration. It touches neither the directories nor the
// kernel yet, so it needs no rights.
func Open(config Config, opts Options) (*Firewall, error) {
	return open(config, opts, new(counters), new(reserve))
}

func open(config Config, opts Options, stats *counters, reserve *reserve) (*Firewall, error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	// Paths are part of what is recorded, and must not depend on where a command starts.
	for _, path := range []*string{&config.Dir, &config.StateDir, &config.Conf, &config.Template} {
		if abs, err := filepath.Abs(*path); err != nil {
			return nil, err
		} else if *path != "" {
			*path = abs
		}
	}
	f := &Firewall{
		config: config, opts: opts, log: cmp.Or(opts.Logger, slog.New(slog.DiscardHandler)), now: opts.Now,
		records: evidence.Reader(config.StateDir), stats: stats, reserve: reserve, waiting: make(chan struct{}, 1),
	}
	if f.now == nil {
		f.now = time.Now
	}
	f.dir = f.ruleDir(nil, nil)
	f.bans = &banfiles.Dir{Rules: f.dir, ExpireAfter: config.ExpireAfter, Counts: &stats.files, Index: &stats.index, Logger: f.log, Now: f.now}
	f.exempt = newExemptions(&config, f.dir, opts.NetNS)
	f.evidence = evidence.New(evidence.Options{Dir: config.StateDir, Terms: config.terms(), BlockAllAfter: config.BlockAllAfter, Logger: f.log, Now: f.now})
	var err error
	f.in, err = install.Open(config.StateDir, install.Options{
		Conf: config.Conf, Nft: opts.Nft, Timeout: opts.NftTimeout, Logger: f.log, Now: f.now, NetNS: opts.NetNS,
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Close releases the databases and the connections to the kernel. The firewall stays.
func (f *Firewall) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return errors.Join(f.evidence.Close(), f.in.Close())
}

func (f *Firewall) ruleDir(installed *firewall.Template, reserve []firewall.Ports) *ruledir.Dir {
	c := &f.config
	return ruledir.New(c.Dir, ruledir.Options{
		Incoming: c.Incoming, Outgoing: c.Outgoing, Whitelist: c.Whitelist, Blacknets: c.Blacknets, Blacklist: c.Blacklist,
		Template: c.Template, Installed: installed, Reserve: reserve,
		NetsDirs: []string{f.state(feedListsDir)}, DownloadDirs: []string{f.state(feedCopiesDir)},
		Host:  func() ruledir.Host { return f.exempt.host() },
		Funcs: f.opts.Funcs, Now: f.now,
	})
}

// state returns the path of an entry of the state directory.
func (f *Firewall) state(name string) string { return filepath.Join(f.config.StateDir, name) }

// sectionDir returns the path of a section's main directory.
func (f *Firewall) sectionDir(s firewall.Section) string { return f.dir.Paths(s)[0] }

// mask returns the prefix by which an address is counted and listed.
func (f *Firewall) mask(addr netip.Addr) netip.Prefix {
	return reserved.Mask(addr, 32, f.config.IPv6Mask)
}

// A Report is what a call has to say besides its error.
type Report struct {
	// Queued means that another process held the lock for a second, and will do
	// the work when it has done its own. Nothing else is then set.
	Queued bool `json:"queued,omitempty"`
	// Problems are mistakes that did not stop the call, such as a bad line in a
	// block list.
	Problems Problems `json:"problems,omitempty"`
	// Notes are warnings, such as files that were ignored.
	Notes Problems `json:"notes,omitempty"`
}

// problem records err, if it is not nil.
func (r *Report) problem(err error) { r.add(Report{Problems: problemsOf(err)}) }

func (r *Report) add(other Report) {
	r.Problems, r.Notes = appendNew(r.Problems, other.Problems...), appendNew(r.Notes, other.Notes...)
}

// problemsOf lists the causes of an error, each with its file if it has one.
func problemsOf(err error) (problems Problems) {
	switch e := err.(type) { //nolint:errorlint // what wraps a Problem has more to say, and stays whole
	case nil:
	case Problem:
		return Problems{e}
	case Problems:
		return e
	case interface{ Unwrap() []error }:
		if joined := errors.Join(e.Unwrap()...); joined == nil || joined.Error() != err.Error() {
			return Problems{{Cause: err.Error()}}
		}
		for _, cause := range e.Unwrap() {
			problems = append(problems, problemsOf(cause)...)
		}
	default:
		return Problems{{Cause: err.Error()}}
	}
	return problems
}

// partial separates the Problems that come with a usable result from other errors.
func partial(err error) (Problems, error) {
	if problems, ok := errors.AsType[Problems](err); ok {
		return problems, nil
	}
	return nil, err
}

// appendNew appends those of more that list lacks.
func appendNew[S ~[]E, E comparable](list S, more ...E) S {
	for _, e := range more {
		if !slices.Contains(list, e) {
			list = append(list, e)
		}
	}
	return list
}
