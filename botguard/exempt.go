package botguard

import (
	"errors"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nftward/nftward/internal/clientaddr"
	"github.com/nftward/nftward/internal/reserved"
)

// Exempt is a set of addresses that are never slowed or blocked. The List
// of package ipdb/neverban is one, a change to it brings the next tick forward, and its BanPrivate
// option is the way to guard against private addresses too. It must be safe
// for concurrent use. It may change: the next tick releases the sources that it
// has come to cover.
type Exempt interface {
	Contains(netip.Addr) bool
	Overlaps(netip.Prefix) bool
}

// exemptions join the caller's Exempt with what is exempt without it.
type exemptions struct {
	custom    Exempt
	byAddress bool // no source is a /64
	own       atomic.Pointer[clientaddr.Set]
	version   atomic.Uint64 // of custom

	mu            sync.Mutex // held while own is replaced, and guards the rest
	host          []netip.Addr
	proxies, cdns []netip.Prefix
}

// refreshList reports whether the caller's list has changed since the last call.
func (e *exemptions) refreshList() (changed bool, _ error) {
	list, ok := e.custom.(interface{ Refresh() (uint64, error) })
	if !ok {
		return false, nil
	}
	version, err := list.Refresh()
	return e.version.Swap(version) != version, err
}

// refresh reads the host's addresses again. If that fails, the last ones stay.
func (e *exemptions) refresh() error {
	_, listErr := e.refreshList()
	addrs, err := reserved.HostAddrs()
	e.mu.Lock()
	defer e.mu.Unlock()
	if err == nil {
		e.host = addrs
	}
	e.rebuild()
	return errors.Join(listErr, err)
}

// rebuild needs the lock.
func (e *exemptions) rebuild() {
	prefixes := slices.Concat(reserved.Always(), e.proxies, e.cdns)
	if e.custom == nil {
		prefixes = append(prefixes, reserved.Private()...)
	}
	for _, addr := range e.host {
		prefixes = append(prefixes, single(addr))
	}
	e.own.Store(clientaddr.SetOf(prefixes))
}

func (e *exemptions) contains(addr netip.Addr) bool {
	return e.own.Load().Contains(addr) || e.custom != nil && e.custom.Contains(addr)
}

// overlaps takes a source: a single address, or a /64.
func (e *exemptions) overlaps(p netip.Prefix) bool {
	if p.IsSingleIP() {
		return e.contains(p.Addr())
	}
	return e.own.Load().Overlaps64(p.Addr()) || e.custom != nil && e.custom.Overlaps(p)
}

func single(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

func plain(addr netip.Addr) netip.Addr { return addr.Unmap().WithZone("") }

// sourceOf returns what addr is tracked by, or false if it is exempt.
func (e *exemptions) sourceOf(addr netip.Addr) (netip.Prefix, bool) {
	if !addr.IsValid() || e.contains(addr) {
		return netip.Prefix{}, false
	}
	if addr.Is6() && !e.byAddress {
		if network := reserved.Mask(addr, 32, 64); !e.overlaps(network) {
			return network, true
		}
	}
	return single(addr), true
}
