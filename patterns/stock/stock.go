// Package stock holds ready-made pattern files for 26 daemons, four more for
// scanners, and firewall-feedback for the kernel's log of refused packets. [Names]
// lists them, and each starts with a comment on what it counts and needs.
//
// Use [Load] to match with them, and [FS] to install them for people to edit.
// Pass their matches through a [Once], so that one attempt counts once.
//
// The expressions are anchored: text that a client chooses, such as a user name or
// a URL, cannot get another address banned. Some daemons let a client write whole
// lines, which no expression can tell from theirs. Their files say so.
package stock

import (
	"embed"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/nftward/nftward/patterns"
)

const extension = ".patterns"

//go:embed *.patterns
var files embed.FS

// FS returns the pattern files, each as NAME.patterns in its root.
func FS() fs.FS { return files }

// Names returns the names that Load knows, in order.
func Names() []string {
	entries, _ := files.ReadDir(".")
	var names []string
	for _, entry := range entries {
		names = append(names, strings.TrimSuffix(entry.Name(), extension))
	}
	slices.Sort(names)
	return names
}

// Load parses a pattern file, such as "openssh". The caller may change the result.
func Load(name string) (*patterns.File, error) {
	file, err := files.Open(name + extension)
	if err != nil {
		return nil, fmt.Errorf("no stock patterns are named %q; choose from %s", name, strings.Join(Names(), ", "))
	}
	defer file.Close()
	return patterns.Read(name+extension, file)
}
