package jailconf

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/nftward/nftward/internal/atomicfile"
	"github.com/nftward/nftward/internal/regular"
	"github.com/nftward/nftward/internal/textfile"
)

// maxDepth stops a copy that symbolic links lead in a circle.
const maxDepth = 16

// Copy copies a directory of configuration, whole or not at all. Files keep their modes,
// and a symbolic link becomes what it leads to. The error wraps [fs.ErrExist] if to holds
// anything already.
//
// It returns the lines that name something in from, which the copy still depends on.
func Copy(from, to string) (stillNamed Problems, err error) {
	if entries, _ := os.ReadDir(to); len(entries) > 0 {
		return nil, fmt.Errorf("%s: %w", to, fs.ErrExist)
	}
	c := copier{}
	if c.from, err = filepath.Abs(from); err != nil {
		return nil, err
	}
	if c.to, err = filepath.Abs(to); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(c.to), 0o755); err != nil {
		return nil, err
	}
	temp, err := atomicfile.TempDir(c.to)
	if err != nil {
		return nil, err
	}
	defer temp.Close()
	defer os.RemoveAll(temp.Name())
	c.temp = temp.Name()
	if err := c.copy(".", 0); err != nil {
		return nil, err
	}
	_ = os.Remove(c.to) // an empty one
	if err := os.Rename(c.temp, c.to); err != nil {
		return nil, err
	}
	return c.stillNamed, atomicfile.SyncDir(filepath.Dir(c.to))
}

type copier struct {
	from, to, temp string
	stillNamed     Problems
}

func (c *copier) copy(name string, depth int) error {
	source, target := filepath.Join(c.from, name), filepath.Join(c.temp, name)
	info, err := os.Stat(source)
	switch {
	case depth > maxDepth:
		return fmt.Errorf("%s: too many levels of directories; remove the link that leads back", source)
	case source == c.temp, depth > 0 && errors.Is(err, fs.ErrNotExist): // a link to nothing
		return nil
	case err != nil:
		return err
	case info.Mode().IsRegular():
		data, err := regular.ReadFile(source, 1<<30)
		if err != nil {
			return err
		}
		c.findNames(name, data)
		return atomicfile.Write(target, data, info.Mode().Perm())
	case !info.IsDir():
		return nil
	}
	entries, err := os.ReadDir(source)
	if err == nil {
		err = os.MkdirAll(target, 0o700)
	}
	for i := 0; i < len(entries) && err == nil; i++ {
		err = c.copy(filepath.Join(name, entries[i].Name()), depth+1)
	}
	if err != nil {
		return err
	}
	return os.Chmod(target, info.Mode().Perm())
}

func (c *copier) findNames(name string, data []byte) {
	if ext := filepath.Ext(name); ext != ".conf" && ext != ".local" {
		return
	}
	for lines := textfile.NewScanner(name, bytes.NewReader(data)); lines.Scan(); {
		if strings.Contains(textfile.CutSpacedComment(lines.Text()), c.from+"/") {
			c.stillNamed = append(c.stillNamed, Problem{
				File: filepath.Join(c.to, name), Line: lines.Line(), Cause: "it names a file in " + c.from, Remedy: "point it at the copy before you remove that",
			})
		}
	}
}
