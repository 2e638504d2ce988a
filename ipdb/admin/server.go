package admin

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/nftward/nftward/internal/backoff"
)

// checkInterval is how often a server looks for problems.
const checkInterval = 2 * time.Second

var lastPrefix = netip.MustParsePrefix("ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff/128")

// Options configure a [Server].
type Options struct {
	// Name is that of the service, in its status and events. The default is "service".
	Name    string
	Version string
	// Socket, if set, is the path of a Unix socket on which the server answers root and the
	// process's own user. It is made again if it is deleted. A failure is one of the problems.
	Socket string

	// HistoryDir is where the events are kept. Without one, only the last 1,024 are, in memory.
	// The oldest go past MaxAge, by default 30 days, or MaxBytes, by default 32 MiB.
	HistoryDir string
	MaxAge     time.Duration
	MaxBytes   int64

	// Amend, if set, adds to each status what the service does not know, such as the problems of
	// the program's other parts. It must be quick.
	Amend func(context.Context, *Status)
	// OnEvent hears of each event once it is recorded, and must not block. A Notifier's Notify suits it.
	OnEvent func(Event)
	// Logger hears of the problems that are no service's own faults. Nil discards.
	Logger *slog.Logger
}

// A Server is the API of one service. It is an [http.Handler], and safe for concurrent use.
// No ban waits for it, its history or its clients, though their questions take processor time.
type Server struct {
	service Service
	opts    Options
	started time.Time
	routes  *http.ServeMux

	inbox    inbox
	recorder *recorder
	repairs  repairLog
	cdns     *cdnWatch
	socket   *socket       // nil without one
	streams  chan struct{} // has a token for each open one

	life context.Context // ends with Run
	end  context.CancelFunc
}

// NewServer starts to watch a service, until ctx ends or [Server.Run] returns. The events wait for Run.
func NewServer(ctx context.Context, service Service, opts Options) *Server {
	opts.Name, opts.Logger = cmp.Or(opts.Name, "service"), cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	opts.MaxAge, opts.MaxBytes = cmp.Or(max(opts.MaxAge, 0), 30*24*time.Hour), cmp.Or(max(opts.MaxBytes, 0), 32<<20)
	s := &Server{
		service: service, opts: opts, started: time.Now().UTC(), inbox: inbox{name: opts.Name, wakeup: make(chan struct{}, 1)},
		recorder: newRecorder(&opts), cdns: newCDNWatch(), streams: make(chan struct{}, maxStreams),
	}
	s.life, s.end = context.WithCancel(ctx)
	s.routes = s.newRoutes()
	if opts.Socket != "" {
		s.socket = openSocket(opts.Socket)
		context.AfterFunc(s.life, s.socket.close)
	}
	service.Watch(s.life, s.inbox.put)
	return s
}

// Run records the events, looks for problems and serves the socket, and returns nil when ctx ends. Call it once.
func (s *Server) Run(ctx context.Context) error {
	defer s.end()
	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() { s.monitor(ctx) })
	if s.socket != nil {
		workers.Go(func() { s.socket.serve(ctx, s) })
	}
	for ctx.Err() == nil {
		select {
		case <-s.inbox.wakeup:
			s.record()
		case <-ctx.Done():
		}
	}
	time.Sleep(10 * time.Millisecond) // for the last events to come through the service's queue
	s.record()
	return nil
}

func (s *Server) record() {
	events := s.inbox.take()
	if len(events) == 0 {
		return
	}
	for i := range events {
		s.cdns.notice(&events[i])
	}
	s.recorder.record(events)
	for i := 0; i < len(events) && s.opts.OnEvent != nil; i++ {
		s.opts.OnEvent(events[i])
	}
}

func (s *Server) monitor(ctx context.Context) {
	var open openProblems
	for backoff.Sleep(ctx, checkInterval) {
		status := s.check(ctx)
		if ctx.Err() != nil {
			return
		}
		for _, e := range open.update(status.Problems) {
			s.inbox.put(e)
			if p := e.Problem; e.Kind == EventProblem && p.Kind != ProblemFault && p.Kind != ProblemFleet { // those are logged where they arise
				s.opts.Logger.WarnContext(ctx, p.Error(), "kind", p.Kind)
			}
		}
		if h := s.recorder.history; h != nil {
			h.prune()
		}
	}
}

// check returns the status without the count of bans, which takes a pass over them.
func (s *Server) check(ctx context.Context) Status {
	status, err := s.service.Status(ctx)
	status.Add(err)
	if s.opts.Amend != nil {
		s.opts.Amend(ctx, &status)
	}
	s.repairs.check(&status)
	s.cdns.check(ctx, s.service, &status)
	status.Add(s.recorder.problem(s.opts.HistoryDir))
	status.Add(s.socket.problem())
	status.Name, status.Version, status.Started = s.opts.Name, s.opts.Version, s.started
	status.Events, _ = s.recorder.figures()
	if status.Problems == nil {
		status.Problems = []Problem{}
	}
	return status
}

// Status returns what GET /v1/status does. Whatever fails is among its problems, so the error is only that of ctx.
func (s *Server) Status(ctx context.Context) (Status, error) {
	status := s.check(ctx)
	page, err := s.service.Bans(ctx, Query{After: lastPrefix}) // an empty page needs no store, which may be stuck
	status.Bans = page.Total
	status.Add(err)
	return status, ctx.Err()
}
