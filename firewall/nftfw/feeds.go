//go:build linux

package nftfw

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nftward/nftward/blacknets/feed"
	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/atomicfile"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/ipdb/neverban"
)

const (
	feedCopiesDir = "feeds.d"     // each feed's last good copy
	feedListsDir  = "blacknets.d" // the same without the never-ban addresses, for loading
)

// A namedFeed is one of the .feed files in blacknets.d.
type namedFeed struct {
	*feed.Feed
	name  string
	never *neverban.List
}

// feeds returns the usable feeds, and what is wrong with the others.
func (f *Firewall) feeds(onChange func()) ([]namedFeed, error) {
	configs, err := feed.LoadDir(f.sectionDir(firewall.Blacknets))
	if len(configs) == 0 {
		return nil, err
	}
	list, listErr := f.exempt.neverBan()
	if list == nil {
		return nil, errors.Join(err, listErr)
	}
	var feeds []namedFeed
	for _, config := range configs {
		one, newErr := feed.New(config, f.state(feedCopiesDir), feed.Options{Exempt: list, OnChange: onChange, Logger: f.log, Now: f.now})
		if err = errors.Join(err, newErr); newErr == nil {
			feeds = append(feeds, namedFeed{one, config.Name, list})
		}
	}
	return feeds, err
}

// fetchFeeds fetches those that are due. That can take minutes, so it is done without the lock.
func (f *Firewall) fetchFeeds(ctx context.Context, report *Report) (changed bool) {
	feeds, err := f.feeds(nil)
	report.problem(err)
	for _, one := range feeds {
		fresh, err := one.Refresh(ctx)
		report.problem(err)
		changed = changed || fresh
	}
	return changed
}

// noteUnfetchedFeeds tells a dry run what it cannot vouch for.
func (f *Firewall) noteUnfetchedFeeds(report *Report) {
	feeds, err := f.feeds(nil)
	report.problem(err)
	for _, one := range feeds {
		if status, err := one.Status(); err == nil && status.Digest == "" {
			report.Notes = append(report.Notes, Problem{
				File: f.feedFile(one.name), Cause: "this feed has not been fetched, so what it will block is not shown", Remedy: "load it on trial",
			})
		}
	}
}

// reportCopies adds what was left out of the feeds' copies.
func (f *Firewall) reportCopies(report *Report) {
	feeds, _ := f.feeds(nil) // the fetch has reported that
	for _, one := range feeds {
		status, _ := one.Status()
		report.add(Report{Problems: f.copyProblems(one, status)})
	}
}

// feedProblems returns all that is wrong with a feed.
func (f *Firewall) feedProblems(one namedFeed, status feed.Status) (problems Problems) {
	if status.LastError != "" {
		problems = Problems{{File: f.feedFile(one.name), Cause: status.LastError}}
	}
	return append(problems, f.copyProblems(one, status)...)
}

// copyProblems returns what was left out of a feed's copy, as problems of the feed's file.
func (f *Firewall) copyProblems(one namedFeed, status feed.Status) (problems Problems) {
	const shown = 10 // the user cannot mend a publisher's lines
	for _, note := range status.Notes[:min(len(status.Notes), shown)] {
		if note.File == status.Source && note.Line > 0 {
			note.Cause = fmt.Sprintf("line %d of the list: %s", note.Line, note.Cause)
		} else if note.File != status.Source {
			note.Cause = Problem{File: note.File, Line: note.Line, Cause: note.Cause}.Error()
		}
		problems = append(problems, Problem{File: f.feedFile(one.name), Cause: note.Cause, Remedy: note.Remedy})
	}
	if len(status.Notes) > shown {
		problems = append(problems, Problem{File: f.feedFile(one.name), Cause: "the list has more problems", Remedy: "see nftfw status --json"})
	}
	return problems
}

func (f *Firewall) feedFile(name string) string {
	return filepath.Join(f.sectionDir(firewall.Blacknets), name+".feed")
}

func (f *Firewall) feedList(name string) string {
	return filepath.Join(f.state(feedListsDir), name+".nets")
}

// updateFeeds fetches and loads the feeds that are due, and follows the never-ban list.
func (f *Firewall) updateFeeds(ctx context.Context, report *Report) {
	if f.fetchFeeds(ctx, report) {
		report.problem(f.locked(ctx, func(ctx context.Context) error { return f.loadUnlessPaused(ctx, firewall.Blacknets, report) }))
		f.reportCopies(report)
	} else if f.blacknetsAreStale() {
		l := listLoad(firewall.Blacknets)
		report.problem(f.locked(ctx, func(ctx context.Context) error { return f.load(ctx, l) }))
		report.add(l.report)
	}
}

// blacknetsAreStale reports whether the lists, or what is cut out of them, have changed
// while nothing else would load them.
func (f *Firewall) blacknetsAreStale() bool {
	status, err := f.in.Status()
	stamp := status.Sections[firewall.Blacknets].Fingerprint
	if _, paused := f.paused(); err != nil || stamp == "" || paused || f.serviceRuns() {
		return false
	}
	files, _ := os.ReadDir(f.sectionDir(firewall.Blacknets))
	changed, err := f.dir.Changed(firewall.Blacknets, stamp)
	return len(files) > 0 && changed && err == nil
}

// writeFeedLists brings feedListsDir up to date. A feed whose file has a mistake keeps its list.
func (f *Firewall) writeFeedLists() error {
	feeds, err := f.feeds(nil)
	for _, one := range feeds {
		status, statusErr := one.Status()
		if err = errors.Join(err, statusErr); status.Digest != "" {
			err = errors.Join(err, f.writeFeedList(one, status.Digest))
		}
	}
	written, _ := os.ReadDir(f.state(feedListsDir))
	if len(written) == 0 {
		return err
	}
	configured, listErr := os.ReadDir(f.sectionDir(firewall.Blacknets))
	if listErr != nil && !errors.Is(listErr, os.ErrNotExist) {
		return errors.Join(err, listErr)
	}
	for _, list := range written {
		source := strings.TrimSuffix(list.Name(), ".nets") + ".feed"
		if !slices.ContainsFunc(configured, func(e os.DirEntry) bool { return strings.EqualFold(e.Name(), source) }) {
			err = errors.Join(err, os.Remove(filepath.Join(f.state(feedListsDir), list.Name())))
		}
	}
	return err
}

// writeFeedList names what it was made from in the first line, so an unchanged list is not read.
func (f *Firewall) writeFeedList(one namedFeed, digest string) error {
	sum := sha256.New()
	if _, err := one.never.Set().WriteTo(sum); err != nil {
		return err
	}
	header := fmt.Appendf(nil, "# %s.feed (%s) without the never-ban addresses (%x)\n", one.name, digest, sum.Sum(nil)[:8])
	path := f.feedList(one.name)
	if startsWith(path, header) {
		return nil
	}
	set, err := one.Load()
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return atomicfile.WriteFunc(path, 0o644, func(w io.Writer) error {
		if _, err := w.Write(header); err != nil {
			return err
		}
		_, err := set.WriteTo(w)
		return err
	})
}

func startsWith(path string, prefix []byte) bool {
	file, err := regular.Open(path)
	if err != nil {
		return false
	}
	defer file.Close()
	head := make([]byte, len(prefix))
	_, err = io.ReadFull(file, head)
	return err == nil && bytes.Equal(head, prefix)
}
