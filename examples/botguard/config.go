package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/botguard/accesslog"
	"github.com/nftward/nftward/examples/internal/cli"
	"github.com/nftward/nftward/examples/internal/ini"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/ipdb/neverban"
)

// A config is what main.conf and the crawler files say.
type config struct {
	guard botguard.Options

	enabled, autoTune       bool
	allowedFile, deniedFile string
	fetchRanges, banPrivate bool
	resolver                netip.AddrPort

	proxies proxySources

	authListen            string // a socket's absolute path, or address:port
	challenge             bool
	pageFile, asnDatabase string
	robotsFiles           map[string]string // by host

	ports      []uint16
	table      string
	nftbanSets bool

	signalFile string
	signalPoll time.Duration
	accessLogs []string
	logFormat  *accesslog.Format
	detector   accesslog.Options

	logDir       string
	logLevel     slog.Level
	logDecisions bool
	metrics      string
	notify       string

	values map[string]string // by key, as written
	notes  diag.Problems     // warnings
}

// configFlags say where a config comes from.
type configFlags struct {
	file string
	sets []string
}

func (f *configFlags) addTo(cmd *cobra.Command) {
	cmd.Flags().StringVarP(&f.file, "config", "c", "", "read `FILE` and FILE.local (default /etc/botguard/main.conf, if it exists)")
	cmd.Flags().StringArrayVar(&f.sets, "set", nil, "override a setting: `KEY=VALUE`, with or without "+keyPrefix)
}

func (f *configFlags) load() (*config, error) {
	file := cmp.Or(f.file, filepath.Join(service.ConfigDir("/etc/botguard"), "main.conf"))
	entries, err := readFile(file, f.file != "", readMainConf)
	local, localErr := readFile(file+".local", false, readMainConf)
	if err = errors.Join(err, localErr); err != nil {
		return nil, err
	}
	entries = append(entries, local...)
	for _, set := range f.sets {
		key, value, ok := strings.Cut(set, "=")
		key = strings.ToUpper(key)
		if _, known := new(config).setters()[strings.TrimPrefix(key, keyPrefix)]; !ok || !known {
			return nil, cli.Usagef("--set %s: give KEY=VALUE, with a key of main.conf such as TRIP_CONN", diag.Quote(set))
		}
		entries = append(entries, ini.Entry{File: "--set", Key: key, Value: value})
	}
	c, err := newConfig(entries)
	if err != nil {
		return nil, err
	}
	if c.guard.Proxies, err = c.proxies.read(); err != nil {
		return nil, err
	}
	return c, c.readCrawlers(filepath.Dir(file))
}

// readFile gives the zero T for a file that is missing and not required.
func readFile[T any](path string, required bool, read func(string, io.Reader) (T, error)) (none T, err error) {
	file, err := regular.Open(path)
	if errors.Is(err, fs.ErrNotExist) && !required {
		return none, nil
	}
	if err != nil {
		return none, err
	}
	defer file.Close()
	return read(path, file)
}

// newConfig takes the last value of each key. An empty one is the default.
func newConfig(entries []ini.Entry) (*config, error) {
	c := &config{
		enabled: true, autoTune: true, fetchRanges: true, logDecisions: true, challenge: true,
		ports:      []uint16{80, 443},
		signalFile: filepath.Join(stateDir(), "batch_signals.jsonl"),
		logDir:     service.LogsDir("/var/log/botguard"),
		values:     map[string]string{},
	}
	setters := c.setters()
	last := map[string]int{}
	for i, e := range entries {
		last[strings.TrimPrefix(e.Key, keyPrefix)] = i
	}
	var problems diag.Problems
	for i, e := range entries {
		key := strings.TrimPrefix(e.Key, keyPrefix)
		switch set := setters[key]; {
		case set == nil:
			c.notes = append(c.notes, unknownKey(e, slices.Sorted(maps.Keys(setters))))
		case last[key] != i || e.Value == "":
		case strings.ContainsAny(e.Value, "$`") && key != "LOG_FORMAT" && key != "SITE_PATHS": // in which $ has a meaning of its own
			problems = append(problems, e.Invalid("the value itself, since no shell reads this file"))
		default:
			c.values[key] = e.Value
			if problem, bad := errors.AsType[diag.Problem](set(e)); bad {
				problems = append(problems, problem)
			}
		}
	}
	c.guard.NoAutoTune, c.guard.Budget.NoChallenge = !c.autoTune, !c.challenge
	if c.resolver.IsValid() {
		c.guard.DNS.Resolver = &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, c.resolver.String())
		}}
	}
	return c, problems.Err()
}

func unknownKey(e ini.Entry, known []string) diag.Problem {
	remedy := "it is ignored"
	switch near := diag.Closest(strings.TrimPrefix(e.Key, keyPrefix), known); {
	case near == enabledKey || strings.HasSuffix(e.Key, keyPrefix+"ENABLED"):
		remedy = "did you mean " + enabledKey + "?"
	case e.Key == keyPrefix+"SUSPECT_METER": // NFTBan's own file has it, so it is no slip
	case near != "":
		remedy = "did you mean " + keyPrefix + near + "?"
	}
	return e.Problem("unknown key "+e.Key, remedy)
}

// readCrawlers reads the files that are named, or else those in dir if they
// exist. A bad line in the allowed list is an error, since that crawler would be
// banned without it. One in the denied list is only a warning.
func (c *config) readCrawlers(dir string) error {
	read := func(name string, r io.Reader) ([]botguard.Crawler, error) {
		crawlers, err := botguard.ReadAllowed(name, r)
		return append([]botguard.Crawler{}, crawlers...), err // an empty file is not a missing one
	}
	allowedFile := cmp.Or(c.allowedFile, filepath.Join(dir, "allowed_crawlers.conf"))
	crawlers, err := readFile(allowedFile, c.allowedFile != "", read)
	if err != nil {
		return err
	}
	c.noteRentable(allowedFile, crawlers)
	if crawlers == nil {
		crawlers = botguard.DefaultCrawlers()
	}
	denied, err := readFile(cmp.Or(c.deniedFile, filepath.Join(dir, "denied_crawlers.conf")), c.deniedFile != "", botguard.ReadDenied)
	if problems, ok := errors.AsType[diag.Problems](err); ok {
		c.notes, err = append(c.notes, problems...), nil
	}
	c.guard.Crawlers = append([]botguard.Crawler{}, botguard.Deny(crawlers, denied...)...)
	return err
}

// rentable are domains in which a provider names its customers' machines.
var rentable = []string{"bc.googleusercontent.com", "compute.amazonaws.com", "compute-1.amazonaws.com", "cloudapp.azure.com"}

func (c *config) noteRentable(file string, crawlers []botguard.Crawler) {
	for _, crawler := range crawlers {
		for _, domain := range crawler.Domains {
			if slices.ContainsFunc(rentable, func(r string) bool { return strings.HasSuffix("."+r, "."+domain) }) {
				c.notes = append(c.notes, diag.Problem{File: file, Cause: "anyone who rents a machine in " + domain + " passes as " + crawler.Name, Remedy: "remove that domain"})
			}
		}
	}
}

func (c *config) neverBan(log *slog.Logger) (*neverban.List, error) {
	list, err := service.NeverBan(c.banPrivate, log)
	if err != nil {
		return nil, fmt.Errorf("the never-ban list: %w", err)
	}
	return list, nil
}
