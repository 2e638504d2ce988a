//go:build linux

package nftfw

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/install"
	"github.com/nftward/nftward/firewall/ruledir"
)

// LoadOptions are the optional settings of [Firewall.Load].
type LoadOptions struct {
	// Full replaces everything, even if nothing changed or it was rolled back before.
	Full bool
	// DryRun checks the rules and says what would change. It needs no root where
	// user namespaces are allowed.
	DryRun bool
	// Trial, if positive, is how long the load has for [Firewall.Confirm].
	Trial time.Duration
	// Watchdog is a program that calls [Firewall.WatchTrial]. A trial load starts
	// it in a session of its own before the kernel changes, so that the rollback
	// outlives the caller and its terminal.
	Watchdog *exec.Cmd
	// From is the connection that the caller depends on: see [SSHConnection]. If
	// the load would refuse its like, a warning is logged before anything changes.
	From firewall.Connection
}

// A LoadResult says what a load did, or would do. The fields that
// [install.Result] has too are explained there.
type LoadResult struct {
	Report
	Scope      install.Scope    `json:"scope"`
	Changes    []install.Change `json:"changes,omitempty"`
	Drift      string           `json:"drift,omitempty"`
	Held       []string         `json:"held,omitempty"`
	TrialUntil time.Time        `json:"trial_until,omitzero"`
	// ShutOut is what refuses [LoadOptions.From], if anything does.
	ShutOut *firewall.Decision `json:"shut_out,omitempty"`
}

// Load makes the kernel hold what the directories say, by the smallest change
// that does, and fetches the feeds that are due. After an error the running
// firewall is as it was.
func (f *Firewall) Load(ctx context.Context, opts LoadOptions) (result LoadResult, err error) {
	load := func(ctx context.Context) (err error) {
		result, err = f.loadAsked(ctx, opts)
		return err
	}
	if opts.DryRun {
		err = f.dryRun(ctx, load)
		f.noteUnfetchedFeeds(&result.Report)
		f.reportCopies(&result.Report)
		return result, err
	}
	var feeds Report
	if opts.Trial > 0 {
		f.fetchFeeds(ctx, &feeds) // what they block is on trial too
	}
	mayQueue := !opts.Full && opts.Trial <= 0 && !opts.From.From.IsValid() // the holder could not warn of a lock-out
	queued, err := f.submit(ctx, actionLoad, mayQueue, load)
	result.Queued = queued
	// Only now, since at boot the firewall must not wait for the network.
	if err == nil && !queued && opts.Trial <= 0 && f.fetchFeeds(ctx, &feeds) {
		feeds.problem(f.locked(ctx, func(ctx context.Context) error { return f.loadFetched(ctx, opts.From, &result) }))
	}
	if result.add(feeds); !queued {
		f.reportCopies(&result.Report)
	}
	return result, err
}

// loadFetched adds the feeds' new lists to a load that a person asked for.
func (f *Firewall) loadFetched(ctx context.Context, from firewall.Connection, result *LoadResult) error {
	l := listLoad(firewall.Blacknets)
	if err := f.read(ctx, l); err != nil {
		return f.loadFailed(ctx, err)
	}
	if result.ShutOut == nil {
		result.ShutOut = f.warnOfShutOut(ctx, from)
	}
	if err := f.install(ctx, l); err != nil {
		return err
	}
	result.add(l.report)
	result.Scope, result.Changes = max(result.Scope, l.Scope), append(result.Changes, l.Changes...)
	return nil
}

// dryRun takes the lock if it may. A user who may not, cannot disturb anything either.
func (f *Firewall) dryRun(ctx context.Context, do work) error {
	started := false
	err := f.locked(ctx, func(ctx context.Context) error {
		started = true
		return do(ctx)
	})
	if !started && errors.Is(err, fs.ErrPermission) {
		return do(ctx)
	}
	return err
}

// loadAsked is a load that a person asked for.
func (f *Firewall) loadAsked(ctx context.Context, opts LoadOptions) (result LoadResult, err error) {
	l := &load{LoadOptions: install.LoadOptions{Full: opts.Full, Trial: opts.Trial}, dryRun: opts.DryRun}
	if err := f.read(ctx, l); err != nil {
		return result, f.loadFailed(ctx, err)
	}
	// The question costs more than a load that changes nothing, so that one asks
	// only if it finds out that it did change something.
	early := len(l.files.Sections) > 0 || opts.DryRun || f.rulesPending(l)
	var shutOut *firewall.Decision
	if early {
		shutOut = f.warnOfShutOut(ctx, opts.From)
	}
	if opts.Trial > 0 && !opts.DryRun {
		if err := startWatchdog(opts.Watchdog); err != nil {
			return result, err
		}
	}
	if err := f.install(ctx, l); err != nil {
		return result, err
	}
	if !early && l.Scope != install.Nothing {
		shutOut = f.warnOfShutOut(ctx, opts.From)
	}
	return LoadResult{l.report, l.Scope, l.Changes, l.Drift, l.Held, l.TrialUntil, shutOut}, nil
}

func (f *Firewall) rulesPending(l *load) bool {
	pending, _ := f.in.Pending(l.rendered) // the load itself reports any error
	return len(pending) > 0
}

// A load is one way from the directories to the kernel.
type load struct {
	install.LoadOptions
	dryRun   bool
	sections []firewall.Section // nil means all
	reread   firewall.Section   // is read even if it has not changed

	files    *ruledir.Result
	rendered *firewall.Rendered
	report   Report
	install.Result
}

// listLoad returns the load of one list, beside the installed rules.
func listLoad(s firewall.Section) *load {
	return &load{LoadOptions: install.LoadOptions{ListsOnly: true, Automatic: true}, sections: []firewall.Section{s}}
}

func lists() []firewall.Section {
	return []firewall.Section{firewall.Whitelist, firewall.Blacknets, firewall.Blacklist}
}

// loadLists loads each list by itself, beside the installed rules.
func (f *Firewall) loadLists(ctx context.Context, report *Report) {
	for _, s := range lists() {
		l := listLoad(s)
		report.problem(f.load(ctx, l))
		report.add(l.report)
	}
}

func (f *Firewall) load(ctx context.Context, l *load) error {
	if err := f.read(ctx, l); err != nil {
		return f.loadFailed(ctx, err)
	}
	return f.install(ctx, l)
}

// read renders the sections that differ from the installed ones.
func (f *Firewall) read(ctx context.Context, l *load) error {
	var installed *firewall.Template
	if l.ListsOnly {
		template, err := f.in.Template()
		if err != nil {
			return err
		}
		installed = &template
	} else if err := f.checkConfigured(); err != nil {
		return err
	}
	if l.sections == nil {
		f.exempt.report(&l.report)
	}
	if !l.dryRun && (l.sections == nil || slices.Contains(l.sections, firewall.Blacknets)) {
		l.report.problem(f.writeFeedLists())
	}
	dir := f.ruleDir(installed, f.reservedPorts())
	stamps, err := f.stamps(l)
	if err != nil {
		return err
	}
	var problems Problems
	for again := true; again; {
		l.files, err = dir.ReadChanged(ctx, stamps, l.sections...)
		if l.files == nil {
			return err
		}
		problems, again = problemsOf(err), false
		if len(stamps) == 0 {
			break
		}
		stale, err := f.in.Stale(l.files.Ruleset.Template, l.files.Stamps)
		if err != nil {
			return err
		}
		for _, s := range stale {
			// Its files are as they were, but what is installed is not.
			if l.files.Stamps[s] != "" && stamps[s] != "" && !slices.Contains(l.files.Sections, s) {
				delete(stamps, s)
				again = true
			}
		}
	}
	l.report.add(Report{Problems: problems, Notes: slices.Concat(l.files.Notes, f.routingNotes(l.files))})
	l.rendered, err = l.files.Render()
	return err
}

// routingNotes says which of the port forwards that were read cannot work.
func (f *Firewall) routingNotes(files *ruledir.Result) Problems {
	notes, err := f.in.RoutingNotes(&files.Ruleset)
	return append(notes, problemsOf(err)...)
}

// checkConfigured refuses a directory that was never set up, which would read as "let nobody in".
func (f *Firewall) checkConfigured() error {
	for _, path := range []string{f.sectionDir(firewall.Incoming), cmp.Or(f.config.Template, filepath.Join(f.config.Dir, "nftfw_init.nft"))} {
		if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
			return nil
		}
	}
	return Problem{File: f.config.Dir, Cause: "there is neither a template nor an incoming.d", Remedy: "check the path, or run nftfw init"}
}

// stamps returns those of the installed sections that the load may skip.
func (f *Firewall) stamps(l *load) (map[firewall.Section]string, error) {
	status, err := f.in.Status()
	if l.Full || l.dryRun && errors.Is(err, fs.ErrPermission) {
		return nil, nil
	}
	stamps := map[firewall.Section]string{}
	for s, section := range status.Sections {
		if s != l.reread {
			stamps[s] = section.Fingerprint
		}
	}
	return stamps, err
}

func (f *Firewall) install(ctx context.Context, l *load) (err error) {
	l.Sources = map[firewall.Section]install.Source{}
	for _, s := range l.files.Sections {
		l.Sources[s] = install.Source{Fingerprint: l.files.Stamps[s]}
	}
	if l.dryRun {
		l.Result, err = f.in.DryRun(ctx, l.rendered, l.LoadOptions)
		l.report.add(Report{Notes: l.Notes}) // hidden rules; on each load, they would have cron send mail
		return err
	}
	if l.Result, err = f.in.Load(ctx, l.rendered, l.LoadOptions); err != nil {
		return f.loadFailed(ctx, err)
	}
	for _, item := range l.Held {
		if l.Automatic { // the others return it
			l.report.Notes = append(l.report.Notes, Problem{Cause: "a change to " + item + " was rolled back, and stays out", Remedy: "load it on trial again, or in full"})
		}
	}
	if l.Scope != install.Nothing {
		f.stats.loads.Add(1)
		f.log.DebugContext(ctx, "loaded", "scope", l.Scope.String())
	}
	if len(l.Held) > 0 {
		if kept, err := f.in.Template(); err == nil && kept.Table() != l.rendered.Template.Table() {
			f.loadLists(ctx, &l.report) // they were rendered for a table that stays out
		}
	}
	return nil
}

// loadAfterChange brings a list that a command has changed into the kernel.
// Like the original's scanners it loads everything else too, unless a service
// runs, for which rules wait. A mistake elsewhere does not keep the list out.
func (f *Firewall) loadAfterChange(ctx context.Context, s firewall.Section, report *Report) error {
	if !f.serviceRuns() {
		whole := &load{LoadOptions: install.LoadOptions{Automatic: true}}
		err := f.load(ctx, whole)
		if _, noRules := f.in.Template(); err == nil || noRules != nil {
			report.add(whole.report)
			return err
		}
		report.problem(err)
	}
	l := listLoad(s)
	err := f.load(ctx, l)
	report.add(l.report)
	return err
}

// loadUnlessPaused is loadAfterChange for work that no person waits for.
func (f *Firewall) loadUnlessPaused(ctx context.Context, s firewall.Section, report *Report) error {
	if _, paused := f.paused(); paused {
		report.Notes = appendNew(report.Notes, Problem{Cause: "the firewall is paused, so nothing was loaded", Remedy: "resume it"})
		return nil
	}
	return f.loadAfterChange(ctx, s, report)
}

// loadFailed counts an error, unless the load was only cut short.
func (f *Firewall) loadFailed(ctx context.Context, err error) error {
	if ctx.Err() == nil {
		f.stats.loadFailures.Add(1)
	}
	return err
}
