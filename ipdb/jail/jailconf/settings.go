package jailconf

import (
	"cmp"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nftward/nftward/internal/f2bconf"
)

// Settings are those of fail2ban.conf.
type Settings struct {
	Socket, PIDFile string
	// DBFile is the key as it is written, which may name fail2ban's own database. See [Settings.Database].
	DBFile   string
	PurgeAge time.Duration
	// LogTarget is a path, or else STDOUT, STDERR, SYSLOG or SYSTEMD-JOURNAL.
	LogTarget string
	// LogFile is where jails such as recidive expect the Ban lines: LogTarget, if that is a path.
	LogFile  string
	LogLevel slog.Level // NOTICE is 2 above INFO
	// Fleet, Metrics and Notify are keys that fail2ban does not have: a Redis URL, an address to
	// listen on, and a setting for package notify.
	Fleet, Metrics, Notify string

	stateDir string
}

const (
	stockDatabase = "/var/lib/fail2ban/fail2ban.sqlite3"
	stockLog      = "/var/log/fail2ban.log"
	levelNotice   = slog.LevelInfo + 2
)

var logLevels = map[string]slog.Level{
	"CRITICAL": slog.LevelError + 4, "ERROR": slog.LevelError, "WARNING": slog.LevelWarn, "NOTICE": levelNotice,
	"INFO": slog.LevelInfo, "DEBUG": slog.LevelDebug, "TRACEDEBUG": slog.LevelDebug, "HEAVYDEBUG": slog.LevelDebug,
}

// LoadSettings is the part of [Load] that a client needs to find the service.
func LoadSettings(dir string, opts Options) (Settings, error) {
	files, err := f2bconf.Read(filepath.Join(dir, "fail2ban"))
	if err != nil {
		return Settings{}, err
	}
	scope := f2bconf.Scope{Config: files, Sections: []string{f2bconf.Main}}
	errs := []error{files.Problems(f2bconf.Main).Err()}
	get := func(key, fallback string) f2bconf.Value {
		v, _, err := scope.Get(key)
		errs, v.Text = append(errs, err), cmp.Or(v.Word(), fallback)
		return v
	}
	runtime := cmp.Or(opts.RuntimeDir, "/run/nftjail")
	s := Settings{
		Socket: get("socket", filepath.Join(runtime, "nftjail.sock")).Text, PIDFile: get("pidfile", filepath.Join(runtime, "nftjail.pid")).Text,
		DBFile: get("dbfile", stockDatabase).Text, Fleet: get("fleet", "").Text, Metrics: get("metrics", "").Text,
		LogFile: filepath.Join(cmp.Or(opts.LogsDir, "/var/log/nftjail"), "fail2ban.log"), stateDir: cmp.Or(opts.StateDir, "/var/lib/nftjail"),
	}
	if written := files.Values(f2bconf.Main)["notify"]; len(written) > 0 { // a % in its URL is no reference
		s.Notify = written[len(written)-1].Word()
	}
	s.LogTarget, _, _ = strings.Cut(get("logtarget", s.LogFile).Text, "[")
	switch upper := strings.ToUpper(s.LogTarget); {
	case upper == "SYSOUT":
		s.LogTarget = "STDOUT"
	case slices.Contains([]string{"STDOUT", "STDERR", "SYSLOG", "SYSTEMD-JOURNAL"}, upper):
		s.LogTarget = upper
	default:
		s.LogFile = s.LogTarget
	}
	s.PurgeAge, err = get("dbpurgeage", "1d").Duration()
	errs = append(errs, err)
	s.LogLevel, err = logLevel(get("loglevel", "INFO"))
	return s, errors.Join(append(errs, err)...)
}

func logLevel(v f2bconf.Value) (slog.Level, error) {
	if level, known := logLevels[strings.ToUpper(v.Text)]; known {
		return level, nil
	}
	if n, err := strconv.Atoi(v.Text); err == nil { // Python's numbers, in which INFO is 20
		return slog.Level((n - 20) * 4 / 10), nil
	}
	return 0, v.Invalid("ERROR, WARNING, NOTICE, INFO or DEBUG")
}

// Database returns where the bans are to be stored, or "" if nowhere. That is DBFile, unless
// that is fail2ban's own: then a file in the state directory, or beside one in an unusual place.
func (s Settings) Database() string {
	beside := s.DBFile + ".nftjail"
	switch _, err := os.Lstat(beside); {
	case strings.EqualFold(s.DBFile, "none"), s.DBFile == ":memory:":
		return ""
	case filepath.Clean(s.DBFile) == stockDatabase:
		return filepath.Join(s.stateDir, "nftjail.db")
	case err == nil, isFail2bans(s.DBFile):
		return beside
	}
	return s.DBFile
}
