//go:build linux

package nftfw

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/patterns"
)

// settings are the pattern files and the feeds, as a service read them at its start.
type settings struct {
	stamp    string // see settingsStamp
	patterns []*patterns.File
	feeds    []namedFeed
	report   Report
}

func (f *Firewall) readSettings(onFeedChange func()) settings {
	s := settings{stamp: f.settingsStamp()}
	s.patterns = f.readPatterns(&s.report)
	feeds, err := f.feeds(onFeedChange)
	s.feeds = feeds
	s.report.problem(err)
	return s
}

// settingsStamp returns text that changes when a pattern file or a feed's file does.
func (f *Firewall) settingsStamp() string {
	var stamp strings.Builder
	for _, dir := range []string{f.patternsDir(), f.sectionDir(firewall.Blacknets)} {
		entries, _ := os.ReadDir(dir) // reading them reports it
		for _, e := range entries {
			if isPatternFile(e.Name()) || strings.EqualFold(filepath.Ext(e.Name()), ".feed") {
				if info, err := os.Stat(filepath.Join(dir, e.Name())); err == nil {
					fmt.Fprintln(&stamp, e.Name(), info.Size(), info.ModTime().UnixNano())
				}
			}
		}
	}
	return stamp.String()
}

// becameReadable reports whether a file that s could not read at all can be read now.
// No watch tells of that when the cause was outside the file, as a lack of descriptors is.
func (f *Firewall) becameReadable(s *settings) bool {
	before := s.report.Problems
	if !slices.ContainsFunc(before, func(p Problem) bool { return p.Line == 0 }) {
		return false
	}
	now := f.readSettings(nil).report.Problems
	isGone := func(p Problem) bool { return !slices.Contains(now, p) }
	isNewFailure := func(p Problem) bool { return p.Line == 0 && !slices.Contains(before, p) }
	return slices.ContainsFunc(before, isGone) && !slices.ContainsFunc(now, isNewFailure)
}
