package logtail

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"os"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/internal/backoff"
)

// A watcher waits for changes through inotify. It watches directories for
// names only and the open files for writes, so a busy log next door costs
// nothing, and a log stays watched wherever it is moved. A nil watcher only
// waits for the next poll.
type watcher struct {
	fd      int
	events  *os.File // fd, for reads with a deadline
	logger  *slog.Logger
	files   map[int]*file // by watch descriptor
	refused bool          // the kernel has refused a watch
	buf     [16 << 10]byte
}

func newWatcher(logger *slog.Logger) *watcher {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		logger.Warn("polling the logs, since inotify is unavailable; raise fs.inotify.max_user_instances", "error", err)
		return nil
	}
	return &watcher{fd: fd, events: os.NewFile(uintptr(fd), "inotify"), logger: logger, files: map[int]*file{}}
}

func (w *watcher) close() {
	if w != nil {
		_ = w.events.Close()
	}
}

// complete reports whether everything that was asked for is watched.
func (w *watcher) complete() bool { return w != nil && !w.refused }

func (w *watcher) add(path string, mask uint32) (int, error) {
	wd, err := unix.InotifyAddWatch(w.fd, path, mask)
	if errors.Is(err, unix.ENOSPC) && !w.refused {
		w.refused = true
		w.logger.Warn("polling the logs, since inotify has no watches left; raise fs.inotify.max_user_watches")
	}
	return wd, err
}

func (w *watcher) watchDirs(globs []glob) {
	if w == nil {
		return
	}
	const mask = unix.IN_ONLYDIR | unix.IN_CREATE | unix.IN_DELETE | unix.IN_MOVE | unix.IN_MOVE_SELF
	for _, g := range globs {
		// A directory may appear between finding the ancestors and watching them.
		for watched := []string(nil); ; {
			dirs := append(g.ancestors(), g.dirs()...)
			if slices.Equal(dirs, watched) {
				break
			}
			for _, dir := range dirs {
				_, _ = w.add(dir, mask)
			}
			watched = dirs
		}
	}
}

func (w *watcher) watchFile(f *file) {
	if w == nil {
		return
	}
	const mask = unix.IN_MODIFY | unix.IN_ATTRIB | unix.IN_MOVE_SELF
	// The name may have passed to another file already; the descriptor has not.
	wd, err := w.add("/proc/self/fd/"+strconv.Itoa(int(f.handle.Fd())), mask)
	if err != nil {
		wd, err = w.add(f.path, mask)
	}
	if err == nil {
		w.files[wd] = f
	}
}

func (w *watcher) forget(f *file) {
	if w == nil {
		return
	}
	for wd, watched := range w.files {
		if watched == f {
			_, _ = unix.InotifyRmWatch(w.fd, uint32(wd))
			delete(w.files, wd)
		}
	}
}

// wait returns the tracked files that have been written to. It returns none
// when it is time for a scan: names have changed, events were lost, the
// deadline has passed or ctx has ended.
func (w *watcher) wait(ctx context.Context, deadline time.Time, globs []glob) []*file {
	if w == nil || w.events.SetReadDeadline(deadline) != nil {
		backoff.Sleep(ctx, time.Until(deadline))
		return nil
	}
	defer context.AfterFunc(ctx, func() { _ = w.events.SetReadDeadline(time.Unix(0, 1)) })()
	for {
		n, err := w.events.Read(w.buf[:])
		if err != nil {
			backoff.Sleep(ctx, time.Until(deadline))
			return nil
		}
		written, scan := w.sort(w.buf[:n], globs)
		if scan {
			return nil
		}
		if len(written) > 0 {
			slices.SortFunc(written, olderFirst)
			return written
		}
	}
}

// sort finds what a run of inotify events calls for.
func (w *watcher) sort(events []byte, globs []glob) (written []*file, scan bool) {
	for len(events) > 0 {
		f := w.files[int(int32(binary.NativeEndian.Uint32(events)))]
		mask := binary.NativeEndian.Uint32(events[4:])
		end := unix.SizeofInotifyEvent + binary.NativeEndian.Uint32(events[12:])
		name := string(bytes.TrimRight(events[unix.SizeofInotifyEvent:end], "\x00"))
		events = events[end:]

		switch {
		case f != nil && f.tracked && mask == unix.IN_MODIFY:
			if !slices.Contains(written, f) {
				written = append(written, f)
			}
		case name == "" || mask&unix.IN_ISDIR != 0, // an overflow has no name either
			slices.ContainsFunc(globs, func(g glob) bool { return g.covers(name) }):
			return nil, true
		}
	}
	return written, false
}
