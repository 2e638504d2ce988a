package jail

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"sync"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/enforce"
)

// A table is an enforce.Table, which not every system has.
type table interface {
	ipdb.Enforcer
	Claim(context.Context) error
	Remove(context.Context) error
	Close() error
	Blocks(context.Context, netip.Addr, ipdb.Scope) (bool, error)
	Repairs() uint64
}

// A kernel is the engine's enforcer. It passes on the bans of the jails that block, and
// those that are no jail's.
type kernel struct {
	mu      sync.Mutex
	table   table // nil if there is none
	rules   map[string][]enforce.Traffic
	changed bool   // since the last Replace
	repairs uint64 // of the earlier tables

	initial []ipdb.Ban // of the first Replace, until they are taken
	started bool
}

var errJailsChanged = errors.New("the jails have changed")

// use changes the rules. The table holds the old ones until the engine's next Replace.
func (k *kernel) use(ctx context.Context, rules map[string][]enforce.Traffic, opts *Options) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if opts.NoTable || k.table != nil && maps.EqualFunc(rules, k.rules, func(a, b []enforce.Traffic) bool { return reflect.DeepEqual(a, b) }) {
		return nil
	}
	next, err := openTable(rules, opts)
	if err != nil {
		return err
	}
	if k.table != nil {
		k.repairs += k.table.Repairs()
		_ = k.table.Close() // Replace writes all that it had postponed
	}
	k.table, k.rules, k.changed = next, rules, true
	return next.Claim(ctx)
}

func (k *kernel) skips(key ipdb.Key) bool {
	return isIdentity(key.Prefix) || jailOf(key) != "" && k.rules[key.Rule] == nil
}

func (k *kernel) enforced(bans []ipdb.Ban) []ipdb.Ban {
	return slices.DeleteFunc(slices.Clone(bans), func(b ipdb.Ban) bool { return k.skips(b.Key) })
}

// Replace implements [ipdb.Enforcer].
func (k *kernel) Replace(ctx context.Context, bans []ipdb.Ban) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !k.started {
		k.initial, k.started = bans, true
	}
	if k.changed = false; k.table == nil {
		return nil
	}
	return k.table.Replace(ctx, k.enforced(bans))
}

// Update implements [ipdb.Enforcer].
func (k *kernel) Update(ctx context.Context, bans []ipdb.Ban, lifted []ipdb.Key) error {
	return k.withTable(func() error {
		return k.table.Update(ctx, k.enforced(bans), slices.DeleteFunc(slices.Clone(lifted), k.skips))
	})
}

// Maintain implements [ipdb.Enforcer].
func (k *kernel) Maintain(ctx context.Context) error {
	return k.withTable(func() error { return k.table.Maintain(ctx) })
}

// Blocks is for package admin.
func (k *kernel) Blocks(ctx context.Context, addr netip.Addr, scope ipdb.Scope) (bool, error) {
	k.mu.Lock()
	table := k.table
	k.mu.Unlock()
	if table == nil {
		return false, errors.ErrUnsupported
	}
	return table.Blocks(ctx, addr, scope)
}

// Repairs is for package admin.
func (k *kernel) Repairs() uint64 {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.table == nil {
		return k.repairs
	}
	return k.repairs + k.table.Repairs()
}

func (k *kernel) withTable(do func() error) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	switch {
	case k.table == nil:
		return nil
	case k.changed:
		return errJailsChanged
	}
	return do()
}

func (k *kernel) takeInitial() []ipdb.Ban {
	k.mu.Lock()
	defer k.mu.Unlock()
	bans := k.initial
	k.initial = nil
	return bans
}

func (k *kernel) close() error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.table == nil {
		return nil
	}
	defer func() { k.table = nil }()
	return k.table.Close()
}
