//go:build linux

package install

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/internal/atomicfile"
	"github.com/nftward/nftward/internal/persist"
	"github.com/nftward/nftward/internal/regular"
)

const (
	// formatVersion covers every file in the state directory.
	formatVersion = 1
	// namedSetsVersion is that of a manifest with named sets, which earlier releases could not load.
	namedSetsVersion = 2
)

// versioned begins each stored record.
type versioned struct {
	Version int `json:"version"`
}

var thisVersion = versioned{formatVersion}

// readRecord returns nil for a file that is missing or damaged: all state can be
// made again. A newer version is an error, so that nothing overwrites it.
func readRecord[T any](path string) (*T, error) {
	data, err := regular.ReadFile(path, regular.MaxRecord)
	if err != nil {
		return nil, unlessMissing(err)
	}
	record := new(T)
	err = persist.DecodeJSON(data, formatVersion, record)
	if errors.Is(err, ErrNewerFormat) && filepath.Base(path) == manifestFile {
		err = persist.DecodeJSON(data, namedSetsVersion, record)
	}
	if errors.Is(err, ErrNewerFormat) {
		return nil, fmt.Errorf("%s: %w", path, err)
	} else if err != nil {
		return nil, nil
	}
	return record, nil
}

func writeRecord[T any](path string, record *T) error {
	data, err := json.Marshal(record)
	if err != nil {
		return err
	}
	return atomicfile.Write(path, append(data, '\n'), 0o644)
}

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func remove(path string) error { return unlessMissing(os.Remove(path)) }

// writeSynced makes a file under a name that nobody reads yet.
func writeSynced(path string, perm fs.FileMode, pieces ...[]byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return err
	}
	for _, piece := range pieces {
		if err == nil {
			_, err = f.Write(piece)
		}
	}
	return errors.Join(err, f.Chmod(perm), f.Sync(), f.Close())
}

// unshare removes the files in build.d and test.d that are links of installed ones. The
// original nftfw writes those folders in place and copies them over install.d, which fails for a link.
func (in *Installer) unshare() {
	for _, dir := range []string{buildDir, testDir} {
		entries, _ := os.ReadDir(in.path(dir)) // it may be missing
		for _, entry := range entries {
			var info unix.Stat_t
			if path := filepath.Join(in.path(dir), entry.Name()); unix.Lstat(path, &info) == nil && info.Nlink > 1 {
				_ = os.Remove(path) // the next load tries again
			}
		}
	}
}

// replaceDir moves a directory to dst, and what was there to src.
func replaceDir(src, dst string) error {
	if unix.Renameat2(unix.AT_FDCWD, src, unix.AT_FDCWD, dst, unix.RENAME_EXCHANGE) == nil {
		return nil
	}
	// There is no dst yet, or the file system cannot exchange. A crash in between
	// leaves no state, and the next load is then a full one.
	aside := dst + ".old"
	if err := errors.Join(os.RemoveAll(aside), unlessMissing(os.Rename(dst, aside))); err != nil {
		return err
	}
	if err := os.Rename(src, dst); err != nil {
		return errors.Join(err, unlessMissing(os.Rename(aside, dst)))
	}
	_ = os.Rename(aside, src) // only tidiness
	return nil
}
