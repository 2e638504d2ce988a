package enforce

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/nftables"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/internal/nfnl"
	"github.com/nftward/nftward/ipdb"
)

// Options configure a [Table].
type Options struct {
	// Table is the name of the table, in the inet family. The default is
	// "nftward". Each service on a host needs its own.
	Table string
	// Forward also drops what the host would route, as to a container's published
	// port. A ban's port is then the one after DNAT.
	Forward bool
	// Rules gives, by the name of a rule, the traffic that its bans block. They get sets of
	// their own, and need no Forward. The bans of other rules drop all that their key names.
	Rules map[string][]Traffic
	// MaxBans bounds the kernel's memory. Further bans wait for room, and are
	// reported with [ipdb.ErrPartial]. The default is 4,000,000.
	MaxBans int

	// NetNS is a descriptor of the network namespace, which must stay open until
	// Close. 0 is the process's own.
	NetNS  int
	Logger *slog.Logger     // nil discards
	Now    func() time.Time // nil is time.Now
}

// A Table is an [ipdb.Enforcer] with an nftables table of its own. It is safe for
// concurrent use.
//
// A ban cuts the offender's open connections too. Replies to connections that the
// host opened, neighbour discovery and DHCP still get through. The kernel ends
// each ban on time, whether or not the program is running.
type Table struct {
	opts    Options
	table   *nftables.Table
	groups  *groups
	listed  map[string]uint16 // the groups of opts.Rules
	kernel  *nfnl.Conn
	repairs atomic.Uint64

	mu     sync.Mutex
	claims claims
	clock  clock
	watch  nfnl.Watch

	// What is wanted. While one is nil, its sets from an earlier process stay as they are.
	bans *wantedBans
	list *blacknets.Set
	// Whether the kernel is known to lag behind each.
	bansStale, listStale bool

	// What was written.
	sets        []ownSet
	fingerprint string // "" until the first write
	linked      time.Time
}

var _ ipdb.Enforcer = (*Table)(nil)

// Open connects to the kernel, and changes nothing yet: what an earlier process
// left in the table stays in force until it is replaced. It refuses a table that
// another program made, and with [ipdb.ErrNewerFormat] one of a later release.
// Without CAP_NET_ADMIN the error wraps nftset.ErrPermission.
func Open(opts Options) (*Table, error) {
	opts.Table = cmp.Or(opts.Table, "nftward")
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	if opts.MaxBans <= 0 {
		opts.MaxBans = 4_000_000
	}
	if err := nfnl.CheckName(opts.Table); err != nil {
		return nil, err
	}
	groups, err := newGroups(opts.Rules)
	if err != nil {
		return nil, err
	}
	kernel, err := nfnl.Open(opts.NetNS)
	if err != nil {
		return nil, err
	}
	t := &Table{
		opts:   opts,
		groups: groups,
		listed: maps.Clone(groups.numbers),
		table:  &nftables.Table{Family: nftables.TableFamilyINet, Name: opts.Table},
		kernel: kernel,
		claims: claims{all: []*nfnl.Claim{nfnl.NewClaim(opts.NetNS, "table inet "+opts.Table, opts.Logger)}},
		clock:  newClock(opts.Now),
		watch:  nfnl.Watch{Conn: kernel},
	}
	if err := t.checkOwner(); err != nil {
		return nil, errors.Join(err, kernel.Close())
	}
	return t, nil
}

func (t *Table) checkOwner() error {
	layout, err := t.kernel.Layout(context.Background(), t.table)
	switch {
	case err != nil || slices.Contains(layout.Chains, dropChain):
		return err
	case slices.ContainsFunc(layout.Chains, func(name string) bool { return strings.HasPrefix(name, dropChainPrefix) }):
		return fmt.Errorf("table inet %s: %w", t.table.Name, ipdb.ErrNewerFormat)
	case layout.Rules > 0 || len(t.parseOwnSets(layout.Sets)) < len(layout.Sets):
		return fmt.Errorf("table inet %s belongs to something else: choose another name, or remove it with \"nft delete table inet %[1]s\"", t.table.Name)
	}
	return nil
}

// Claim makes this process the table's only writer until Close, or returns
// [ErrClaimed]. A daemon calls it to be refused before it starts its work. Without
// it the first write takes the claim, and shares it with the engines of other
// processes on the same store.
func (t *Table) Claim(ctx context.Context) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.claims.takeExclusively(ctx)
}

// Close closes the connection and gives up the claim. It leaves the bans and the
// block list in force.
func (t *Table) Close() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	var err error
	// After another's commit, the sets may be those of a successor.
	if t.bans != nil && t.watch.Unchanged() {
		err = t.writeChanges(context.Background(), t.bans.postponed.takeDue(never), t.clock.now())
	}
	return errors.Join(err, t.kernel.Close(), t.claims.close())
}

// Replace implements [ipdb.Enforcer]. It leaves the block list alone.
func (t *Table) Replace(ctx context.Context, bans []ipdb.Ban) error {
	if err := checkKeys(bans); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.claims.takeForStore(ctx); err != nil {
		return err
	}
	t.bans, t.bansStale = newWantedBans(bans, t.clock.mark(), t.listed), true
	return t.outcome(t.reconcile(ctx))
}

// Update implements [ipdb.Enforcer]. Its cost does not grow with the bans in force.
// Where it extends many long bans by up to 10 s each, as under a flood, it leaves
// those extensions to a later Update or Maintain, or to Close.
func (t *Table) Update(ctx context.Context, bans []ipdb.Ban, lifted []ipdb.Key) error {
	if err := checkKeys(bans); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.bans == nil {
		return errNotStarted
	}
	if err := t.claims.take(ctx); err != nil {
		return err
	}
	return t.outcome(t.update(ctx, bans, lifted))
}

// Maintain implements [ipdb.Enforcer]. It repairs the table, block list included,
// if another program has changed it. While nothing commits to nftables, it takes
// microseconds. Without an engine, call it about twice a second.
func (t *Table) Maintain(ctx context.Context) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.bans == nil && t.list == nil {
		return nil
	}
	if err := t.claims.take(ctx); err != nil {
		return err
	}
	if err := t.watch.IfChanged(func() error { return t.reconcile(ctx) }); err != nil || t.bans == nil {
		return err
	}
	if err := t.clock.check(); err != nil {
		return err
	}
	if err := t.update(ctx, nil, nil); err != nil {
		return err
	}
	return t.outcome(t.dropEmptySets(ctx))
}

// outcome returns err, or else the shortfall if there is one.
func (t *Table) outcome(err error) error {
	if err == nil && len(t.bans.waiting) > 0 {
		return fmt.Errorf("%w: table inet %s is full at %d bans; raise the limit, or ban wider prefixes", ipdb.ErrPartial, t.table.Name, t.opts.MaxBans)
	}
	return err
}

// SetBlockList makes list the addresses that are dropped beside the bans, in
// place of the last such list and with no gap between them. After an error the
// last one stays. Until the first call, an earlier process's list stays too; nil
// removes it.
//
// The list is not checked against the engine's never-ban list: subtract that first.
func (t *Table) SetBlockList(ctx context.Context, list *blacknets.Set) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.claims.take(ctx); err != nil {
		return err
	}
	previous := t.list
	t.list = cmp.Or(list, new(blacknets.Set))
	t.listStale = t.listStale || previous == nil || !previous.Equal(t.list)
	err := t.reconcile(ctx)
	if err != nil {
		t.list, t.listStale = previous, false
	}
	return err
}

// Bans reads the bans back from the kernel, sorted by prefix. The kernel knows only the
// names of the rules that have had [Options.Rules]. The time grows with the square of their number, so this is for
// checks and small listings; the store has the same bans.
func (t *Table) Bans(ctx context.Context) ([]ipdb.Ban, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	layout, err := t.kernel.Layout(ctx, t.table)
	if err != nil {
		return nil, err
	}
	sets, err := t.existing(t.parseOwnSets(layout.Sets))
	if err != nil {
		return nil, err
	}
	var bans []ipdb.Ban
	for _, set := range slices.DeleteFunc(sets, isList) {
		elems, err := t.kernel.Elements(ctx, set.Set)
		if err != nil {
			return nil, err
		}
		now := t.clock.wall()
		for _, e := range elems {
			ban := ipdb.Ban{Key: set.shape.parseKey(e.Key)}
			ban.Key.Rule = set.rule
			if e.Timeout != 0 {
				ban.Until = now.Add(e.Timeout)
			}
			bans = append(bans, ban)
		}
	}
	slices.SortFunc(bans, func(a, b ipdb.Ban) int {
		return cmp.Or(a.Key.Prefix.Compare(b.Key.Prefix), cmp.Compare(a.Key.Protocol, b.Key.Protocol), cmp.Compare(a.Key.Port, b.Key.Port), cmp.Compare(a.Key.Rule, b.Key.Rule))
	})
	// A set and its replacement stand side by side for a moment.
	return slices.CompactFunc(bans, func(a, b ipdb.Ban) bool { return a.Key == b.Key }), nil
}

// Remove deletes the table, if it exists, and so ends every ban and the block
// list. Stop the engine first, or its next ban brings the table back.
func (t *Table) Remove(ctx context.Context) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.claims.take(ctx); err != nil {
		return err
	}
	var b nfnl.Batch
	b.DeleteTable(t.table)
	if err := t.kernel.Commit(ctx, &b); err != nil {
		return err
	}
	t.bans, t.list, t.sets, t.fingerprint = nil, nil, nil, ""
	t.bansStale, t.listStale = false, false
	return nil
}
