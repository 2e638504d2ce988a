package logtail

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
)

// A SharedJournal lets any number of [Journal] sources with the same Directory
// follow through one journalctl. Each keeps its own position, and catches up by
// itself before it joins. A handler that blocks holds up the others.
//
// The zero value is ready for use, and holds nothing while no source follows. It
// is safe for concurrent use.
type SharedJournal struct {
	mu      sync.Mutex
	members []*member
	stop    func() // ends the journalctl, and waits for that
}

// A member is a source that follows. Its gatherer belongs to the goroutine that reads.
type member struct {
	directory string
	gatherer  *gatherer
	ready     chan gathered
	failed    chan error // has room for one
}

// follow hands over entries until ctx ends, or hand or journalctl fails.
func (s *SharedJournal) follow(ctx context.Context, directory string, g *gatherer, hand func(gathered) error) error {
	m := &member{directory: directory, gatherer: g, ready: make(chan gathered), failed: make(chan error, 1)}
	if err := s.join(m); err != nil {
		return err
	}
	defer s.leave(m)
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case err := <-m.failed:
			return err
		case ready := <-m.ready:
			if err := hand(ready); err != nil {
				return err
			}
		}
	}
}

func (s *SharedJournal) join(m *member) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.members) > 0 && s.members[0].directory != m.directory {
		return errors.New("journals in different directories cannot share a journalctl; give each its own SharedJournal")
	}
	s.restart(append(slices.Clip(s.members), m))
	return nil
}

func (s *SharedJournal) leave(m *member) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.restart(slices.DeleteFunc(slices.Clone(s.members), func(other *member) bool { return other == m }))
}

// restart is needed at each change, since journalctl takes its selection only at its start.
func (s *SharedJournal) restart(members []*member) {
	if s.stop != nil {
		s.stop()
	}
	if s.members, s.stop = members, nil; len(members) == 0 {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	var reader sync.WaitGroup
	reader.Go(func() {
		err := serve(ctx, members)
		for _, m := range members {
			if ctx.Err() == nil && len(m.failed) == 0 {
				m.failed <- err
			}
		}
	})
	s.stop = func() {
		cancel()
		reader.Wait()
	}
}

// serve reads for all members, from where the last of them is.
func serve(ctx context.Context, members []*member) error {
	gatherers := make([]*gatherer, len(members))
	for i, m := range members {
		gatherers[i] = m.gatherer
	}
	j, err := startFor(ctx, members[0].directory, gatherers, "--follow", "--no-tail")
	if err != nil {
		return err
	}
	defer j.stop()
	err = gather(j, gatherers, func(i int, ready gathered) error {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case members[i].ready <- ready:
			return nil
		}
	})
	if errors.Is(err, io.EOF) {
		return journalctlError{cause: errors.New("ended by itself")}
	}
	return err
}
