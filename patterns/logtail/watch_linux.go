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
// names only and the files for writes, so a busy log next door costs
// nothing, and a log stays watched wherever it is moved. A nil watcher only
// waits for the next poll.
type watcher struct {
	fd      int
	events  *os.File // fd, for reads with a deadline
	logger  *slog.Logger
	files   map[int]*file // by watch descriptor; nil for a watch that is being removed
	written map[int]bool  // the watches that are in the present changes
	refused bool          // the kernel has refused a watch
	buf     [16 << 10]byte
}

func newWatcher(logger *slog.Logger) *watcher {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		logger.Warn("polling the logs, since inotify is unavailable; raise fs.inotify.max_user_instances", "error", err)
		return nil
	}
	return &watcher{fd: fd, events: os.NewFile(uintptr(fd), "inotify"), logger: logger, files: map[int]*file{}, written: map[int]bool{}}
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
	mask := uint32(unix.IN_MODIFY | unix.IN_ATTRIB | unix.IN_MOVE_SELF)
	if f.archive != nil {
		mask ^= unix.IN_MODIFY | unix.IN_CLOSE_WRITE // one scan for a compression, not one for each write
	}
	// The name may have passed to another file already; the descriptor has not.
	wd, err := w.add("/proc/self/fd/"+strconv.Itoa(int(f.handle.Fd())), mask)
	if err != nil {
		wd, err = w.add(f.path, mask)
	}
	if err == nil {
		w.files[wd], f.watch = f, wd
	}
}

func (w *watcher) forget(f *file) {
	if w != nil && w.files[f.watch] == f {
		_, _ = unix.InotifyRmWatch(w.fd, uint32(f.watch))
		w.files[f.watch] = nil
	}
}

// changes returns what has happened since the last call. With wait, it first
// waits for an event, the deadline or the end of ctx.
func (w *watcher) changes(ctx context.Context, wait bool, deadline time.Time, globs []glob) (seen changes) {
	if w == nil {
		if wait {
			backoff.Sleep(ctx, time.Until(deadline))
		}
		return seen
	}
	clear(w.written)
	if wait {
		n, err := w.waitAndRead(ctx, deadline)
		if err != nil {
			backoff.Sleep(ctx, time.Until(deadline))
			return seen
		}
		w.sort(w.buf[:n], globs, &seen)
		return seen
	}
	const reads = 16 // empty a queue of the kernel's usual size, but end under any flood
	for range reads {
		n, err := unix.Read(w.fd, w.buf[:])
		if err != nil {
			break
		}
		w.sort(w.buf[:n], globs, &seen)
	}
	return seen
}

func (w *watcher) waitAndRead(ctx context.Context, deadline time.Time) (int, error) {
	if err := w.events.SetReadDeadline(deadline); err != nil {
		return 0, err
	}
	defer context.AfterFunc(ctx, func() { _ = w.events.SetReadDeadline(time.Unix(0, 1)) })()
	return w.events.Read(w.buf[:])
}

// sort finds what a run of inotify events calls for.
func (w *watcher) sort(events []byte, globs []glob, seen *changes) {
	for len(events) > 0 {
		wd := int(int32(binary.NativeEndian.Uint32(events)))
		mask := binary.NativeEndian.Uint32(events[4:])
		end := unix.SizeofInotifyEvent + binary.NativeEndian.Uint32(events[12:])
		name := string(bytes.TrimRight(events[unix.SizeofInotifyEvent:end], "\x00"))
		events = events[end:]

		f, isFile := w.files[wd]
		if mask&unix.IN_IGNORED != 0 {
			delete(w.files, wd)
		}
		switch {
		case isFile && f == nil:
		case isFile && f.tracked && mask == unix.IN_MODIFY:
			if !w.written[wd] {
				w.written[wd] = true
				seen.written = append(seen.written, f)
			}
		case seen.names:
		case name == "" || mask&unix.IN_ISDIR != 0, // an overflow has no name either
			slices.ContainsFunc(globs, func(g glob) bool { return g.covers(name) }):
			seen.names = true
		}
	}
}
