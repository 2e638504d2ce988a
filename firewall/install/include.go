//go:build linux

package install

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/internal/textfile"
)

// maxIncludeDepth is nft's own limit.
const maxIncludeDepth = 16

// The endings of a section's file names.
const (
	declarationsSuffix = "_sets_init.nft"
	elementsSuffix     = "_sets.nft"
	rulesSuffix        = ".nft"
)

// includeLine is how an expanded template includes one of the sections' files.
func includeLine(name string) string { return `include "` + name + "\"\n" }

// sectionFile splits the name of one of the sections' files.
func sectionFile(name string) (_ firewall.Section, suffix string, ok bool) {
	for _, s := range allSections() {
		suffix, ok := strings.CutPrefix(name, s.String())
		if ok && (suffix == rulesSuffix || hasSets(s) && (suffix == declarationsSuffix || suffix == elementsSuffix)) {
			return s, suffix, true
		}
	}
	return 0, "", false
}

// An expander puts users' files in place of the lines that include them, so that
// what is stored and saved for the next boot depends on no other file.
type expander struct {
	dirs []string // searched for relative names
	out  text
}

// expand returns f with nothing included but the sections' files, each by an [includeLine].
func expand(f firewall.File, templateDir string) (*text, error) {
	x := expander{dirs: []string{templateDir, "/etc"}}
	err := x.add(f.Text, f.Origin, 0)
	return &x.out, err
}

func (x *expander) add(data []byte, origin func(line int) firewall.Origin, depth int) error {
	done, line := 0, 1
	copyTo := func(end int) {
		for piece := range bytes.Lines(data[done:end]) {
			whole := piece[len(piece)-1] == '\n'
			if whole || len(bytes.TrimSpace(piece)) > 0 {
				x.out.writeLine(piece, origin(line))
			}
			if whole {
				line++
			}
		}
	}
	var previous token
	for t := range tokens(data) {
		if previous.word == "include" && t.word[0] == '"' {
			copyTo(previous.start)
			if err := x.include(strings.Trim(t.word, `"`), origin(line), depth); err != nil {
				return err
			}
			if done = t.end; bytes.HasPrefix(data[done:], []byte("\n")) {
				done, line = done+1, line+1
			}
		}
		previous = t
	}
	copyTo(len(data))
	return nil
}

func (x *expander) include(name string, at firewall.Origin, depth int) error {
	if _, _, ok := sectionFile(filepath.Clean(name)); ok {
		x.out.writeLine([]byte(includeLine(filepath.Clean(name))), at)
		return nil
	}
	refuse := func(cause, remedy string) error {
		return Problems{problemAt(at, "cannot include "+diag.Quote(name)+": "+cause, remedy)}
	}
	paths, err := x.find(name)
	if err != nil {
		return refuse(err.Error(), "correct the name, or remove the line")
	}
	for _, path := range paths {
		if depth == maxIncludeDepth || len(x.out.data) > textfile.MaxSize {
			return refuse("the includes are over 16 deep, or over 64 MiB", "look for a file that includes itself")
		}
		data, err := readLines(path)
		if err != nil {
			return refuse(err.Error(), "make it a readable text file")
		}
		if err := x.add(data, func(line int) firewall.Origin { return firewall.Origin{File: path, Line: line} }, depth+1); err != nil {
			return err
		}
	}
	return nil
}

// find resolves a name as nft does: a wildcard may match nothing, and skips dot files.
func (x *expander) find(name string) ([]string, error) {
	dirs := x.dirs
	if filepath.IsAbs(name) {
		dirs = []string{""}
	}
	wildcard := strings.ContainsAny(name, "*?[")
	for _, dir := range dirs {
		paths, err := filepath.Glob(filepath.Join(dir, name))
		if err != nil {
			return nil, err
		}
		paths = slices.DeleteFunc(paths, func(path string) bool {
			info, err := os.Stat(path)
			return wildcard && (filepath.Base(path)[0] == '.' || err == nil && info.IsDir())
		})
		if len(paths) > 0 {
			return paths, nil
		}
	}
	if wildcard {
		return nil, nil
	}
	return nil, errors.New("there is no such file")
}

func readLines(path string) (data []byte, _ error) {
	f, err := regular.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	lines := textfile.NewScanner(path, f)
	for lines.Scan() {
		data = append(append(data, lines.Raw()...), '\n')
	}
	return data, lines.Err()
}

func problemAt(at firewall.Origin, cause, remedy string) Problem {
	if at.Script != "" {
		cause = "in the output of " + at.Script + ": " + cause
	}
	return Problem{File: at.File, Line: at.Line, Cause: cause, Remedy: remedy}
}
