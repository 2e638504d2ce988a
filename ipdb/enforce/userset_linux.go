package enforce

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/google/nftables"

	"github.com/nftward/nftward/firewall/nftset"
	"github.com/nftward/nftward/internal/nfnl"
	"github.com/nftward/nftward/ipdb"
)

// A userSet is the bans of one family, and the user's set for them if there is one.
type userSet struct {
	owner  *Sets
	logger *slog.Logger
	name   nftset.Set
	v6     bool

	bans    *wantedBans
	stale   bool      // the set is known to lag behind bans
	retryAt time.Time // when to try waiting bans again, after the kernel said that the set was full

	info        nftset.Info
	fingerprint string      // of the set's table, from before the set was last filled
	unused      atomic.Bool // no rule looks into it
}

func (u *userSet) absent() bool { return u.v6 && u.name == nftset.Set{} }

// refusal says why the set cannot hold bans of a shape, or returns nil.
func (u *userSet) refusal(s shape) error {
	switch {
	case u.absent():
		return errors.New("there is no set for IPv6 bans: declare one of type ipv6_addr, and name it")
	case s.protocol || s.port:
		return fmt.Errorf("set %v cannot limit a ban to a protocol or port: ban all traffic, or use a table", u.name)
	case int(s.bits) < 8*s.addrLen() && !u.info.Interval:
		return fmt.Errorf("set %v cannot hold networks: declare it with \"flags interval\"", u.name)
	}
	return nil
}

func (u *userSet) shortfall() error {
	var causes []error
	for s := range u.bans.longest {
		if err := u.refusal(s); err != nil {
			causes = append(causes, err)
		}
	}
	if len(causes) > 0 { // always the same one, so that it is logged once
		return slices.MinFunc(causes, func(a, b error) int { return strings.Compare(a.Error(), b.Error()) })
	}
	if len(u.bans.waiting) > 0 {
		return fmt.Errorf("set %v: %w: raise its size", u.name, nftset.ErrFull)
	}
	return nil
}

// inspect reads how the set and its table are declared.
func (u *userSet) inspect(ctx context.Context) error {
	if u.absent() {
		return nil
	}
	info, err := u.owner.conn.Info(u.name)
	if err != nil {
		return err
	}
	if info.IPv6 != u.v6 {
		return fmt.Errorf("set %v: %w: the set for IPv4 bans must have type ipv4_addr, and that for IPv6 ipv6_addr", u.name, nftset.ErrWrongType)
	}
	family, _ := nfnl.Family(string(u.name.Family))
	layout, err := u.owner.kernel.Layout(ctx, &nftables.Table{Family: family, Name: u.name.Table})
	if err != nil {
		return err
	}
	u.info, u.fingerprint = info, layout.Fingerprint
	u.unused.Store(!layout.LookedUp[u.name.Name])
	return nil
}

// mine returns the bans of this set's family.
func (u *userSet) mine(bans []ipdb.Ban) []ipdb.Ban {
	return slices.DeleteFunc(slices.Clone(bans), func(b ipdb.Ban) bool { return b.Key.Prefix.Addr().Is6() != u.v6 })
}

func (u *userSet) replace(ctx context.Context, bans []ipdb.Ban) error {
	u.bans = newWantedBans(u.mine(bans), u.owner.clock.now(), nil)
	return u.refill(ctx)
}

// audit marks the set stale if its table was reloaded or a sample of it is missing.
func (u *userSet) audit(ctx context.Context) error {
	if u.stale {
		return nil
	}
	info, fingerprint := u.info, u.fingerprint
	if err := u.inspect(ctx); err != nil {
		u.stale = true
		return err
	}
	// A reload can bring back saved elements, so it counts even if ours are there.
	u.stale = u.info != info || u.fingerprint != fingerprint
	for s := range u.bans.longest {
		if u.refusal(s) == nil && !u.stale {
			u.stale = slices.ContainsFunc(u.bans.sample(s, u.owner.clock.now()), func(t target) bool {
				present, _ := u.has(t) // refilling will report an error that lasts
				return !present
			})
		}
	}
	if u.stale {
		u.logger.InfoContext(ctx, "refilling a set after the firewall changed", "set", u.name.String())
	}
	return nil
}

func (u *userSet) has(t target) (bool, error) {
	return u.owner.conn.Contains(u.name, t.prefix().Addr())
}

// admit puts as many waiting bans in force as the set should have room for.
func (u *userSet) admit() []target {
	limit := math.MaxInt
	if u.info.Size > 0 {
		limit = u.info.Size
		for s, targets := range u.bans.longest {
			if u.refusal(s) != nil {
				limit += len(targets) // they take no room
			}
		}
	}
	return u.bans.admit(limit)
}

// refill makes the bans the set's whole content. If they may not all fit, those
// that are in it go first.
func (u *userSet) refill(ctx context.Context) error {
	u.stale = true
	if err := u.inspect(ctx); err != nil {
		return err
	}
	fill := func(goesFirst func(target) (bool, error)) error {
		if err := u.bans.keepInForce(goesFirst); err != nil {
			return err
		}
		return u.fit(u.admit(), func([]target) error { return u.writeAll(ctx) })
	}
	err := fill(func(t target) (bool, error) {
		if u.info.Size == 0 || u.refusal(t.shape()) != nil {
			return true, nil
		}
		return u.has(t)
	})
	if errors.Is(err, nftset.ErrFull) {
		// A range that covered more bans than the set can hold has been lifted.
		err = fill(func(target) (bool, error) { return false, nil })
	}
	u.stale = err != nil
	return err
}

func (u *userSet) update(ctx context.Context, bans []ipdb.Ban, lifted []ipdb.Key) error {
	now := u.owner.clock.now()
	ended := u.bans.expire(now)
	changed := u.bans.update(u.mine(bans), lifted, now)
	if u.stale {
		return u.refill(ctx)
	}
	if !u.info.Timeouts {
		changed = append(ended, changed...)
	}
	var admitted []target
	if len(bans)+len(changed) > 0 || time.Now().After(u.retryAt) {
		admitted = u.admit()
	}
	err := u.fit(admitted, func(admitted []target) error { return u.writeChanges(ctx, slices.Concat(changed, admitted)) })
	if err != nil {
		// The set may have been declared anew, or hold a range of someone else's.
		return u.refill(ctx)
	}
	return nil
}

// fit calls write with ever fewer of the admitted bans until the set takes them.
// Its size is only a guide: expired elements take room for a while, and a range
// may take several places.
func (u *userSet) fit(admitted []target, write func(admitted []target) error) error {
	for {
		err := write(admitted)
		if !errors.Is(err, nftset.ErrFull) || len(admitted) == 0 {
			return err
		}
		for _, t := range admitted[len(admitted)/2:] {
			u.bans.waiting[t] = true
		}
		admitted = admitted[:len(admitted)/2]
		u.retryAt = time.Now().Add(2 * time.Second)
	}
}

func (u *userSet) writeAll(ctx context.Context) error {
	if u.absent() {
		return nil
	}
	var tx nftset.Tx
	tx.Replace(u.name)
	now := u.owner.clock.now()
	for s := range u.bans.longest {
		if u.refusal(s) == nil {
			for t, end := range u.bans.inForce(s) {
				tx.Add(u.name, u.element(t, end, now))
			}
		}
	}
	return u.commit(ctx, &tx)
}

func (u *userSet) writeChanges(ctx context.Context, changed []target) error {
	changed = slices.DeleteFunc(changed, func(t target) bool { return u.refusal(t.shape()) != nil })
	if len(changed) == 0 {
		return nil
	}
	if u.info.Interval && u.mayNest(changed) { // then the set has them in pieces
		return u.writeAll(ctx)
	}
	var tx nftset.Tx
	now := u.owner.clock.now()
	for _, t := range changed {
		if end := u.bans.end(t); end == 0 || u.bans.waiting[t] {
			tx.Delete(u.name, nftset.Prefix(t.prefix()))
		} else {
			tx.Add(u.name, u.element(t, end, now))
		}
	}
	return u.commit(ctx, &tx)
}

// mayNest reports whether any of the targets nests with another ban. To look inside
// a network takes a pass over the bans, so after some of those it assumes so.
func (u *userSet) mayNest(targets []target) bool {
	const maxPasses = 16
	passes := 0
	return slices.ContainsFunc(targets, func(t target) bool {
		if !t.prefix().IsSingleIP() && len(u.bans.longest) > 1 {
			passes++
		}
		return passes > maxPasses || u.bans.nests(t)
	})
}

func (u *userSet) element(t target, end, now instant) nftset.Element {
	e := nftset.Prefix(t.prefix())
	if end == never && u.info.DefaultTimeout != 0 {
		e.Timeout = longestTimeout
	} else if u.info.Timeouts {
		e.Timeout = end.timeout(now)
	}
	return e
}

func (u *userSet) commit(ctx context.Context, tx *nftset.Tx) error {
	return u.owner.watch.Own(func() error { return u.owner.conn.CommitInSteps(ctx, tx) })
}
