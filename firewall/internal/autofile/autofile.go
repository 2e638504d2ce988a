// Package autofile writes the .auto files of a list, many at a time.
package autofile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/atomicfile"
)

// Few is the most files that are synced one by one. More share a sync of the file
// system, which costs far less for each, but also waits for other programs' writes.
const Few = 32

// A Batch is files that are complete and on disk, and not yet in their directory.
type Batch struct {
	dir     string
	date    time.Time
	staging *os.File        // nil if no file is new
	same    map[string]bool // the files that have their content already
}

// Stage prepares files, by name. It changes nothing that a reader of dir sees, so it
// needs no lock. Call Discard on the result in any case.
func Stage(dir string, files map[string]firewall.Ports, date time.Time) (*Batch, error) {
	b := &Batch{dir: dir, date: date, same: map[string]bool{}}
	if err := os.Mkdir(dir, 0o755); err != nil && !errors.Is(err, fs.ErrExist) {
		return b, err
	}
	contents := map[string]string{}
	for name, ports := range files {
		content := strings.ReplaceAll(ports.String(), ",", "\n") + "\n"
		if holdsText(filepath.Join(dir, name), content) {
			b.same[name] = true
		} else {
			contents[name] = content
		}
	}
	if len(contents) == 0 {
		return b, nil
	}
	return b, b.write(contents)
}

func (b *Batch) write(contents map[string]string) (err error) {
	if b.staging, err = atomicfile.TempDir(filepath.Join(b.dir, "new.auto")); err != nil {
		return err
	}
	giveAway := ownerSetter(b.dir)
	if len(contents) > Few && canSyncAll {
		for name, content := range contents {
			if err := b.writeFile(name, content, giveAway, false); err != nil {
				return err
			}
		}
		return syncAll(b.staging)
	}
	var writers errgroup.Group
	writers.SetLimit(8) // their syncs share commits of the file system's journal
	for name, content := range contents {
		writers.Go(func() error { return b.writeFile(name, content, giveAway, true) })
	}
	return writers.Wait()
}

func (b *Batch) writeFile(name, content string, giveAway func(*os.File), sync bool) error {
	// O_NONBLOCK means nothing to a file, but spares package os four system calls.
	f, err := os.OpenFile(filepath.Join(b.staging.Name(), name), os.O_WRONLY|os.O_CREATE|os.O_EXCL|syscall.O_NONBLOCK, 0o644)
	if err != nil {
		return err
	}
	giveAway(f)
	_, err = f.WriteString(content)
	err = errors.Join(err, f.Chmod(0o644), os.Chtimes(f.Name(), b.date, b.date))
	if err == nil && sync {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

// Publish puts some of the files in place, each whole and as one event for those who
// watch the directory. It returns the names for which that worked.
func (b *Batch) Publish(names []string) (done []string, failure error) {
	for _, name := range names {
		err := b.publish(name)
		if err == nil {
			done = append(done, name)
		} else {
			failure = err // one file that cannot be replaced does not keep the others out
		}
	}
	if b.staging != nil && len(done) > 0 {
		failure = errors.Join(failure, atomicfile.SyncDir(b.dir))
	}
	return done, failure
}

func (b *Batch) publish(name string) error {
	path := filepath.Join(b.dir, name)
	if b.same[name] {
		return os.Chtimes(path, b.date, b.date)
	}
	if err := syscall.Rename(filepath.Join(b.staging.Name(), name), path); err != nil {
		return &fs.PathError{Op: "replace", Path: path, Err: err}
	}
	return nil
}

// Discard removes what was not published.
func (b *Batch) Discard() {
	if b.staging != nil {
		removeStaging(b.staging)
	}
}

// holdsText reports whether path is a plain file, not a link, with this content.
func holdsText(path, content string) bool {
	if info, err := os.Lstat(path); err != nil || !info.Mode().IsRegular() || info.Size() != int64(len(content)) {
		return false
	}
	data, err := os.ReadFile(path)
	return err == nil && string(data) == content
}
