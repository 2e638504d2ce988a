//go:build linux

package nftfw

import (
	"net/netip"
	"sync"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/blacknets"
	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/ruledir"
	"github.com/nftward/nftward/internal/reserved"
	"github.com/nftward/nftward/ipdb/neverban"
)

// exemptions are the addresses that are never banned. They are safe for concurrent use.
type exemptions struct {
	opts neverban.Options
	dir  *ruledir.Dir

	mu    sync.Mutex
	never *neverban.List
}

func newExemptions(c *Config, dir *ruledir.Dir, netNS int) *exemptions {
	return &exemptions{dir: dir, opts: neverban.Options{
		File: c.NeverBanFile, BanPrivate: c.BanPrivate, HostAddrs: func() ([]netip.Addr, error) { return hostAddrs(netNS) },
	}}
}

// current returns a function that reports whether a prefix holds any, as they are now.
func (e *exemptions) current() (func(netip.Prefix) bool, error) {
	never, err := e.neverBan()
	if never == nil {
		return nil, err
	}
	// The whitelist is apart: it comes first in the firewall, so a change to it
	// need not rewrite a feed's set.
	var whitelist blacknets.Builder
	if !e.dir.Disabled(firewall.Whitelist) {
		files, err := e.dir.ListFiles(firewall.Whitelist)
		if err != nil {
			return nil, err
		}
		for _, file := range files {
			whitelist.AddPrefix(file.Prefix)
		}
	}
	set, err := whitelist.Set()
	return func(p netip.Prefix) bool { return never.Overlaps(p) || set.OverlapsPrefix(p) }, err
}

// neverBan returns the list, brought up to date. Once it has been read, a mistake
// in its file comes with the list as it was, so that banning goes on.
func (e *exemptions) neverBan() (_ *neverban.List, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.never == nil {
		e.never, err = neverban.New(e.opts)
	} else {
		_, err = e.never.Refresh()
	}
	return e.never, err
}

func hostAddrs(netNS int) ([]netip.Addr, error) {
	if netNS == 0 {
		return reserved.HostAddrs()
	}
	handle, err := netlink.NewHandleAt(netns.NsHandle(netNS), unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	defer handle.Close()
	found, err := handle.AddrList(nil, netlink.FAMILY_ALL)
	var addrs []netip.Addr
	for _, a := range found {
		if addr, ok := netip.AddrFromSlice(a.IP); ok {
			addrs = append(addrs, addr.Unmap())
		}
	}
	return addrs, err
}
