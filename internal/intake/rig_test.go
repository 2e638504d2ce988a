package intake_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/nftward/nftward/internal/intake"
	"github.com/nftward/nftward/internal/offences"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/patterns/logtail"
)

// A memoryLog is a source whose position is a line's number.
type memoryLog struct {
	name      string
	chunkSize int

	mu    sync.Mutex
	lines []string
	grown chan struct{}
	err   error // of every call
}

func newLog(name string, chunkSize int) *memoryLog {
	return &memoryLog{name: name, chunkSize: chunkSize, grown: make(chan struct{})}
}

func (l *memoryLog) write(lines ...string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines = append(l.lines, lines...)
	close(l.grown)
	l.grown = make(chan struct{})
}

func (l *memoryLog) fail(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.err = err
}

func (l *memoryLog) Read(ctx context.Context, position []byte, handle func(logtail.Chunk) error) error {
	return l.pass(ctx, position, handle, false)
}

func (l *memoryLog) Follow(ctx context.Context, position []byte, handle func(logtail.Chunk) error) error {
	return l.pass(ctx, position, handle, true)
}

func (l *memoryLog) Behind(context.Context, []byte) (logtail.Backlog, error) {
	return logtail.Backlog{}, errors.ErrUnsupported
}

func (l *memoryLog) pass(ctx context.Context, position []byte, handle func(logtail.Chunk) error, follow bool) error {
	at, _ := strconv.Atoi(string(position))
	for ctx.Err() == nil {
		l.mu.Lock()
		lines, grown, err := l.lines[at:min(at+l.chunkSize, len(l.lines))], l.grown, l.err
		l.mu.Unlock()
		switch {
		case err != nil:
			return err
		case len(lines) > 0:
			at += len(lines)
			chunk := logtail.Chunk{Path: l.name, Lines: []byte(strings.Join(lines, "\n") + "\n"), Position: []byte(strconv.Itoa(at))}
			if err := handle(chunk); err != nil {
				return err
			}
		case !follow:
			return nil
		default:
			select {
			case <-grown:
			case <-ctx.Done():
			}
		}
	}
	return nil
}

// everyOther reports the first of each two lines that are addresses, so its
// counts are right only if its state goes with the position.
type everyOther struct {
	skipNext bool
	fail     func() error
}

func (d *everyOther) Detect(_ context.Context, chunk logtail.Chunk) (found []ipdb.Offence, err error) {
	for line := range bytes.FieldsSeq(chunk.Lines) {
		if addr, err := netip.ParseAddr(string(line)); err == nil {
			if !d.skipNext {
				found = append(found, ipdb.Offence{Addr: addr, Origin: chunk.Path})
			}
			d.skipNext = !d.skipNext
		}
	}
	if d.fail != nil {
		err = d.fail()
	}
	return found, err
}

func (d *everyOther) MarshalBinary() ([]byte, error) { return fmt.Append(nil, d.skipNext), nil }

func (d *everyOther) UnmarshalBinary(data []byte) error {
	d.skipNext = string(data) == "true"
	return nil
}

// twice returns the lines for which everyOther finds each address once.
func twice(addrs ...netip.Addr) (lines []string) {
	for _, addr := range addrs {
		lines = append(lines, addr.String(), addr.String())
	}
	return lines
}

func crowd(n int) (addrs []netip.Addr) {
	for i := range n {
		addrs = append(addrs, netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)}))
	}
	return addrs
}

var newcomer = netip.MustParseAddr("192.0.2.7")

// A store counts by address. Everyone that it has counted is banned.
type store struct {
	perOffence time.Duration // what a commit takes
	// fault may fail a commit, before or after it has taken effect.
	fault func() (applied bool, err error)

	mu          sync.Mutex
	counts      map[netip.Addr]int
	checkpoints map[string][]byte
	commits     int
	health      map[string]error
}

func newStore() *store {
	return &store{counts: map[netip.Addr]int{}, checkpoints: map[string][]byte{}, health: map[string]error{}}
}

func (s *store) Checkpoint(_ context.Context, name string) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.checkpoints[name], nil
}

func (s *store) Commit(ctx context.Context, batch *intake.Batch[ipdb.Offence]) (err error) {
	time.Sleep(s.perOffence * time.Duration(len(batch.Found)))
	if err := errors.Join(ctx.Err(), batch.Check(ctx, s)); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fault != nil {
		var applied bool
		if applied, err = s.fault(); err != nil && !applied {
			return err
		}
	}
	for _, o := range batch.Found {
		s.counts[o.Addr] += o.Count
	}
	for _, c := range batch.Checkpoints {
		s.checkpoints[c.Name] = c.Value
	}
	s.commits++
	return err
}

func (s *store) with(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

func (s *store) count(addr netip.Addr) (n int) {
	s.with(func() { n = s.counts[addr] })
	return n
}

func (s *store) all() (counts map[netip.Addr]int) {
	s.with(func() { counts = maps.Clone(s.counts) })
	return counts
}

func (s *store) problem(input string) (err error) {
	s.with(func() { err = s.health[input] })
	return err
}

type input = intake.Input[ipdb.Offence]

func inputOf(log *memoryLog) input {
	return input{Name: log.name, Source: log, Detector: new(everyOther), Checkpoints: intake.Names{Position: log.name, State: log.name + " state"}}
}

func (s *store) config(inputs ...input) intake.Config[ipdb.Offence] {
	return intake.Config[ipdb.Offence]{
		Inputs: inputs, Store: s, QueueCheckpoint: "queue",
		Queue:    offences.NewQueue(func(addr netip.Addr) bool { return s.count(addr) > 0 }),
		OnHealth: func(input string, err error) { s.with(func() { s.health[input] = err }) },
	}
}

func (s *store) intake(inputs ...input) *intake.Intake[ipdb.Offence] {
	return intake.New(s.config(inputs...))
}

func run(t *testing.T, in *intake.Intake[ipdb.Offence]) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { assert.NoError(t, in.Run(ctx)) })
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}
