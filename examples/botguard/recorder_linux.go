package main

import (
	"encoding/json"
	"io"
	"log/slog"
	"path/filepath"
	"sync/atomic"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/examples/internal/service"
	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/entry"
)

// A recorder is all of the service's output.
type recorder struct {
	log    *slog.Logger // to stderr and botguard.log
	stderr *slog.Logger
	events io.Writer // for --json, or nil

	main, decisions *logFile
	level           slog.LevelVar
	logDecisions    atomic.Bool
}

func newRecorder(c *config, stderr, events io.Writer) *recorder {
	r := &recorder{events: events}
	r.stderr = service.Logger(stderr, &r.level)
	r.main = newLogFile(filepath.Join(c.logDir, "botguard.log"), r.stderr)
	r.decisions = newLogFile(filepath.Join(c.logDir, "decisions.log"), r.stderr)
	r.log = slog.New(slog.NewMultiHandler(r.stderr.Handler(), messageHandler{file: r.main, level: &r.level}))
	r.configure(c)
	return r
}

func (r *recorder) configure(c *config) {
	r.level.Set(c.logLevel)
	r.logDecisions.Store(c.logDecisions)
}

func (r *recorder) closeFiles() {
	r.main.close()
	r.decisions.close()
}

func (r *recorder) reopenLostFiles() {
	for _, file := range []*logFile{r.main, r.decisions} {
		if file.lost() {
			file.close()
			r.log.Warn("a log was deleted, and is made again", "path", file.path)
		}
	}
}

func (r *recorder) warn(notes diag.Problems) {
	for _, note := range notes {
		r.log.Warn(note.Error())
	}
}

func (r *recorder) record(e botguard.Event) {
	if e.From != e.To || !e.Decision {
		r.main.printf("%s", changeLine(e))
		r.stderr.Info(e.To.String(), "source", entry.Format(e.Source), "was", e.From, "reason", e.Reason)
	}
	if e.Decision && r.logDecisions.Load() {
		r.decisions.printf("%s", decisionLine(e))
	}
	if r.events != nil {
		_ = json.NewEncoder(r.events).Encode(e) // the logs have it too
	}
}
