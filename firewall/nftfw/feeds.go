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
				File: f.feedFile(one), Cause: "this feed has not been fetched, so what it will block is not shown", Remedy: "load it on trial",
			})
		}
	}
}

func (f *Firewall) feedFile(one namedFeed) string {
	return filepath.Join(f.sectionDir(firewall.Blacknets), one.name+".feed")
}

// updateFeeds fetches and loads the feeds that are due.
func (f *Firewall) updateFeeds(ctx context.Context, report *Report) {
	if f.fetchFeeds(ctx, report) {
		report.problem(f.locked(ctx, func(ctx context.Context) error { return f.loadUnlessPaused(ctx, firewall.Blacknets, report) }))
	}
}

// writeFeedLists brings feedListsDir up to date. A feed whose file has a mistake keeps its list.
func (f *Firewall) writeFeedLists() error {
	feeds, err := f.feeds(nil)
	for _, one := range feeds {
		err = errors.Join(err, f.writeFeedList(one))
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
func (f *Firewall) writeFeedList(one namedFeed) error {
	status, err := one.Status()
	if err != nil || status.Digest == "" {
		return err
	}
	sum := sha256.New()
	if _, err := one.never.Set().WriteTo(sum); err != nil {
		return err
	}
	header := fmt.Appendf(nil, "# %s.feed (%s) without the never-ban addresses (%x)\n", one.name, status.Digest, sum.Sum(nil)[:8])
	path := filepath.Join(f.state(feedListsDir), one.name+".nets")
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
