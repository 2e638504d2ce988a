package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	xrate "golang.org/x/time/rate"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/internal/diag"
)

// stampLayout is NFTBan's, in local time.
const stampLayout = time.DateTime

// A logFile is opened when it is first written. A failure costs only the line:
// a full disk must not stop the guard.
type logFile struct {
	path   string
	stderr *slog.Logger
	warn   xrate.Sometimes

	mu   sync.Mutex
	file *os.File
}

func newLogFile(path string, stderr *slog.Logger) *logFile {
	return &logFile{path: path, stderr: stderr, warn: xrate.Sometimes{Interval: time.Minute}}
}

func (l *logFile) printf(format string, args ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	err := l.open()
	if err == nil {
		_, err = fmt.Fprintf(l.file, format+"\n", args...)
	}
	if err != nil {
		l.warn.Do(func() { l.stderr.Error("log lines are being lost", "error", err) })
	}
}

func (l *logFile) open() (err error) {
	if l.file != nil {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(l.path), 0o750); err != nil {
		return err
	}
	l.file, err = os.OpenFile(l.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640)
	return err
}

// close makes the next line open the file again.
func (l *logFile) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file != nil {
		l.file.Close()
		l.file = nil
	}
}

// lost reports whether the open file has been deleted.
func (l *logFile) lost() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file == nil {
		return false
	}
	open, err := l.file.Stat()
	if err != nil {
		return false
	}
	return open.Sys().(*syscall.Stat_t).Nlink == 0
}

// changeLine is an event as botguard.log has it.
func changeLine(e botguard.Event) string {
	return fmt.Sprintf("%s|%s|%s|%s|%s|%s|%d", e.Time.Local().Format(stampLayout), e.Addr, e.From, e.To, e.Reason, e.Crawler, e.Hits)
}

// decisionLine is an event as decisions.log has it.
func decisionLine(e botguard.Event) string {
	return fmt.Sprintf("%s|%s|%s|%s|%s|%s|%s", e.Time.Local().Format(stampLayout), e.Addr, e.To, e.Reason, e.Crawler, e.Verification, e.Host)
}

// A messageHandler writes messages as botguard.log has them.
type messageHandler struct {
	file  *logFile
	level slog.Leveler
	attrs []slog.Attr
}

func (h messageHandler) Enabled(_ context.Context, l slog.Level) bool { return l >= h.level.Level() }

func (h messageHandler) WithGroup(string) slog.Handler { return h }

func (h messageHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	h.attrs = slices.Concat(h.attrs, attrs)
	return h
}

func (h messageHandler) Handle(_ context.Context, r slog.Record) error {
	r = r.Clone()
	r.AddAttrs(h.attrs...)
	words := []string{r.Message}
	for attr := range r.Attrs {
		attr.Value = attr.Value.Resolve()
		words = append(words, attr.String())
	}
	// Outside text must not give a message the fields of a change of state.
	text := strings.ReplaceAll(diag.Escape(strings.Join(words, " ")), "|", `\x7c`)
	h.file.printf("%s [%-7s] %s", r.Time.Local().Format(stampLayout), r.Level, text)
	return nil
}
