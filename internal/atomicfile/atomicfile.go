// Package atomicfile replaces files so that a reader, or the next boot, finds
// either the old content or the new.
package atomicfile

import (
	"bufio"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
)

// Write replaces the file at path with data.
func Write(path string, data []byte, perm fs.FileMode) error {
	return WriteFunc(path, perm, func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
}

// WriteFunc replaces the file at path with what fill writes. If path is a
// symbolic link, the link is replaced and its target is left alone. It removes
// what a killed writer of the same path left behind.
func WriteFunc(path string, perm fs.FileMode, fill func(io.Writer) error) error {
	staged, err := Stage(path, perm, fill)
	if err != nil {
		return err
	}
	if err := staged.Publish(); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// A Staged is the next content of a file, complete and on disk under another name.
type Staged struct {
	path string
	temp *os.File // nil once published or discarded
}

// Stage is the first half of [WriteFunc], for a caller that has more to do before
// the file may change. Call Publish or Discard on the result.
func Stage(path string, perm fs.FileMode, fill func(io.Writer) error) (*Staged, error) {
	temp, err := createTemp(path)
	if err != nil {
		return nil, err
	}
	w := bufio.NewWriterSize(temp, 64<<10)
	if err = fill(w); err == nil {
		err = errors.Join(w.Flush(), temp.Chmod(perm), temp.Sync())
	}
	s := &Staged{path, temp}
	if err != nil {
		s.Discard()
		return nil, err
	}
	return s, nil
}

// Publish replaces the file. The change survives a power cut after [SyncDir],
// which can serve many files.
func (s *Staged) Publish() error {
	if runtime.GOOS == "windows" {
		_ = s.temp.Close() // an open file cannot be renamed there
	}
	if err := os.Rename(s.temp.Name(), s.path); err != nil {
		s.Discard()
		return err
	}
	_ = s.temp.Close() // last, since that ends the lock; Sync has reported any error
	s.temp = nil
	return nil
}

// Discard removes the staged content. It does nothing after Publish, or on nil.
func (s *Staged) Discard() {
	if s == nil || s.temp == nil {
		return
	}
	if runtime.GOOS == "windows" {
		_ = s.temp.Close()
	}
	_ = os.Remove(s.temp.Name()) // or else it is a leftover like any other
	_ = s.temp.Close()
	s.temp = nil
}

// SyncDir makes the creations, renames and removals in dir survive a power cut.
func SyncDir(dir string) error {
	if runtime.GOOS == "windows" {
		return nil // directories cannot be synced there
	}
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}
