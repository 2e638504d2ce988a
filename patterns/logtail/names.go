package logtail

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
)

const datePattern = `[._-](?:\d{4}-?\d\d-?\d\d|\d{10})[\d._:T-]*`

// rotatedName matches auth.log.1, auth.log-20260131, auth.log.old and
// auth-2026-01-31.log. Its groups make up auth.log.
var rotatedName = regexp.MustCompile(`^(.+?)(?:(?:\.\d{1,4}|\.old|` + datePattern + `)+|` + datePattern + `(\.[a-z]+))$`)

// liveName returns the name that a file had before it was rotated or
// compressed: its own name, if it was neither.
func liveName(name string) string {
	if ext := filepath.Ext(name); unpackerFor(ext) != nil {
		name = strings.TrimSuffix(name, ext)
	}
	if m := rotatedName.FindStringSubmatch(name); m != nil {
		return m[1] + m[2]
	}
	return name
}

// A glob is a shell pattern for logs.
type glob struct {
	id        digest
	dir, name string // both are patterns
	prefix    string // of every name that the glob covers
}

func parseGlobs(patterns []string) ([]glob, error) {
	if len(patterns) == 0 {
		return nil, errors.New("no log file is named; give at least one path or glob")
	}
	var globs []glob
	for _, pattern := range patterns {
		clean := filepath.Clean(strings.ReplaceAll(pattern, "[!", "[^"))
		if _, err := filepath.Match(clean, ""); err != nil || pattern == "" {
			return nil, fmt.Errorf("%q is not a valid path or glob; close each [ or write it as \\[", pattern)
		}
		name := filepath.Base(clean)
		globs = append(globs, glob{id: digestOf([]byte(clean)), dir: filepath.Dir(clean), name: name, prefix: fixedPrefix(name)})
	}
	return globs, nil
}

// fixedPrefix returns the start of a pattern that neither a wildcard nor a
// rotation changes. A date may be put before the extension.
func fixedPrefix(pattern string) string {
	if i := strings.IndexAny(pattern, `*?[\`); i >= 0 {
		pattern = pattern[:i]
	}
	return strings.TrimSuffix(pattern, filepath.Ext(pattern))
}

func hasWildcard(path string) bool { return strings.ContainsAny(filepath.ToSlash(path), `*?[\`) }

// names reports whether the glob matches a file name. As in the shell, a
// wildcard does not match a leading dot, which keeps editors' files out.
func (g glob) names(name string) bool {
	ok, _ := filepath.Match(g.name, name)
	return ok && (!strings.HasPrefix(name, ".") || strings.HasPrefix(g.name, "."))
}

// covers reports whether the glob matches a file name, or did before a rotation.
func (g glob) covers(name string) bool {
	// Most neighbours in a directory fail the first test, which is cheaper than liveName.
	return strings.HasPrefix(name, g.prefix) && (g.names(name) || g.names(liveName(name)))
}

// dirs returns the directories that the glob's logs are in.
func (g glob) dirs() []string {
	dirs, _ := filepath.Glob(g.dir)
	return dirs
}

// ancestors returns the directories in which a new one for dirs can appear.
func (g glob) ancestors() []string {
	var all []string
	found := g.dirs()
	for dir := g.dir; (len(found) == 0 || strings.ContainsAny(dir, "*?[")) && dir != filepath.Dir(dir); {
		dir = filepath.Dir(dir)
		found, _ = filepath.Glob(dir)
		all = append(all, found...)
	}
	return all
}
