package jailconf

import (
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/f2bconf"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/fail2ban"
	"github.com/nftward/nftward/patterns/logtail"
)

func anyLogExists(globs []string) bool { return slices.ContainsFunc(globs, intake.LogExists) }

// files reads logpath.
func (r *reader) files() (files logtail.Files) {
	tails := false
	for _, line := range r.get("logpath").Lines() {
		glob, tail := strings.CutSuffix(line.Word(), " tail")
		glob = strings.TrimSpace(strings.TrimSuffix(glob, " head"))
		if _, err := filepath.Match(glob, ""); err != nil {
			r.breaks(line.Invalid("a path, perhaps with *, ? or [a-z]"))
		}
		files.Globs, files.FromStart, tails = append(files.Globs, glob), files.FromStart || !tail, tails || tail
	}
	if tails && files.FromStart {
		r.differs("at its first start, the logs with \"tail\" count from findtime ago, as its others do")
	}
	return files
}

// backend returns the name of the backend, and the journal that it means.
func (r *reader) backend() (name string, journal logtail.Journal) {
	v := r.get("backend")
	calls, err := f2bconf.Calls(v)
	if r.breaks(err) || len(calls) == 0 {
		return "auto", journal
	}
	name = strings.ToLower(calls[0].Name)
	if !slices.Contains([]string{"auto", "systemd", "pyinotify", "polling", "gamin"}, name) {
		r.breaks(v.Invalid("auto or systemd"))
	}
	// Further back, no entry could count.
	journal = logtail.Journal{Senders: logtail.SendersSystem, Since: time.Now().Add(-min(r.jail.Window, 20*365*24*time.Hour))}
	for key, arg := range calls[0].Args {
		switch key {
		case "journalpath":
			journal.Directory, journal.Senders = arg.Text, logtail.SendersAll
		case "journalflags":
			const systemOnly = 4
			if flags, _ := strconv.Atoi(arg.Text); flags&systemOnly == 0 {
				journal.Senders = logtail.SendersAll
			}
		case "rotated":
		default:
			r.breaks(v.Problem("the backend's "+diag.Quote(key)+" is not supported", "name the journal's directory with journalpath"))
		}
	}
	// A jail that waits for its ignorecommand would hold up the others.
	if journal.Directory == "" && r.jail.Ignore == nil {
		journal.Shared = &r.config.shared.journal
	}
	return name, journal
}

// chooseLog sets the source for a filter, and reports whether that is the journal.
func (r *reader) chooseLog(matches []string) (isJournal bool) {
	backend, journal := r.backend()
	journal.Matches = matches
	if backend == "systemd" {
		r.jail.Source = journal
		return true
	}
	files := r.files()
	_, noJournalctl := exec.LookPath("journalctl")
	switch {
	case anyLogExists(files.Globs):
	case backend == "auto" && len(matches) > 0 && noJournalctl == nil && r.flag("systemd_if_nologs", true):
		r.jail.Source, r.jail.awaited = journal, files.Globs
		r.differs("it has no log file, so it reads the journal until there is one")
		return true
	case r.flag("skip_if_nologs", false):
		r.jail.awaited = files.Globs
		r.differs("it has no log file, and waits for one")
		return false
	case len(files.Globs) == 0:
		r.breaks(r.jail.heading.Problem("it has no logpath", "set one, or set backend = systemd"))
	}
	r.jail.Source = files
	return false
}

// chooseShippedLog leaves the source to the pattern, unless the jail names one.
func (r *reader) chooseShippedLog(file *patterns.File) {
	backend, journal := r.backend()
	if backend != "systemd" {
		if files := r.files(); anyLogExists(files.Globs) || len(files.Globs) > 0 && !slices.Contains(file.Globs(), files.Globs[0]) {
			r.jail.Source = files
		}
		return
	}
	matches, err := f2bconf.JournalMatches(r.get("journalmatch"))
	if r.breaks(err); len(matches) == 0 {
		matches, journal.Senders = file.Journal.Args(), logtail.SendersMatched
	}
	if journal.Matches = matches; len(matches) > 0 {
		r.jail.Source = journal
	} else {
		r.differs("its daemon does not write to the journal, so it reads the daemon's file")
	}
}

// readsOwnLog reports whether a filter is about fail2ban's log, and so about ours.
func (r *reader) readsOwnLog(name string, filter *fail2ban.Filter) bool {
	globs := r.files().Globs
	if backend, _ := r.backend(); backend == "systemd" {
		return name == "recidive" || slices.Contains(filter.JournalMatches, "_SYSTEMD_UNIT=fail2ban.service")
	}
	return len(globs) == 0 && name == "recidive" || len(globs) == 1 && (globs[0] == stockLog || globs[0] == r.config.LogFile)
}

func (r *reader) useOwnLog() {
	r.jail.Source, r.jail.ReadsOwnLog = logtail.Files{Globs: []string{r.config.LogFile}, FromStart: true}, true
	if r.config.LogLevel > levelNotice {
		r.report(r.jail.heading.Problem("the loglevel leaves out the Ban lines that it counts", "set loglevel = INFO in fail2ban.local"))
	}
}
