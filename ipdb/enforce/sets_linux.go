package enforce

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nftward/nftward/firewall/nftset"
	"github.com/nftward/nftward/internal/nfnl"
	"github.com/nftward/nftward/ipdb"
)

// SetsOptions configure [Sets].
type SetsOptions struct {
	// IPv6 names a set of type ipv6_addr. Without one, IPv6 bans are left out.
	IPv6 nftset.Set

	// NetNS is a descriptor of the network namespace, which must stay open until
	// Close. 0 is the process's own.
	NetNS  int
	Logger *slog.Logger     // nil discards
	Now    func() time.Time // nil is time.Now
}

// Sets is an [ipdb.Enforcer] on sets that the user's firewall declares and uses.
// It takes over their whole content, and changes nothing else. It is safe for
// concurrent use.
//
// In a set with "flags timeout" the kernel ends the bans. In any other, Maintain
// does, so bans outlast their time while the program is not running.
//
// A ban that a set cannot hold is left out and reported with [ipdb.ErrPartial]:
// one for a protocol or port, a network in a set without "flags interval", or one
// past the set's size.
type Sets struct {
	conn    *nftset.Conn
	kernel  *nfnl.Conn
	repairs atomic.Uint64

	mu      sync.Mutex
	claims  claims
	clock   clock
	watch   nfnl.Watch
	sets    []*userSet // IPv4, IPv6
	started bool
}

var _ ipdb.Enforcer = (*Sets)(nil)

// OpenSets connects to the kernel and checks the sets, the first of which has type
// ipv4_addr. It changes nothing yet. Its errors wrap those of package nftset.
func OpenSets(ipv4 nftset.Set, opts SetsOptions) (*Sets, error) {
	conn, err := nftset.Open(nftset.Options{NetNS: opts.NetNS})
	if err != nil {
		return nil, err
	}
	kernel, err := nfnl.Open(opts.NetNS)
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	s := &Sets{conn: conn, kernel: kernel, clock: newClock(opts.Now), watch: nfnl.Watch{Conn: kernel}}
	logger := cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	s.sets = []*userSet{{owner: s, logger: logger, name: ipv4}, {owner: s, logger: logger, name: opts.IPv6, v6: true}}
	for _, set := range s.sets {
		if !set.absent() {
			s.claims.all = append(s.claims.all, nfnl.NewClaim(opts.NetNS, "set "+set.name.String(), logger))
		}
	}
	if err := s.each(func(set *userSet) error { return set.inspect(context.Background()) }); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Claim is [Table.Claim] for the sets. The rest of their table is not claimed.
func (s *Sets) Claim(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.claims.takeExclusively(ctx)
}

// Close closes the connection and gives up the claim. It leaves the bans in the sets.
func (s *Sets) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var err error
	// After another's commit, the sets may be filled by a successor.
	if s.started && s.watch.Unchanged() {
		err = s.each(func(set *userSet) error {
			return set.writeChanges(context.Background(), set.bans.postponed.takeDue(never))
		})
	}
	return errors.Join(err, s.conn.Close(), s.kernel.Close(), s.claims.close())
}

// each calls f for both families, even if one fails.
func (s *Sets) each(f func(*userSet) error) error { return errors.Join(f(s.sets[0]), f(s.sets[1])) }

// Replace implements [ipdb.Enforcer].
func (s *Sets) Replace(ctx context.Context, bans []ipdb.Ban) error {
	if err := checkKeys(bans); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.claims.takeForStore(ctx); err != nil {
		return err
	}
	s.started = true
	s.clock.mark()
	return s.outcome(s.each(func(set *userSet) error { return set.replace(ctx, bans) }))
}

// Update implements [ipdb.Enforcer]. It postpones extensions as [Table.Update] does.
func (s *Sets) Update(ctx context.Context, bans []ipdb.Ban, lifted []ipdb.Key) error {
	if err := checkKeys(bans); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.started {
		return errNotStarted
	}
	if err := s.claims.take(ctx); err != nil {
		return err
	}
	return s.outcome(s.each(func(set *userSet) error { return set.update(ctx, bans, lifted) }))
}

// Maintain implements [ipdb.Enforcer]. It ends the bans whose time has come, and
// refills the sets after the user's firewall has been reloaded.
func (s *Sets) Maintain(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.started {
		return nil
	}
	if err := s.claims.take(ctx); err != nil {
		return err
	}
	err := s.watch.IfChanged(func() error {
		sound := !s.sets[0].stale && !s.sets[1].stale
		err := s.each(func(set *userSet) error { return set.audit(ctx) })
		if sound && (s.sets[0].stale || s.sets[1].stale) {
			s.repairs.Add(1)
		}
		return err
	})
	err = errors.Join(err, s.each(func(set *userSet) error { return set.update(ctx, nil, nil) }))
	return s.outcome(cmp.Or(err, s.clock.check()))
}

// Bans reads the sets back, whoever filled them, at the cost of [nftset.Conn.Elements].
func (s *Sets) Bans(ctx context.Context) ([]ipdb.Ban, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var bans []ipdb.Ban
	err := s.each(func(set *userSet) error {
		if set.absent() {
			return nil
		}
		elems, err := s.conn.Elements(ctx, set.name)
		now := s.clock.wall()
		for _, e := range elems {
			var until time.Time
			if e.Timeout != 0 {
				until = now.Add(e.Timeout)
			}
			for _, prefix := range e.Range.Prefixes() {
				bans = append(bans, ipdb.Ban{Key: ipdb.Key{Prefix: prefix}, Until: until})
			}
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return bans, nil
}

// outcome returns err, or else the shortfall if there is one.
func (s *Sets) outcome(err error) error {
	if err != nil {
		return err
	}
	if err := s.each((*userSet).shortfall); err != nil {
		return fmt.Errorf("%w: %w", ipdb.ErrPartial, err)
	}
	return nil
}
