//go:build linux

package install

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/nftward/nftward/internal/atomicfile"
	"github.com/nftward/nftward/internal/regular"
)

const shebang = "#!/usr/sbin/nft -f\n"

// confHeader names the build, so that two lines tell whether the file is current.
func confHeader(b *build) []byte {
	return fmt.Appendf(nil, "%s# Firewall %s, saved by nftward. The next load overwrites this file.\n", shebang, b.id())
}

func (in *Installer) confHolds(b *build) bool {
	if in.conf == "" {
		return true
	}
	f, err := regular.Open(in.conf)
	if err != nil {
		return false
	}
	defer f.Close()
	want := confHeader(b)
	got := make([]byte, len(want))
	_, err = io.ReadFull(f, got)
	return err == nil && bytes.Equal(got, want)
}

// A stagedConf is the next boot file, complete but under another name. The zero value is none.
type stagedConf struct {
	*atomicfile.Staged
	dir string
}

func (in *Installer) stageConf(b *build) (stagedConf, error) {
	if in.confHolds(b) {
		return stagedConf{}, nil
	}
	script, err := b.script(recipe{elements: true, flush: true})
	if err != nil {
		return stagedConf{}, err
	}
	return in.stageConfText(confHeader(b), script.data)
}

func (in *Installer) stageConfText(header, script []byte) (stagedConf, error) {
	if in.conf == "" {
		return stagedConf{}, nil
	}
	path, perm := in.conf, fs.FileMode(0o644)
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved // the system may read it under the other name
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return stagedConf{}, fmt.Errorf("save the firewall for the next boot: %s is not a regular file", path)
	} else if err == nil {
		perm = info.Mode().Perm()
	}
	staged, err := atomicfile.Stage(path, perm, func(w io.Writer) error {
		_, err := io.Copy(w, io.MultiReader(bytes.NewReader(header), bytes.NewReader(script)))
		return err
	})
	if err != nil {
		return stagedConf{}, fmt.Errorf("save the firewall for the next boot as %s: %w", path, err)
	}
	return stagedConf{staged, filepath.Dir(path)}, nil
}

func (c stagedConf) publish() error {
	if c.Staged == nil {
		return nil
	} else if err := c.Publish(); err != nil {
		return err
	}
	return atomicfile.SyncDir(c.dir)
}
