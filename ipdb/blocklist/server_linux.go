package blocklist

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/ipdb"
)

// A Reporter takes a server's offences, all or none. An [ipdb.Engine] is one.
// It must not keep the slice.
type Reporter interface {
	Report(ctx context.Context, offences []ipdb.Offence, checkpoints ...ipdb.Checkpoint) error
}

// ServerOptions configure [Listen].
type ServerOptions struct {
	// AuthFailWeight is how many failures a failed authentication counts as. The
	// default is 1; the original has 2 since February 2026. An unknown user is always 1.
	AuthFailWeight int
	// QueueSize bounds the reports that wait to be stored, of which one user may
	// have half. The default is 200,000, about 70 MB.
	QueueSize int

	// NetNS is a descriptor of the network namespace whose sockets may be
	// reported. 0 is the process's own.
	NetNS  int
	Logger *slog.Logger     // nil discards; each report is logged at the debug level
	Now    func() time.Time // nil is time.Now
}

// ServerStats count what a server has done since it was made. Each message that
// was received is waiting, or in one of the other counts.
type ServerStats struct {
	Received uint64 `json:"received"`
	Reported uint64 `json:"reported"` // taken by the Reporter

	Short        uint64 `json:"short"`         // less than a header, or than the length in it
	Long         uint64 `json:"long"`          // more than the protocol allows, or than the length in it
	Unknown      uint64 `json:"unknown"`       // of another version or type
	NoDescriptor uint64 `json:"no_descriptor"` // without exactly one descriptor
	NotIP        uint64 `json:"not_ip"`        // the descriptor is not a bound IP socket
	Foreign      uint64 `json:"foreign"`       // the socket is in another network namespace
	NoPeer       uint64 `json:"no_peer"`       // the socket has no peer, and the message cannot name one
	Overflow     uint64 `json:"overflow"`      // its user had too many waiting, or they could never be stored

	Err error `json:"-"` // why reports cannot be received or stored now, or nil
}

// A Server takes reports from libblocklist and package report.
//
// Any local user may write to its sockets, so it trusts only what the kernel says
// of the sender and of the descriptor that came with the message. It turns off
// SO_LINGER's wait on that socket, so that nobody can make it wait.
type Server struct {
	to        Reporter
	opts      ServerOptions
	namespace namespace
	listeners []*listener
	queue     *fairQueue
	closer    closer

	received, reported atomic.Uint64
	dropped            [drops]atomic.Uint64
	warnings           [drops]rate.Sometimes

	mu     sync.Mutex
	faults []error // of storing, and then of each listener
}

// Listen makes a socket at each path, in place of one whose daemon has died. If
// that daemon lives, the error wraps [ErrInUse].
func Listen(paths []string, to Reporter, opts ServerOptions) (*Server, error) {
	if len(paths) == 0 || to == nil {
		return nil, errors.New("a server needs a socket's path, and an engine to report to")
	}
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	if opts.QueueSize <= 0 {
		opts.QueueSize = 200_000
	}
	if opts.Now == nil {
		opts.Now = time.Now
	}
	ns, err := findNamespace(opts.NetNS, namespaceCookie, namespaceInode)
	if err != nil {
		return nil, err
	}
	s := &Server{to: to, opts: opts, namespace: ns, queue: newFairQueue(opts.QueueSize), closer: make(closer, maxSlowCloses)}
	for i := range s.warnings {
		s.warnings[i].Interval = time.Minute
	}
	for _, path := range paths {
		l, err := listen(path)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("listen on %s: %w", path, err), s.Close())
		}
		s.listeners = append(s.listeners, l)
	}
	s.faults = make([]error, 1+len(paths))
	return s, nil
}

// Close closes and removes the sockets. Call it after [Server.Run] has returned.
func (s *Server) Close() (err error) {
	for _, l := range s.listeners {
		err = errors.Join(err, l.close())
	}
	s.listeners = nil
	return err
}

// Run receives reports until ctx ends, and may be called once. While the
// Reporter fails they wait, and are offered again. Those that wait at the end
// get five seconds more. A socket that is deleted is made again.
func (s *Server) Run(ctx context.Context) error {
	defer s.closer.wait()
	receivers, receiving := errgroup.WithContext(ctx)
	for i := range s.listeners {
		receivers.Go(func() error { return s.serve(receiving, i) })
	}
	storing, giveUp := context.WithCancel(context.WithoutCancel(ctx))
	defer giveUp()
	var storer sync.WaitGroup
	last := make(chan struct{})
	storer.Go(func() { s.store(storing, last) })

	err := receivers.Wait()
	close(last)
	defer time.AfterFunc(5*time.Second, giveUp).Stop()
	storer.Wait()
	return err
}

// serve receives on one path, and listens there anew whenever the socket has been deleted.
func (s *Server) serve(ctx context.Context, i int) error {
	onHealth := func(err error) { s.setFault(ctx, 1+i, err, "cannot receive reports", "receiving reports again") }
	for {
		old := s.listeners[i]
		if err := s.receiveUntilDeleted(ctx, old, onHealth); err != nil || ctx.Err() != nil {
			return err
		}
		onHealth(fmt.Errorf("the socket %s was deleted", old.path))
		next := listenAgain(ctx, old.path, onHealth)
		if next == nil {
			return nil
		}
		_ = old.conn.Close() // it has been read to its end
		s.listeners[i] = next
		onHealth(nil)
	}
}

func (s *Server) receiveUntilDeleted(ctx context.Context, l *listener, onHealth func(error)) error {
	var watcher sync.WaitGroup
	defer watcher.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watcher.Go(func() {
		for backoff.Sleep(ctx, time.Second) {
			if l.deleted() {
				cancel()
			}
		}
	})
	return s.receive(ctx, l, onHealth)
}

const (
	batchSize = 8192
	// commitGap lets reports gather under load, since a commit costs the same as
	// hundreds of them. One that comes alone does not wait.
	commitGap = 10 * time.Millisecond
)

// store passes on what is queued, until that is all and last is closed.
func (s *Server) store(ctx context.Context, last <-chan struct{}) {
	var batch []ipdb.Offence
	for ending := false; ; {
		if batch = s.queue.take(batch[:0], batchSize); len(batch) > 0 {
			next := time.Now().Add(commitGap)
			s.report(ctx, batch)
			if len(batch) < batchSize/2 && !ending {
				time.Sleep(time.Until(next))
			}
			continue
		}
		if ending {
			return
		}
		select {
		case <-s.queue.ready:
		case <-last:
			ending = true
		}
	}
}

// report offers a batch until it is taken. An error means that none of it was,
// so nothing counts twice.
func (s *Server) report(ctx context.Context, batch []ipdb.Offence) {
	delay := backoff.Delay{Min: commitGap, Max: time.Second}
	for {
		err := s.to.Report(ctx, batch)
		s.setFault(ctx, 0, err, "cannot store reports", "storing reports again")
		switch {
		case err == nil:
			s.reported.Add(uint64(len(batch)))
			return
		case ctx.Err() != nil, errors.Is(err, ipdb.ErrInvalid):
			s.dropped[dropOverflow].Add(uint64(len(batch)))
			return
		}
		delay.Wait(ctx)
	}
}

// setFault logs a fault when it appears, changes or goes.
func (s *Server) setFault(ctx context.Context, i int, err error, failing, working string) {
	s.mu.Lock()
	before := s.faults[i]
	s.faults[i] = err
	s.mu.Unlock()
	switch {
	case err != nil && (before == nil || before.Error() != err.Error()):
		s.opts.Logger.ErrorContext(ctx, failing, "error", err)
	case err == nil && before != nil:
		s.opts.Logger.InfoContext(ctx, working)
	}
}

// Stats returns the server's figures.
func (s *Server) Stats() ServerStats {
	s.mu.Lock()
	defer s.mu.Unlock()
	return ServerStats{
		Reported:     s.reported.Load(),
		Short:        s.dropped[dropShort].Load(),
		Long:         s.dropped[dropLong].Load(),
		Unknown:      s.dropped[dropUnknown].Load(),
		NoDescriptor: s.dropped[dropNoDescriptor].Load(),
		NotIP:        s.dropped[dropNotIP].Load(),
		Foreign:      s.dropped[dropForeign].Load(),
		NoPeer:       s.dropped[dropNoPeer].Load(),
		Overflow:     s.dropped[dropOverflow].Load(),
		Received:     s.received.Load(),
		Err:          errors.Join(s.faults...),
	}
}
