package kernel

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/nftables"

	"github.com/nftward/nftward/botguard"
	"github.com/nftward/nftward/internal/nfnl"
)

// ErrClaimed means that another running process writes the table, or NFTBan's
// sets. Nothing was changed. Stop that process, or give each a table of its own.
var ErrClaimed = nfnl.ErrClaimed

// A Table is a Guard's part of nftables. It is safe for concurrent use.
//
// A ban or an emergency drops all that its source sends to the guarded ports,
// on open connections too. The limits of the other states drop only new
// connections. The kernel ends each state on time, whether or not the program is running.
//
// Only one process writes a table: from its first write to Close, any other gets [ErrClaimed].
type Table struct {
	opts    Options
	kernel  *nfnl.Conn
	tables  []*nftables.Table // one for both families, or for IPv4 and then IPv6
	repairs atomic.Uint64

	mu     sync.Mutex
	claim  *nfnl.Claim
	watch  nfnl.Watch
	wanted setContents // nil until the first Rebuild
	stale  bool        // the kernel is known to differ from wanted

	// What was last written.
	sets        map[setID]*nftables.Set
	fingerprint string
	overfull    bool // some members may be waiting
}

var (
	_ botguard.Enforcer      = (*Table)(nil)
	_ botguard.SuspectReader = (*Table)(nil)
)

// Open connects to the kernel, and changes nothing yet: what an earlier process
// left stays in force until Rebuild. It refuses a table that another program
// made, and with botguard.ErrNewerFormat one of a later release.
// Without CAP_NET_ADMIN the error wraps nftset.ErrPermission.
func Open(opts Options) (*Table, error) {
	opts = opts.withDefaults()
	if err := opts.check(); err != nil {
		return nil, err
	}
	kernel, err := nfnl.Open(opts.NetNS)
	if err != nil {
		return nil, err
	}
	t := &Table{opts: opts, kernel: kernel, watch: nfnl.Watch{Conn: kernel}}
	t.tables = []*nftables.Table{{Family: nftables.TableFamilyINet, Name: opts.Table}}
	if opts.NFTBan {
		err = t.findNFTBan()
	} else {
		_, err = t.ownLayout(context.Background())
	}
	if err != nil {
		return nil, errors.Join(err, kernel.Close())
	}
	t.claim = nfnl.NewClaim(opts.NetNS, t.claimName(), opts.Logger)
	return t, nil
}

// claimName is what a writer claims. Of NFTBan's table, the set of bans stands for all that we fill.
func (t *Table) claimName() string {
	if !t.opts.NFTBan {
		return "table inet " + t.opts.Table
	}
	family := "inet"
	if t.tables[0].Family == nftables.TableFamilyIPv4 {
		family = "ip"
	}
	return fmt.Sprintf("set %s %s %s", family, t.opts.Table, setID{role: ban}.name(true))
}

// Close closes the connection, and leaves every state in force.
func (t *Table) Close() error {
	err := t.kernel.Close() // first, to end a write that is under way
	t.mu.Lock()
	defer t.mu.Unlock()
	return errors.Join(err, t.claim.Close())
}

// Rebuild implements [botguard.Enforcer]. It makes the table if need be. A
// source that is blocked before and after is blocked throughout.
//
// If one of NFTBan's sets has too small a size, the sources in it stay and the
// rest wait for room. That is no error here or in Move: see Waiting.
func (t *Table) Rebuild(ctx context.Context, placements []botguard.Placement) error {
	wanted, now := setContents{}, time.Now()
	for _, p := range placements {
		slots, err := slotsFor(p, t.opts.NFTBan, now)
		if err != nil {
			return err
		}
		for _, s := range slots {
			wanted.put(p.Source.Addr(), s)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.claim.Take(ctx, nil); err != nil {
		return err
	}
	t.wanted = wanted
	return t.rewrite(ctx)
}

// Move implements [botguard.Enforcer], in one transaction. Its cost does not
// grow with the sets.
func (t *Table) Move(ctx context.Context, moves []botguard.Move) error {
	slots, now := make([][]slot, len(moves)), time.Now()
	for i, m := range moves {
		var err error
		if slots[i], err = slotsFor(m.To, t.opts.NFTBan, now); err != nil {
			return err
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.wanted == nil {
		return errors.New("the table is not ready for moves: call Rebuild first")
	}
	gone, added := setContents{}, setContents{}
	for i, m := range moves {
		addr := m.To.Source.Addr()
		t.wanted.remove(m.To.Source, gone)
		for _, s := range slots[i] {
			t.wanted.put(addr, s)
			added.put(addr, s)
			delete(gone[s.set], addr)
		}
	}
	if !t.stale && t.writeChanges(ctx, gone, added) == nil {
		return nil
	}
	// Most likely a set is full, or the table was deleted since the last Maintain.
	return t.rewrite(ctx)
}

// Maintain repairs the table if another program has changed it, and admits
// waiting sources for which there is room. Call it about twice a second: while
// nothing commits to nftables, it takes microseconds. While sources wait, its
// error wraps nftset.ErrFull.
func (t *Table) Maintain(ctx context.Context) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.wanted == nil {
		return nil
	}
	// A Table that another in this process let in becomes the holder here.
	if err := t.claim.Take(ctx, nil); err != nil {
		return err
	}
	if err := t.watch.IfChanged(func() error { return t.audit(ctx) }); err != nil {
		return err
	}
	if t.stale || t.roomForWaiting() {
		if err := t.rewrite(ctx); err != nil {
			return err
		}
	}
	if waiting := t.waiting(); len(waiting) > 0 {
		return fmt.Errorf("table %s: %w, and sources wait for room (%d): raise the size of its http_bot sets", t.opts.Table, nfnl.ErrFull, len(waiting))
	}
	return nil
}

// Stats count what a Table has done since it was opened.
type Stats struct {
	Repairs uint64 `json:"repairs"` // times that Maintain found the table changed by another program
}

// Stats returns the table's figures.
func (t *Table) Stats() Stats { return Stats{Repairs: t.repairs.Load()} }

// Waiting returns the sources whose state is not in force because one of
// NFTBan's sets is full, in address order. Our own sets have no such limit.
func (t *Table) Waiting() []netip.Prefix {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.SortedFunc(slices.Values(t.waiting()), netip.Prefix.Compare)
}

// Bans reads the sources in Ban and Emergency back from the kernel, whoever
// put them there, in address order. Give them to Guard.Adopt before Run, so that a
// lost state file loses no ban. The time grows with the square of their number.
func (t *Table) Bans(ctx context.Context) ([]botguard.Placement, error) {
	shapes := allShapes
	if t.opts.NFTBan {
		shapes = hostShapes
	}
	var banned []botguard.Placement
	for _, state := range []botguard.State{botguard.Ban, botguard.Emergency} {
		for _, s := range shapes {
			elems, err := t.kernel.Elements(ctx, t.describe(setID{role: stateRoles[state], shape: s}))
			if err != nil && !errors.Is(err, nfnl.ErrNotFound) {
				return nil, err
			}
			for _, e := range elems {
				if e.Timeout == 0 { // added by hand
					e.Timeout = botguard.Options{}.WithDefaults().TTLs.Ban
				}
				if addr, ok := netip.AddrFromSlice(e.Key); ok && addr.Is4() == (s == host4) {
					banned = append(banned, botguard.Placement{Source: s.source(addr), State: state, TTL: e.Timeout})
				}
			}
		}
	}
	slices.SortStableFunc(banned, func(a, b botguard.Placement) int { return a.Source.Compare(b.Source) })
	return slices.CompactFunc(banned, func(a, b botguard.Placement) bool { return a.Source == b.Source }), nil
}

// Remove deletes the table, if it exists, and so ends every state in the kernel.
// It leaves NFTBan's alone. Stop the Guard first, or it brings the table back.
func (t *Table) Remove(ctx context.Context) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.wanted, t.sets, t.fingerprint, t.overfull = nil, nil, "", false
	if t.opts.NFTBan {
		return nil
	}
	var b nfnl.Batch
	b.DeleteTable(t.tables[0])
	return t.commit(ctx, &b)
}
