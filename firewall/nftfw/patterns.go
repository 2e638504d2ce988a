//go:build linux

package nftfw

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/nftfw/internal/evidence"
	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/offences"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/internal/shipped"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/stock"
)

func (f *Firewall) patternsDir() string { return filepath.Join(f.config.Dir, "patterns.d") }

func isPatternFile(name string) bool {
	ext := strings.ToLower(filepath.Ext(name))
	return (ext == ".patterns" || ext == ".pattern") && !strings.HasPrefix(filepath.Base(name), ".")
}

// readPatterns returns the good part of patterns.d, in order of name.
func (f *Firewall) readPatterns(report *Report) (files []*patterns.File) {
	entries, err := os.ReadDir(f.patternsDir())
	if !errors.Is(err, fs.ErrNotExist) {
		report.problem(err)
	}
	for _, e := range entries {
		if !isPatternFile(e.Name()) {
			continue
		}
		file, err := readPatternFile(filepath.Join(f.patternsDir(), e.Name()))
		if report.problem(err); file != nil {
			files = append(files, file)
			report.add(Report{Notes: file.Notes})
		}
	}
	return files
}

func readPatternFile(path string) (*patterns.File, error) {
	r, err := regular.Open(path)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return patterns.Read(path, r)
}

// reservedPorts returns the port lists that patterns ban. Their sets always exist,
// so that a first ban is as quick as any other.
func (f *Firewall) reservedPorts() (reserve []firewall.Ports) {
	for _, file := range f.readPatterns(new(Report)) {
		if ports := bannedPorts(file); len(ports) > 0 && len(file.Exprs) > 0 {
			reserve = appendNew(reserve, firewall.Ports{}, ports.Set())
		}
	}
	return reserve
}

// bannedPorts returns none for a file that bans nothing.
func bannedPorts(file *patterns.File) evidence.Ports {
	if file.Ports.Kind == patterns.PortsAll {
		return evidence.ListPorts(firewall.Ports{})
	}
	return file.Ports.Numbers
}

// isShipped reports whether a file is one of the shipped ones, on its usual log.
func isShipped(file *patterns.File) bool {
	original, err := stock.Load(file.Name)
	return err == nil && slices.Contains(original.Globs(), file.Glob)
}

func (f *Firewall) noteOutdatedPatterns(report *Report) {
	for _, name := range stock.Names() {
		if c, _ := (shipped.Dir{Path: f.patternsDir()}).Look(name); c.State == shipped.Behind { // readPatterns reports a failure
			report.add(Report{Notes: Problems{{File: c.Path, Cause: "it is behind the shipped version", Remedy: `run "nftfw patterns update"`}}})
		}
	}
}

// noteIfAbsent warns of a log that is not there, unless the daemon is plainly just not installed.
func noteIfAbsent(g offences.Group, input intake.Input[ipdb.Offence], report *Report) {
	if input.Fallback != nil || g.Glob == "" || intake.LogExists(g.Glob) {
		return
	}
	for _, file := range g.Files {
		if !isShipped(file) {
			report.add(Report{Notes: Problems{{File: file.Path, Cause: "there is no log " + g.Glob, Remedy: `correct "file =", or remove the pattern file`}}})
		}
	}
}
