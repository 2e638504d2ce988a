package offences

import (
	"path/filepath"
	"slices"

	"github.com/nftward/nftward/internal/intake"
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
		for _, fits := range []func(string) bool{intake.LogExists, func(glob string) bool { return len(intake.Logs(filepath.Dir(glob))) > 0 }} {
			if i := slices.IndexFunc(globs, fits); i >= 0 {
				return filepath.Clean(globs[i])
			}
		}
	}
	return filepath.Clean(globs[0])
}
