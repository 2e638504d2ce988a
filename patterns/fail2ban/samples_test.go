package fail2ban_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/testenv"
	"github.com/nftward/nftward/patterns/fail2ban"
)

const (
	configDir  = "/etc/fail2ban"
	samplesDir = "/usr/lib/python3/dist-packages/fail2ban/tests/files/logs"
)

// An expectation is what a sample log says of its next line.
type expectation struct {
	Match      bool
	Host, User *string
	Time       *string
	Users      []string
	Attempts   int
	Constraint string
}

type filterArgs map[string]string

// A sampleRun is one filter's way through its sample logs.
type sampleRun struct {
	t         *testing.T
	dir, name string
	zone      *time.Location
	detectors map[string]*fail2ban.Detector
	lines     int
}

// holds judges the few conditions that the samples have.
func (r *sampleRun) holds(condition string, args filterArgs) bool {
	switch strings.ReplaceAll(condition, " ", "") {
	case "":
		return true
	case "name=='sshd'":
		return r.name == "sshd"
	case "opts.get('mode')=='aggressive'":
		return args["mode"] == "aggressive"
	case "opts.get('mode')!='aggressive'":
		return args["mode"] != "aggressive"
	}
	r.t.Fatalf("unknown condition %q", condition)
	return false
}

func (r *sampleRun) detector(args filterArgs, journal bool) *fail2ban.Detector {
	call := r.name
	for _, key := range slices.Sorted(maps.Keys(args)) {
		if !strings.HasPrefix(key, "test.") {
			call += fmt.Sprintf("[%s=%q]", key, args[key])
		}
	}
	key := fmt.Sprint(call, journal)
	if r.detectors[key] == nil {
		filter, err := fail2ban.Load(r.dir, call)
		require.NoError(r.t, err)
		filter.Zone = r.zone
		r.detectors[key], err = fail2ban.NewDetector(filter, fail2ban.Options{
			Journal: journal,
			Now:     func() time.Time { return time.Date(2005, time.August, 14, 12, 0, 0, 0, r.zone) },
		})
		require.NoError(r.t, err)
	}
	return r.detectors[key]
}

func (r *sampleRun) read(file string) {
	text, err := os.ReadFile(filepath.Join(testenv.Unpacked(r.t, samplesDir), file))
	require.NoError(r.t, err)
	var want expectation
	var common filterArgs
	var more []string
	sets := []filterArgs{{}}
	for i, line := range strings.Split(string(text), "\n") {
		directive, value, _ := strings.Cut(strings.TrimLeft(line, "# "), ":")
		switch {
		case strings.TrimSpace(line) == "":
		case line[0] != '#':
			for _, set := range sets {
				args := filterArgs{}
				maps.Copy(args, common)
				maps.Copy(args, set)
				if r.holds(args["test.condition"], args) && r.holds(want.Constraint, args) {
					r.check(args, line, want, fmt.Sprintf("%s:%d %v", file, i+1, args))
				}
			}
			want = expectation{}
			r.lines++
		case directive == "failJSON":
			require.NoError(r.t, json.Unmarshal([]byte(value), &want))
		case directive == "fileOptions":
			require.NoError(r.t, json.Unmarshal([]byte(value), &common))
		case directive == "filterOptions":
			sets = nil
			require.NoError(r.t, json.Unmarshal([]byte("["+strings.Trim(value, " []\r")+"]"), &sets))
		case directive == "addFILE":
			name, err := strconv.Unquote(strings.TrimSpace(value))
			require.NoError(r.t, err)
			more = append(more, name)
		}
	}
	for _, name := range more {
		r.read(name)
	}
}

func (r *sampleRun) check(args filterArgs, line string, want expectation, where string) {
	// Newer samples have dated lines under this logtype too, as journalctl prints them.
	journal := args["logtype"] == "journal" && !strings.HasPrefix(line, "20")
	t, d := r.t, r.detector(args, journal)
	if journal {
		line = "2005-08-14T10:00:00.000000+00:00 " + args["test.prefix-line"] + line
	}
	// The state makes the round at every line, so that nothing can be missing from it.
	state, err := d.MarshalBinary()
	require.NoError(t, err)
	require.NoError(t, d.UnmarshalBinary(state))

	failed := false
	for f := range d.Scan(t.Context(), []byte(line+"\n")) {
		failed = !f.NoFail
		if want.Host != nil {
			assert.Equal(t, strings.ToLower(*want.Host), strings.ToLower(f.ID()), where)
		}
		if want.User != nil {
			assert.Equal(t, *want.User, f.Fields()["user"], where)
		}
		if want.Users != nil {
			assert.ElementsMatch(t, want.Users, f.Users(), where)
		}
		if want.Attempts > 0 {
			assert.Len(t, f.Lines(), want.Attempts, where)
		}
		if want.Time != nil && !journal {
			wanted, err := time.ParseInLocation("2006-1-2T15:04:05", *want.Time, r.zone)
			require.NoError(t, err)
			assert.WithinDuration(t, wanted, f.Time(), time.Millisecond, where)
		}
	}
	assert.Equal(t, want.Match, failed, "%s: %s", where, line)
}

// withTestFilters adds the two filters that the package has only for its samples.
func withTestFilters(t *testing.T) (dir string) {
	dir = t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS(testenv.Unpacked(t, configDir))))
	paths, err := filepath.Glob(filepath.Join(testenv.Unpacked(t, samplesDir), "../../config/filter.d/zzz-*.conf"))
	require.NoError(t, err)
	for _, path := range paths {
		text, err := os.ReadFile(path)
		require.NoError(t, err)
		text = regexp.MustCompile(`\S*/common\.conf`).ReplaceAll(text, []byte("common.conf"))
		require.NoError(t, os.WriteFile(filepath.Join(dir, "filter.d", filepath.Base(path)), text, 0o600))
	}
	return dir
}

func TestDebiansFiltersAgreeWithTheirSamples(t *testing.T) {
	zone, err := time.LoadLocation("Europe/Berlin")
	require.NoError(t, err)
	dir := withTestFilters(t)
	paths, err := filepath.Glob(filepath.Join(dir, "filter.d", "*.conf"))
	require.NoError(t, err)
	var filters, lines int
	for _, path := range paths {
		name := strings.TrimSuffix(filepath.Base(path), ".conf")
		if strings.HasSuffix(name, "common") {
			continue
		}
		t.Run(name, func(t *testing.T) {
			r := &sampleRun{t: t, dir: dir, name: name, zone: zone, detectors: map[string]*fail2ban.Detector{}}
			r.read(name)
			require.Positive(t, r.lines)
			filters, lines = filters+1, lines+r.lines
		})
	}
	t.Logf("%d filters, %d lines", filters, lines)
	require.GreaterOrEqual(t, filters, 91)
}

func firstMatchingSample(t *testing.T, filter *fail2ban.Filter, name string) string {
	text, err := os.ReadFile(filepath.Join(testenv.Unpacked(t, samplesDir), name))
	require.NoError(t, err)
	for f := range detector(t, *filter).Scan(t.Context(), regexp.MustCompile(`(?m)^(#.*)?\n`).ReplaceAll(text, nil)) {
		return strings.Join(f.Lines(), "\n") + "\n"
	}
	t.Fatalf("no sample of %s matches", name)
	return ""
}
