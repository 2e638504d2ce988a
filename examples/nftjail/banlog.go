package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/nftward/nftward/ipdb/jail"
)

const levelNotice = slog.LevelInfo + 2

// Past these sizes of what waits, a log that cannot keep up loses lines: first the Found ones.
const (
	maxWaitingInfo = 16 << 20
	maxWaiting     = 64 << 20
)

// A banLog writes the lines of fail2ban.log. Nothing waits for its writes.
type banLog struct {
	level  slog.LevelVar
	wakeup chan struct{}
	pid    string

	mu      sync.Mutex
	waiting []byte
	lost    int
	stream  io.Writer // may be nil
	path    string    // may be empty
	err     error
	now     cachedTime
	found   cachedTime

	writing sync.Mutex
	spare   []byte
	file    *os.File
}

// A cachedTime spares a flood the formatting of the same second.
type cachedTime struct {
	second int64
	text   []byte
}

func (c *cachedTime) append(b []byte, t time.Time) []byte {
	if c.text == nil || c.second != t.Unix() {
		c.second, c.text = t.Unix(), t.Local().AppendFormat(c.text[:0], time.DateTime)
	}
	return append(b, c.text...)
}

func newBanLog() *banLog {
	return &banLog{wakeup: make(chan struct{}, 1), pid: fmt.Sprintf("[%d]: ", os.Getpid())}
}

// direct says where the lines go from now on, and makes the file.
func (l *banLog) direct(stream io.Writer, path string) {
	l.mu.Lock()
	l.stream, l.path = stream, path
	l.mu.Unlock()
	l.flush()
}

func levelName(level slog.Level) string {
	switch {
	case level >= slog.LevelError:
		return "ERROR"
	case level >= slog.LevelWarn:
		return "WARNING"
	case level >= levelNotice:
		return "NOTICE"
	case level >= slog.LevelInfo:
		return "INFO"
	}
	return "DEBUG"
}

// add appends a line, whose message write appends.
func (l *banLog) add(part string, level slog.Level, write func([]byte) []byte) {
	if level < l.level.Level() {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if n := len(l.waiting); n > maxWaiting || n > maxWaitingInfo && level < levelNotice {
		l.lost++
		return
	}
	if len(l.waiting) == 0 {
		select {
		case l.wakeup <- struct{}{}:
		default:
		}
	}
	const spaces = "                "
	now, name := time.Now(), levelName(level)
	milli := now.Nanosecond() / 1e6
	b := append(l.now.append(l.waiting, now), ',', byte('0'+milli/100), byte('0'+milli/10%10), byte('0'+milli%10))
	b = append(append(append(append(b, " fail2ban."...), part...), spaces[len(part)+1:]...), l.pid...)
	b = append(append(b, name...), spaces[:8-len(name)]...)
	l.waiting = append(write(b), '\n')
}

func (l *banLog) say(level slog.Level, message string) {
	l.add("server", level, func(b []byte) []byte { return append(b, message...) })
}

var eventLines = map[jail.EventKind]struct {
	part, verb string
	level      slog.Level
}{
	jail.EventFound:    {"filter", "Found ", slog.LevelInfo},
	jail.EventIgnored:  {"filter", "Ignore ", slog.LevelInfo},
	jail.EventBanned:   {"actions", "Ban ", levelNotice},
	jail.EventRestored: {"actions", "Restore Ban ", levelNotice},
	jail.EventUnbanned: {"actions", "Unban ", levelNotice},
	jail.EventGrown:    {"observer", "Increase Ban ", levelNotice},
	jail.EventExtended: {"actions", "", levelNotice},
	eventRepealed:      {"actions", "Repeal Ban ", levelNotice},
}

// eventRepealed is for a ban that leaves the kernel, but not the database.
const eventRepealed jail.EventKind = "repealed"

func (l *banLog) event(e jail.Event) {
	line := eventLines[e.Kind]
	l.add(line.part, line.level, func(b []byte) []byte {
		b = append(append(append(append(b, '['), e.Jail...), "] "...), line.verb...)
		if e.Offender.ID == "" {
			b, _ = e.Offender.AppendText(b)
		} else { // with a bracket, an identity could pass for another jail's ban of any address
			b = append(b, strings.ReplaceAll(e.Offender.String(), "]", `\x5d`)...)
		}
		switch e.Kind {
		case jail.EventFound:
			b = l.found.append(append(b, " - "...), e.Time)
		case jail.EventIgnored:
			b = append(append(b, " by "...), e.Reason...)
		case jail.EventGrown:
			b = fmt.Appendf(b, " (%d # %s -> %s)", e.Count, spell(e.Length), e.Time.Add(e.Length).Format(time.DateTime))
		case jail.EventExtended:
			b = append(b, " already banned"...)
		}
		return b
	})
}

// run writes until ctx ends. Call flush for what comes after that.
func (l *banLog) run(ctx context.Context) {
	for {
		select {
		case <-l.wakeup:
			l.flush()
			time.Sleep(5 * time.Millisecond) // so that a flood takes few writes
		case <-ctx.Done():
			return
		}
	}
}

func (l *banLog) flush() {
	l.writing.Lock()
	defer l.writing.Unlock()
	l.mu.Lock()
	lines, lost, stream, path := l.waiting, l.lost, l.stream, l.path
	l.waiting, l.lost = l.spare[:0], 0
	l.mu.Unlock()

	var err error
	if stream != nil && len(lines) > 0 {
		_, _ = stream.Write(lines) // nobody could be told
	}
	if path != "" {
		if err = l.open(path); err == nil {
			_, err = l.file.Write(lines)
		}
	}
	if l.spare = lines; len(lines) < cap(lines)/16 && cap(lines) > 1<<20 {
		l.spare = nil
	}
	if lost > 0 {
		l.say(slog.LevelWarn, fmt.Sprintf("%d lines are missing, because the log could not keep up", lost))
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.err = err
}

// open makes the file again if it has been rotated, since logrotate may call another fail2ban-client.
func (l *banLog) open(path string) (err error) {
	if l.file != nil {
		have, err1 := l.file.Stat()
		want, err2 := os.Stat(path)
		if errors.Join(err1, err2) == nil && os.SameFile(have, want) {
			return nil
		}
		_ = l.file.Close()
	}
	_ = os.MkdirAll(filepath.Dir(path), 0o750) // the open has the error
	l.file, err = os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o640)
	return err
}

// Err returns why the last lines were not written.
func (l *banLog) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err != nil {
		return fmt.Errorf("the log is not written: %w", l.err)
	}
	return nil
}

func (l *banLog) toFileAlone() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.stream == nil && l.path != ""
}

// A teeHandler passes the service's messages on, and copies its warnings to the ban log,
// where fail2ban's users look for them.
type teeHandler struct {
	slog.Handler
	log *banLog
}

func (h teeHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return teeHandler{h.Handler.WithAttrs(attrs), h.log}
}

func (h teeHandler) Handle(ctx context.Context, r slog.Record) error {
	if r.Message == "banned" || r.Message == "lifted" { // the ban log has those
		return nil
	}
	if r.Level >= slog.LevelWarn && h.log.toFileAlone() {
		text := []byte(r.Message)
		for a := range r.Attrs {
			text = fmt.Appendf(text, " %s=%q", a.Key, a.Value.Resolve())
		}
		h.log.say(r.Level, string(text))
	}
	return h.Handler.Handle(ctx, r)
}
