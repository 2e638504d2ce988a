package offences

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/nftward/nftward/patterns"
)

// Place returns the cleaned glob that a pattern file means on this host: the first
// with a log, or else the first whose directory is there. It is empty if the file has none.
func Place(file *patterns.File) string {
	globs := file.Globs()
	if len(globs) == 0 {
		return ""
	}
	if len(globs) > 1 {
		for _, fits := range []func(string) bool{LogExists, func(glob string) bool { return len(Logs(filepath.Dir(glob))) > 0 }} {
			if i := slices.IndexFunc(globs, fits); i >= 0 {
				return filepath.Clean(globs[i])
			}
		}
	}
	return filepath.Clean(globs[0])
}

// Logs returns the paths that a pattern file's glob matches.
func Logs(glob string) []string {
	found, _ := filepath.Glob(inGoSyntax(glob))
	return found
}

func inGoSyntax(glob string) string { return strings.ReplaceAll(glob, "[!", "[^") }

// LogExists is also true while a rotation has moved the log and not yet made the next.
func LogExists(glob string) bool {
	return len(Logs(glob)) > 0 || slices.ContainsFunc(Logs(glob+"?*"), func(path string) bool {
		info, err := os.Stat(path)
		return err == nil && time.Since(info.ModTime()) < time.Hour
	})
}
