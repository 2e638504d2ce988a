package main

import (
	"cmp"
	"log/slog"
	"net"
	"net/netip"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/botguard/accesslog"
	"github.com/nftward/nftward/examples/internal/ini"
	"github.com/nftward/nftward/internal/nfnl"
	"github.com/nftward/nftward/internal/textfile"
)

const (
	keyPrefix  = "HTTP_BOT_"
	enabledKey = "HTTP_BOTGUARD_ENABLED"
)

// A setter stores a key's value, or returns a diag.Problem.
type setter func(ini.Entry) error

// setters returns the keys of main.conf, without keyPrefix.
func (c *config) setters() map[string]setter {
	g := &c.guard
	return map[string]setter{
		enabledKey:                    boolean(&c.enabled),
		"FAST_LOOP_INTERVAL":          duration(&g.Interval),
		"FAST_LOOP_PRESSURE_INTERVAL": duration(&g.PressureInterval),
		"TRIP_CONN":                   count(&g.Thresholds.Trip),
		"CLEAR_CONN":                  count(&g.Thresholds.Clear),
		"EMERGENCY_CONN":              count(&g.Thresholds.Emergency),
		"AUTO_TUNE":                   boolean(&c.autoTune),
		"SUSPECT_RATE":                rate(&g.Connections.Suspect.Rate),
		"SUSPECT_BURST":               count(&g.Connections.Suspect.Burst),
		"SUSPECT_TIMEOUT":             duration(&g.TTLs.Suspect),
		"GREY_RATE":                   rate(&g.Connections.Grey.Rate),
		"GREY_BURST":                  count(&g.Connections.Grey.Burst),
		"PENDING_RATE":                rate(&g.Connections.Pending.Rate),
		"PENDING_BURST":               count(&g.Connections.Pending.Burst),
		"ALLOW_TTL":                   duration(&g.TTLs.Allow),
		"BAN_TTL":                     duration(&g.TTLs.Ban),
		"GREY_TTL":                    duration(&g.TTLs.Grey),
		"EMERGENCY_TTL":               duration(&g.TTLs.Emergency),
		"PENDING_TTL":                 duration(&g.TTLs.Pending),
		"BATCH_SIGNAL_FILE":           path(&c.signalFile),
		"BATCH_INTERVAL":              duration(&c.signalPoll),
		"VERIFY_WORKERS":              countUpTo(&g.DNS.Workers, 1000),
		"VERIFY_RATE_LIMIT":           count(&g.DNS.Rate),
		"VERIFY_TIMEOUT":              duration(&g.DNS.Timeout),
		"VERIFY_CACHE_TTL":            duration(&g.DNS.CacheTTL),
		"VERIFY_NEG_TTL":              duration(&g.DNS.NegativeTTL),
		"ALLOWED_CRAWLERS_FILE":       path(&c.allowedFile),
		"DENIED_CRAWLERS_FILE":        path(&c.deniedFile),
		"LOG_LEVEL":                   level(&c.logLevel),
		"LOG_DECISIONS":               boolean(&c.logDecisions),

		// NFTBan has none of these.
		"PORTS":        ports(&c.ports),
		"TABLE":        tableName(&c.table),
		"NFTBAN_SETS":  boolean(&c.nftbanSets),
		"ACCESS_LOGS":  paths(&c.accessLogs),
		"LOG_FORMAT":   logFormat(&c.logFormat),
		"PROXIES":      c.proxies.set,
		"BAN_BROWSERS": boolean(&c.detector.BanBrowsers),
		"RESOLVER":     resolver(&c.resolver),
		"FETCH_RANGES": boolean(&c.fetchRanges),
		"BAN_PRIVATE":  boolean(&c.banPrivate),
		"LOG_DIR":      path(&c.logDir),
		"METRICS":      func(e ini.Entry) error { c.metrics = e.Value; return nil },
		"NOTIFY":       func(e ini.Entry) error { c.notify = e.Value; return nil },

		// These concern the requests that a proxy asks about.
		"AUTH_LISTEN":    listenAddress(&c.authListen),
		"REQUEST_RATE":   rate(&g.Requests.Suspect.Rate),
		"REQUEST_BURST":  count(&g.Requests.Suspect.Burst),
		"SITE_RATE":      rate(&g.Budget.Site.Rate),
		"SITE_BURST":     count(&g.Budget.Site.Burst),
		"SITE_PATHS":     pathCosts(&g.Budget.Paths),
		"ASN_DATABASE":   path(&c.asnDatabase),
		"CHALLENGE":      boolean(&c.challenge),
		"CHALLENGE_PAGE": path(&c.pageFile),
		"PASS_RATE":      rate(&g.Budget.Pass.Rate),
		"PASS_BURST":     count(&g.Budget.Pass.Burst),
		"PASS_TTL":       duration(&g.Budget.PassTTL),
		"PASS_KEY_FILE":  path(&g.Budget.KeyFile),
		"NEW_PASS_RATE":  rate(&g.Budget.NewPasses.Rate),
		"NEW_PASS_BURST": count(&g.Budget.NewPasses.Burst),
		"ROBOTS_FILES":   robotsFiles(&c.robotsFiles),
	}
}

func boolean(to *bool) setter {
	return func(e ini.Entry) (err error) {
		*to, err = e.Bool()
		return err
	}
}

func count(to *int) setter { return countUpTo(to, 1_000_000) }

func countUpTo(to *int, most int) setter {
	return func(e ini.Entry) (err error) {
		*to, err = e.Int(1, most)
		return err
	}
}

// parsed makes a setter from a parser, and a description of what that takes.
func parsed[T any](to *T, want string, parse func(string) (T, bool)) setter {
	return func(e ini.Entry) error {
		value, ok := parse(e.Value)
		if !ok {
			return e.Invalid(want)
		}
		*to = value
		return nil
	}
}

const durationHelp = "seconds, or a time such as 90s, 5m, 1h30m or 4d, from 10ms to 3650d"

func duration(to *time.Duration) setter { return parsed(to, durationHelp, parseDuration) }

func parseDuration(text string) (time.Duration, bool) {
	const day, mostDays = 24 * time.Hour, 3650
	text = strings.ToLower(text)
	if _, err := strconv.Atoi(text); err == nil {
		text += "s"
	}
	var total time.Duration
	if number, rest, ok := strings.Cut(text, "d"); ok {
		days, err := strconv.ParseUint(number, 10, 16)
		if err != nil || days > mostDays {
			return 0, false
		}
		total, text = time.Duration(days)*day, "0s"+rest
	}
	rest, err := time.ParseDuration(text)
	total += rest
	return total, err == nil && total >= 10*time.Millisecond && total <= mostDays*day
}

func rate(to *botguard.Rate) setter {
	return parsed(to, "a rate such as 30/second, 100/minute, 500/hour or 900/day", func(text string) (botguard.Rate, bool) {
		r, err := botguard.ParseRate(text)
		return r, err == nil
	})
}

func level(to *slog.Level) setter {
	levels := map[string]slog.Level{"DEBUG": slog.LevelDebug, "INFO": slog.LevelInfo, "WARN": slog.LevelWarn, "WARNING": slog.LevelWarn, "ERROR": slog.LevelError}
	return parsed(to, "DEBUG, INFO, WARN or ERROR", func(text string) (slog.Level, bool) {
		l, ok := levels[strings.ToUpper(text)]
		return l, ok
	})
}

func list(text string) []string { return textfile.Fields(strings.ReplaceAll(text, ",", " ")) }

func ports(to *[]uint16) setter {
	return parsed(to, `port numbers, as in "80,443"`, func(text string) (found []uint16, ok bool) {
		for _, word := range list(text) {
			port, err := strconv.ParseUint(word, 10, 16)
			if err != nil || port == 0 {
				return nil, false
			}
			found = append(found, uint16(port))
		}
		return found, len(found) > 0
	})
}

func logFormat(to **accesslog.Format) setter {
	return func(e ini.Entry) (err error) {
		if *to, err = accesslog.ParseFormat(e.Value); err != nil {
			return e.Problem(err.Error(), "")
		}
		return nil
	}
}

const defaultAuthListen = "127.0.0.1:9180"

// listenAddress puts a port without an address on loopback.
func listenAddress(to *string) setter {
	return func(e ini.Entry) (err error) {
		text := strings.TrimPrefix(e.Value, "unix:")
		if strings.Contains(text, "/") && !strings.Contains(text, "://") {
			*to, err = filepath.Abs(beside(e, text))
			return err
		}
		if !strings.Contains(text, ":") {
			text = ":" + text
		}
		host, port, err := net.SplitHostPort(text)
		if n, notPort := strconv.ParseUint(port, 10, 16); err != nil || notPort != nil || n == 0 {
			return e.Invalid("a port, address:port, or a socket's path, as in 9180 or /run/botguard-serve/auth.sock")
		}
		*to = net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port)
		return nil
	}
}

func tableName(to *string) setter {
	return parsed(to, "a table's name, without its family", func(text string) (string, bool) { return text, nfnl.CheckName(text) == nil })
}

func resolver(to *netip.AddrPort) setter {
	return parsed(to, "an address, with or without a port, as in 127.0.0.1:53", func(text string) (netip.AddrPort, bool) {
		if addr, err := netip.ParseAddr(text); err == nil {
			return netip.AddrPortFrom(addr, 53), true
		}
		server, err := netip.ParseAddrPort(text)
		return server, err == nil
	})
}

// beside takes a relative path from the folder of the file that names it.
func beside(e ini.Entry, name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(filepath.Dir(e.File), name)
}

func path(to *string) setter {
	return func(e ini.Entry) error {
		*to = beside(e, e.Value)
		return nil
	}
}

func paths(to *[]string) setter {
	return func(e ini.Entry) error {
		for _, glob := range list(e.Value) {
			if _, err := filepath.Match(glob, ""); err != nil {
				return e.Invalid(`paths, which may have *, as in "/var/log/nginx/*access.log"`)
			}
			*to = append(*to, beside(e, glob))
		}
		return nil
	}
}
