//go:build linux

package nftfw

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/internal/filelock"
	"github.com/nftward/nftward/internal/regular"
)

// serviceFile is locked while a service runs, and holds its open problems and its
// logs' activity. It is private, since whoever can open it can keep a service from starting.
const serviceFile = "service.json"

// ErrRunning means that another [Firewall.Run] has the same state directory.
var ErrRunning = errors.New("the service is running already")

type serviceRecord struct {
	Version  int                 `json:"version"`
	Problems Problems            `json:"problems,omitempty"`
	Activity map[string]Activity `json:"activity,omitempty"` // by input
}

// A statusFile shows other processes that the service runs, and what troubles it.
type statusFile struct {
	path  string
	log   *slog.Logger
	count *atomic.Int64 // of the problems

	mu       sync.Mutex
	file     *os.File
	topics   map[string]Problems
	noted    map[Problem]bool
	activity map[string]Activity
}

func newStatusFile(path string, log *slog.Logger, count *atomic.Int64) *statusFile {
	return &statusFile{path: path, log: log, count: count, topics: map[string]Problems{}, noted: map[Problem]bool{}}
}

// open locks the file at the path, in place of any earlier one.
func (s *statusFile) open() error {
	file, err := os.OpenFile(s.path, os.O_RDWR|os.O_CREATE, 0o600)
	kind := int16(unix.F_WRLCK)
	if errors.Is(err, unix.EROFS) { // the installed firewall can still be loaded and guarded
		file, err = regular.Open(s.path)
		kind = unix.F_RDLCK
	}
	if err != nil {
		return withRemedy(err)
	}
	if err := filelock.Try(file, kind, ErrRunning); err != nil {
		return errors.Join(fmt.Errorf("%s: %w", filepath.Dir(s.path), err), file.Close())
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.close()
	s.file = file
	s.publish()
	return nil
}

// isDeleted reports whether the path no longer leads to the open file. It must not overlap open.
func (s *statusFile) isDeleted() bool { return filelock.Deleted(s.file) }

// close unlocks first, because a child between fork and exec shares the file.
func (s *statusFile) close() {
	if s.file != nil {
		_ = unix.FcntlFlock(s.file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
		s.file.Close()
	}
}

// set replaces the problems of a topic with those of err, and logs what is new.
func (s *statusFile) set(ctx context.Context, topic string, err error) {
	if ctx.Err() != nil {
		return // work that was cut short has not failed
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	before, now := s.topics[topic], problemsOf(err)
	if slices.Equal(before, now) {
		return
	}
	for _, problem := range now {
		if !slices.Contains(before, problem) {
			s.log.ErrorContext(ctx, problem.Error(), "in", topic)
		}
	}
	if s.topics[topic] = now; len(now) == 0 {
		delete(s.topics, topic)
		s.log.InfoContext(ctx, "the problems are gone", "in", topic)
	}
	s.publish()
}

func (s *statusFile) setActivity(activity map[string]Activity) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !maps.Equal(activity, s.activity) {
		s.activity = activity
		s.publish()
	}
}

func (s *statusFile) problems(topic string) Problems {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.topics[topic]
}

// allBut returns the problems of the other topics.
func (s *statusFile) allBut(topic string) Problems {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.collect(topic)
}

func (s *statusFile) collect(except string) (all Problems) {
	for _, topic := range slices.Sorted(maps.Keys(s.topics)) {
		if topic != except {
			all = appendNew(all, s.topics[topic]...)
		}
	}
	return all
}

// keepOnly forgets the other topics.
func (s *statusFile) keepOnly(keep func(topic string) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.topics, func(topic string, _ Problems) bool { return !keep(topic) })
	s.publish()
}

// note logs each warning once.
func (s *statusFile) note(ctx context.Context, notes Problems) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.noted) > 10_000 {
		clear(s.noted)
	}
	for _, note := range notes {
		if !s.noted[note] {
			s.noted[note] = true
			s.log.WarnContext(ctx, note.Error())
		}
	}
}

// publish overwrites the file in place, which as a rule works on a full disk.
// If it does not, the log and the counters still tell.
func (s *statusFile) publish() {
	record := serviceRecord{Version: recordVersion, Problems: s.collect(""), Activity: s.activity}
	s.count.Store(int64(len(record.Problems)))
	data, _ := json.Marshal(record) // strings and numbers cannot fail
	if _, err := s.file.WriteAt(data, 0); err == nil {
		_ = s.file.Truncate(int64(len(data)))
	}
}

// readStatusFile reports whether a service runs, and what it says.
func readStatusFile(path string) (running bool, record serviceRecord, _ error) {
	file, err := regular.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, record, nil
	} else if err != nil {
		return false, record, err
	}
	defer file.Close()
	if held, err := filelock.Held(file); !held {
		return false, record, err
	}
	for range 3 { // it may be half written
		if err = json.NewDecoder(io.NewSectionReader(file, 0, 16<<20)).Decode(&record); err == nil {
			return true, record, nil
		}
		time.Sleep(10 * time.Millisecond)
	}
	return true, serviceRecord{}, fmt.Errorf("%s: %w; see the service's log for its problems", file.Name(), err)
}

func (f *Firewall) serviceRuns() bool {
	running, _, _ := readStatusFile(f.state(serviceFile))
	return running
}
