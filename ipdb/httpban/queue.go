package httpban

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/internal/backoff"
	"github.com/nftward/nftward/ipdb"
)

const (
	// maxBatch bounds the offences that wait. A client's repeated failures are one.
	maxBatch = 16384
	// commitTimeout ends a commit that hangs, so that it can be tried again.
	commitTimeout = 30 * time.Second

	reportsPart = "httpban's reports"
)

var (
	errSlow = errors.New("the store is slow, so bans of HTTP clients are late")
	errFull = errors.New("failures of HTTP clients are dropped, because too many wait for the store")
)

// A batch is the offences that are committed together.
type batch struct {
	offences []ipdb.Offence
	latest   map[netip.Addr]int // the index of each client's last offence
	tried    chan struct{}      // closed after the first attempt
}

// add reports whether there was room.
func (b *batch) add(o ipdb.Offence) bool {
	if i, ok := b.latest[o.Addr]; ok && b.offences[i].Kind == o.Kind {
		b.offences[i].Count++
		return true
	}
	if len(b.offences) == maxBatch {
		return false
	}
	b.latest[o.Addr] = len(b.offences)
	b.offences = append(b.offences, o)
	return true
}

// A queue takes offences to the engine in order. Those that come during one commit
// share the next. It has a goroutine only while it commits, so after a failure it
// is a later request that tries again.
type queue struct {
	engine *ipdb.Engine
	wait   time.Duration
	paused atomic.Bool // a commit has failed, and none is under way

	mu      sync.Mutex
	next    *batch // is being filled, or nil
	current *batch // is being committed, or has failed; nil if nothing waits
	delay   backoff.Delay
	trouble error // while it is set, no request waits
}

// add queues an offence, and waits a short time for its commit.
func (q *queue) add(o ipdb.Offence) {
	q.retry()
	tried := q.enqueue(o)
	if tried == nil {
		return
	}
	select {
	case <-tried:
	case <-time.After(q.wait):
		q.mu.Lock()
		defer q.mu.Unlock()
		if q.current != nil && q.trouble == nil {
			q.setTrouble(errSlow)
		}
	}
}

// enqueue returns what to wait for, or nil.
func (q *queue) enqueue(o ipdb.Offence) <-chan struct{} {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.next == nil {
		q.next = &batch{latest: map[netip.Addr]int{}, tried: make(chan struct{})}
	}
	b := q.next
	if !b.add(o) {
		q.setTrouble(errFull)
	}
	if q.current == nil {
		q.current, q.next = b, nil
		go q.commit(b)
	}
	if q.trouble != nil {
		return nil
	}
	return b.tried
}

// retry commits a failed batch again, if that is due.
func (q *queue) retry() {
	if !q.paused.Load() {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.delay.Left() == 0 && q.paused.Swap(false) {
		q.current.tried = make(chan struct{})
		go q.commit(q.current)
	}
}

// commit goes on until nothing waits or the store fails.
func (q *queue) commit(b *batch) {
	for b != nil {
		began := time.Now()
		ctx, cancel := context.WithTimeout(context.Background(), commitTimeout)
		err := q.engine.Report(ctx, b.offences)
		cancel()
		b = q.finish(err, time.Since(began))
	}
}

// finish records how the current batch fared, and returns the one to commit now, or nil.
func (q *queue) finish(err error, took time.Duration) *batch {
	q.mu.Lock()
	defer q.mu.Unlock()
	defer close(q.current.tried)
	switch {
	case err != nil:
		q.setTrouble(fmt.Errorf("count the failures of HTTP clients: %w", err))
	case q.next == nil || took < q.wait/2: // a request may wait for two commits
		q.setTrouble(nil)
	}
	if err != nil && !errors.Is(err, ipdb.ErrInvalid) { // no store will ever take an invalid batch
		q.delay.Fail()
		q.paused.Store(true)
		return nil
	}
	q.delay.Reset()
	q.current, q.next = q.next, nil
	return q.current
}

func (q *queue) setTrouble(err error) {
	q.trouble = err
	q.engine.SetHealth(reportsPart, err)
}
