package logtail

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

type fileID struct{ device, inode uint64 }

// A stage is how far through rotation a file is. Text only ever gets copied
// from a file to one of the same or a later stage.
type stage int

const (
	live stage = iota
	rotated
	compressed
)

// A file is a log, or a rotated form of one.
type file struct {
	handle    *os.File  // nil while the file is closed
	nearLimit bool      // handle is among the last descriptors that the process may have
	keepUntil time.Time // a rotated file stays open until then
	archive   *archive  // nil for a plain file
	id        fileID
	watch     int // the watcher's name for it

	// The last scan saw these.
	path     string
	log      string  // the file's name before rotation
	formerly logName // for a file that was found under a name unlike its log's
	series   *series
	stage    stage
	info     fs.FileInfo
	settled  bool // head is valid for as long as the size and date are those of info
	listed   bool // a glob covers it
	origin   origin
	deleted  bool
	head     []byte // the start of the text

	// tracked says that the file is to be read from mark. A copy is not.
	tracked  bool
	mark     mark
	pending  bool // it may have lines after mark
	lastTurn int
	slot     int // of mark, in the encoder
	// searched is how far the unfinished line at mark is known to go.
	searched int64
	// stalled is the size at which the file gave all that it could.
	stalled int64
	readErr error // of the last read
	// misformed is what is wrong with the file's start, and warned what was last logged of that.
	misformed, warned string
}

// errMoved means that a closed file is no longer at its path.
var errMoved = errors.New("the file has moved")

func openFile(path string) (*file, error) {
	handle, info, err := openRegular(path)
	if err != nil {
		return nil, err
	}
	f := &file{id: idOf(info), info: info}
	if unpack := unpackerFor(filepath.Ext(path)); unpack != nil {
		f.archive = &archive{unpack: unpack}
	}
	f.attach(handle)
	f.rename(path)
	return f, nil
}

// reopen opens f if it is closed.
func (f *file) reopen() error {
	if f.handle != nil {
		return nil
	}
	handle, info, err := openRegular(f.path)
	switch {
	case isAbsent(err):
		return errMoved
	case err != nil:
		return err
	case idOf(info) != f.id, f.archive != nil && f.head != nil && !sameState(f.info, info):
		_ = handle.Close()
		return errMoved
	}
	f.attach(handle)
	f.setInfo(info)
	return nil
}

func (f *file) attach(handle *os.File) {
	f.handle, f.nearLimit = handle, isNearLimit(handle)
	if f.archive != nil {
		f.archive.packed = handle
	}
}

func openRegular(path string) (*os.File, fs.FileInfo, error) {
	handle, err := os.OpenFile(path, openFlags, 0)
	if err != nil {
		return nil, nil, err
	}
	info, err := handle.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = notRegular(path)
	}
	if err != nil {
		_ = handle.Close()
		return nil, nil, err
	}
	return handle, info, nil
}

func sameState(a, b fs.FileInfo) bool { return a.Size() == b.Size() && a.ModTime().Equal(b.ModTime()) }

func (f *file) setInfo(info fs.FileInfo) {
	f.info, f.settled = info, f.settled && sameState(f.info, info)
}

// written notes that the kernel has reported a write to f.
func (f *file) written() {
	f.pending = true
	if f.handle == nil {
		return
	}
	if info, err := f.handle.Stat(); err == nil {
		f.setInfo(info)
	}
}

// hasUnread reports whether f is worth reading, by the size that was last seen.
func (f *file) hasUnread() bool {
	if !f.tracked || f.stage != live && f.stalled == f.info.Size() {
		return false
	}
	if f.archive != nil {
		return !f.mark.Done
	}
	return f.mark.Offset < f.info.Size()
}

// keepAfter keeps f open for a while after a moment at which it was in use.
func (f *file) keepAfter(used time.Time) {
	if until := used.Add(writerGrace); until.After(f.keepUntil) {
		f.keepUntil = until
	}
}

func notRegular(path string) error {
	return &fs.PathError{Op: "read", Path: path, Err: errors.New("not a regular file; have the log written to one")}
}

func (f *file) rename(path string) {
	if path != f.path {
		f.path, f.log = path, liveName(filepath.Base(path))
	}
	switch {
	case f.archive != nil:
		f.setStage(compressed)
	case f.log != filepath.Base(path):
		f.setStage(rotated)
	default:
		f.setStage(live)
	}
}

func (f *file) setStage(s stage) {
	if f.tracked && f.stage == live && s != live {
		f.keepAfter(time.Now())
	}
	f.stage = s
}

// rest frees what is only needed while the file is being read.
func (f *file) rest() {
	if f.archive != nil {
		f.archive.rest()
	}
}

func (f *file) close() {
	f.rest()
	if f.handle != nil {
		_ = f.handle.Close()
		f.handle = nil
	}
}

// readAt fills as much of buf as the text allows. Its end is no error.
func (f *file) readAt(buf []byte, offset int64) ([]byte, error) {
	var text io.ReaderAt = f.handle
	if f.archive != nil {
		text = f.archive
	}
	n, err := text.ReadAt(buf, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return buf[:n], err
}

// refresh brings info and head up to date.
func (f *file) refresh() error {
	info, err := f.handle.Stat()
	if err != nil {
		return err
	}
	unchanged := f.archive != nil && f.head != nil && info.Size() == f.info.Size()
	f.info, f.deleted, f.settled = info, isDeleted(info), isSettled(info)
	if unchanged {
		return nil
	}
	if f.head == nil {
		f.head = make([]byte, sampleSize)
	}
	defer f.rest()
	f.head, err = f.readAt(f.head[:sampleSize], 0)
	if len(f.head) == 0 || isUTF16(f.head) {
		f.misformed = misformed(f.head)
	}
	return err
}
