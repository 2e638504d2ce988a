// Package ranges fetches the address ranges that crawlers' operators publish,
// and gives them to a botguard.Guard. Use it for the crawlers that have no
// reverse DNS, as most AI crawlers have not. It does the same for the proxies of CDNs.
//
// A failed download, an error page, an empty list or a prefix that is too wide
// leaves the last good copy in use.
package ranges

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/botguard/internal/inner"
	"github.com/nftward/nftward/internal/atomicfile"
	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/internal/health"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/internal/web"
)

// Options adjust a Fetcher. Each zero field means its default.
type Options struct {
	// Dir keeps the last good copies across restarts, as they were published.
	// It is made if it is missing. Empty keeps none.
	Dir      string
	Interval time.Duration    // between downloads of a list; 12 h
	Timeout  time.Duration    // for one download; 30 s
	Client   *http.Client     // nil is the default client
	Logger   *slog.Logger     // hears of failures in Run; nil discards
	Now      func() time.Time // nil is time.Now
}

// firstRetry follows a failure, and doubles up to the interval. A server may ask for longer.
const firstRetry = time.Minute

// A Fetcher keeps the lists in a Guard's RangeURLs up to date, also after the
// crawler list is replaced; or, from NewForCDNs, its CDNs. It is safe for concurrent use.
type Fetcher struct {
	opts  Options
	lists func() []list
	apply func(url string, prefixes []netip.Prefix) error

	guard *botguard.Guard
	stale atomic.Pointer[error] // as of the last Refresh

	mu        sync.Mutex
	schedules map[string]*schedule // by URL
}

// A list is where some ranges are published, and how to read them.
type list struct {
	url  string
	read func(name string, r io.Reader) ([]netip.Prefix, error)
}

type schedule struct {
	from   time.Time
	wait   time.Duration
	retry  backoff.Delay
	copied bool      // the last download is in Dir
	good   time.Time // when the list in use was downloaded
	err    error     // of the last download
}

// New returns a Fetcher. It fetches nothing yet.
func New(guard *botguard.Guard, opts Options) *Fetcher {
	return newFetcher(guard, opts, func() []list { return crawlerLists(guard.Crawlers()) }, guard.SetRanges)
}

func newFetcher(guard *botguard.Guard, opts Options, lists func() []list, apply func(string, []netip.Prefix) error) *Fetcher {
	opts.Interval = cmp.Or(max(opts.Interval, 0), 12*time.Hour)
	opts.Timeout = cmp.Or(max(opts.Timeout, 0), 30*time.Second)
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	if opts.Now == nil {
		opts.Now = time.Now
	}
	if opts.Dir != "" {
		atomicfile.RemoveLeftovers(filepath.Join(opts.Dir, "*.json"))
	}
	return &Fetcher{guard: guard, opts: opts, lists: lists, apply: apply}
}

// Run refreshes the lists when they are due, and returns nil when ctx ends.
func (f *Fetcher) Run(ctx context.Context) error {
	inner.Of(f.guard).WatchFeeder(ctx, func(context.Context) error { return *cmp.Or(f.stale.Load(), new(error)) })
	for {
		if err := f.Refresh(ctx); err != nil && ctx.Err() == nil {
			f.opts.Logger.Warn("published ranges are not up to date", "error", err)
		}
		if !backoff.Sleep(ctx, min(firstRetry, f.opts.Interval)) {
			return nil
		}
	}
}

// Refresh gives the Guard the copies in Dir that it lacks, and then downloads
// the lists that are due, or whose copy was deleted. One list's failure does not
// stop the others.
func (f *Fetcher) Refresh(ctx context.Context) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	var errs []error
	lists, schedules := f.lists(), map[string]*schedule{}
	for _, l := range lists {
		if schedules[l.url] = f.schedules[l.url]; schedules[l.url] == nil {
			schedules[l.url] = &schedule{retry: backoff.Delay{Min: firstRetry, Max: f.opts.Interval}}
			errs = append(errs, f.restore(l, schedules[l.url]))
			schedules[l.url].good = schedules[l.url].from
		}
	}
	f.schedules = schedules

	for _, l := range lists {
		s, now := schedules[l.url], f.opts.Now()
		if age := now.Sub(s.from); age >= 0 && age < s.wait && !f.copyLost(l.url, s) {
			continue
		}
		if s.err = f.fetch(ctx, l); s.err != nil {
			errs = append(errs, s.err)
			s.from, s.wait, s.copied = now, max(s.retry.Fail(), web.RetryAfter(s.err, now)), false
		} else {
			s.retry.Reset()
			s.from, s.good, s.wait, s.copied = now, now, f.opts.Interval, f.opts.Dir != ""
		}
	}
	f.stale.Store(new(f.findStale(lists)))
	return errors.Join(errs...)
}

// findStale allows a list one failed round.
func (f *Fetcher) findStale(lists []list) error {
	for _, l := range lists {
		if s := f.schedules[l.url]; s.err != nil && f.opts.Now().Sub(s.good) > 2*f.opts.Interval {
			return health.Problem{
				Kind: health.FeedStale, Cause: "published ranges of crawlers or CDNs cannot be fetched, and are old or missing", Evidence: s.err.Error(),
				Remedy: "let this host reach their publishers, or stop fetching them",
			}
		}
	}
	return nil
}

func (f *Fetcher) copyLost(url string, s *schedule) bool {
	if !s.copied {
		return false
	}
	_, err := os.Stat(copyPath(f.opts.Dir, url))
	return errors.Is(err, fs.ErrNotExist)
}

func (f *Fetcher) restore(l list, s *schedule) error {
	prefixes, saved, err := l.readCopy(f.opts.Dir)
	if prefixes == nil {
		return err
	}
	s.from, s.wait, s.copied = saved, f.opts.Interval, true
	return f.apply(l.url, prefixes)
}

func (f *Fetcher) fetch(ctx context.Context, l list) error {
	url := l.url
	ctx, cancel := context.WithTimeout(ctx, f.opts.Timeout)
	defer cancel()
	response, err := web.Get(ctx, f.opts.Client, url, nil, nil)
	if err != nil {
		return fmt.Errorf("%s: %w", url, err)
	}
	defer response.Body.Close()
	var published bytes.Buffer
	prefixes, err := l.read(url, io.TeeReader(response.Body, &published))
	if err != nil {
		return err
	}
	if err := f.apply(url, prefixes); err != nil || f.opts.Dir == "" {
		return err
	}
	if err := os.MkdirAll(f.opts.Dir, 0o755); err != nil {
		return err
	}
	return atomicfile.Write(copyPath(f.opts.Dir, url), published.Bytes(), 0o644)
}

// Load returns the copies that a Fetcher left in dir for the crawlers, by URL,
// without touching the network. Missing ones are left out. Damaged ones are
// too, and the rest come with the error.
func Load(dir string, crawlers []botguard.Crawler) (map[string][]netip.Prefix, error) {
	lists := map[string][]netip.Prefix{}
	var errs []error
	for _, l := range crawlerLists(crawlers) {
		prefixes, _, err := l.readCopy(dir)
		if errs = append(errs, err); prefixes != nil {
			lists[l.url] = prefixes
		}
	}
	return lists, errors.Join(errs...)
}

// readCopy returns no prefixes and no error if there is no copy.
func (l list) readCopy(dir string) (prefixes []netip.Prefix, saved time.Time, err error) {
	if dir == "" {
		return nil, saved, nil
	}
	file, err := regular.Open(copyPath(dir, l.url))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, saved, nil
	}
	if err != nil {
		return nil, saved, err
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil {
		saved = info.ModTime()
	}
	prefixes, err = l.read(file.Name(), file)
	return prefixes, saved, err
}

func copyPath(dir, url string) string {
	sum := sha256.Sum256([]byte(url))
	return filepath.Join(dir, fmt.Sprintf("%x.json", sum[:12]))
}

func crawlerLists(crawlers []botguard.Crawler) (lists []list) {
	var urls []string
	for _, c := range crawlers {
		urls = append(urls, c.RangeURLs...)
	}
	slices.Sort(urls)
	for _, url := range slices.Compact(urls) {
		lists = append(lists, list{url, botguard.ReadRanges})
	}
	return lists
}
