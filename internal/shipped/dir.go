package shipped

import (
	"bytes"
	"crypto/sha256"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/nftward/nftward/internal/atomicfile"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/internal/textfile"
	"github.com/nftward/nftward/patterns/stock"
)

const (
	extension      = ".patterns"
	disabledSuffix = ".disabled"
	// maxSize is far above any shipped file's.
	maxSize = 1 << 20
)

// versions has a line with the name and digest of every version that was ever shipped.
//
//go:embed versions.txt
var versions string

// A State says what a directory has under a shipped file's name.
type State string

// The states.
const (
	Absent   State = "absent"
	Disabled State = "disabled"
	Current  State = "current"
	Behind   State = "behind" // an earlier version that nobody has edited
	Edited   State = "edited"
)

// Enabled reports whether the file is in use.
func (s State) Enabled() bool { return s != Absent && s != Disabled }

// A Dir is a patterns.d.
type Dir struct {
	Path string
	// SSHPorts, if not nil, gives the ports that a new file for an ssh server bans.
	SSHPorts func() []uint16
}

// A Copy is what a Dir has of a shipped file.
type Copy struct {
	Path  string `json:"path"` // where it is while it is enabled
	State State  `json:"state"`

	text []byte
}

// Check refuses a name that is not a shipped file's.
func Check(name string) error {
	_, err := stock.Load(name)
	return err
}

// Look takes a name that has passed Check, as the other methods do.
func (d Dir) Look(name string) (Copy, error) {
	c := Copy{Path: filepath.Join(d.Path, name+extension), State: Absent}
	for _, suffix := range []string{"", disabledSuffix} {
		// The same patterns under the other extension would count each line twice.
		for _, path := range []string{c.Path, strings.TrimSuffix(c.Path, "s")} {
			if _, err := os.Lstat(path + suffix); errors.Is(err, fs.ErrNotExist) {
				continue
			}
			if c.Path, c.State = path, Disabled; suffix == "" {
				return c, c.read(name)
			}
			return c, nil
		}
	}
	return c, nil
}

func (c *Copy) read(name string) error {
	c.State = Edited
	file, err := regular.Open(c.Path)
	if err != nil {
		return err
	}
	defer file.Close()
	if c.text, err = io.ReadAll(io.LimitReader(textfile.Decode(file), maxSize)); err != nil {
		return err
	}
	switch version := Version(name, c.text); {
	case version == Version(name, content(name)):
		c.State = Current
	case strings.Contains(versions, version):
		c.State = Behind
	}
	return nil
}

var portsLine = regexp.MustCompile(`(?m)^ports *=.*$`)

// isForSSH reports whether a file's ports are the host's own, and so no edit.
func isForSSH(name string) bool {
	return slices.Contains([]string{"openssh", "openssh-scanners", "dropbear"}, name)
}

// Version returns the line of versions.txt for a file's text. Saving it with other
// line ends does not change that.
func Version(name string, text []byte) string {
	if isForSSH(name) {
		text = portsLine.ReplaceAllLiteral(text, []byte("ports ="))
	}
	sum := sha256.New()
	for line := range bytes.Lines(text) {
		if trimmed := textfile.Trim(string(line)); trimmed != "" {
			fmt.Fprintln(sum, trimmed)
		}
	}
	return fmt.Sprintf("%s %.12x\n", name, sum.Sum(nil))
}

func (d Dir) write(name, path string) error {
	text := content(name)
	if isForSSH(name) && d.SSHPorts != nil {
		ports := strings.ReplaceAll(strings.Trim(fmt.Sprint(d.SSHPorts()), "[]"), " ", ",")
		text = portsLine.ReplaceAllLiteral(text, []byte("ports = "+ports))
	}
	if err := os.MkdirAll(d.Path, 0o755); err != nil {
		return err
	}
	return atomicfile.Write(path, text, 0o644)
}

// Enable installs a file, or brings back one that was disabled. Like Disable and
// Update, it reports whether it changed anything.
func (d Dir) Enable(name string) (bool, error) {
	c, err := d.Look(name)
	switch c.State {
	case Absent:
		return true, d.write(name, c.Path)
	case Disabled:
		return true, os.Rename(c.Path+disabledSuffix, c.Path)
	}
	return false, err
}

// Disable puts a file aside with any edits. It puts one there if there is none, to
// record the choice.
func (d Dir) Disable(name string) (bool, error) {
	c, _ := d.Look(name) // one that cannot be read can be moved
	aside := c.Path + disabledSuffix
	switch c.State {
	case Disabled:
		return false, nil
	case Absent:
		return true, d.write(name, aside)
	}
	if _, err := os.Lstat(aside); err == nil {
		return false, fmt.Errorf("%s is in the way; remove it, or the file itself", diag.Escape(aside))
	}
	return true, os.Rename(c.Path, aside)
}

// Update replaces a file that is behind. An ssh server's keeps its ports.
func (d Dir) Update(name string) (bool, error) {
	c, err := d.Look(name)
	if c.State != Behind {
		return false, err
	}
	text := content(name)
	if isForSSH(name) {
		text = portsLine.ReplaceAllLiteral(text, bytes.TrimSpace(bytes.Join(portsLine.FindAll(c.text, -1), []byte("\n"))))
	}
	return true, atomicfile.Write(c.Path, text, 0o644)
}
