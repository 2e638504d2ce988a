package blocklist

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	events "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// listInterfaces returns every interface's addresses, by its name.
func listInterfaces(netNS int) (map[string][]netip.Addr, error) {
	ns := netns.None()
	if netNS != 0 {
		ns = netns.NsHandle(netNS)
	}
	h, err := netlink.NewHandleAt(ns, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	defer h.Close()
	// A dump is interrupted by a change, of which a watcher hears next.
	links, err := h.LinkList()
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	addrs, err := h.AddrList(nil, netlink.FAMILY_ALL)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return nil, fmt.Errorf("list the interfaces' addresses: %w", err)
	}
	byIndex := map[int][]netip.Addr{}
	for _, a := range addrs {
		if addr, ok := netip.AddrFromSlice(a.IP); ok {
			byIndex[a.LinkIndex] = append(byIndex[a.LinkIndex], addr.Unmap())
		}
	}
	byName := make(map[string][]netip.Addr, len(links))
	for _, link := range links {
		byName[link.Attrs().Name] = byIndex[link.Attrs().Index]
	}
	return byName, nil
}

// watchInterfaces calls refresh at once, and after each change to a link or an address.
func watchInterfaces(ctx context.Context, netNS int, refresh func()) error {
	conn, err := events.Dial(unix.NETLINK_ROUTE, &events.Config{
		NetNS:  netNS,
		Groups: unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR,
	})
	if err != nil {
		return fmt.Errorf("watch the interfaces: %w", err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	raw, err := conn.SyscallConn()
	for err == nil {
		refresh()
		err = raw.Read(drain)
	}
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("watch the interfaces: %w", err)
}

// drain discards a socket's messages, so that a burst costs one refresh, and
// reports whether there were any. An overflow counts as one.
func drain(fd uintptr) (found bool) {
	for {
		if _, err := unix.Read(int(fd), make([]byte, 1)); err != nil && !errors.Is(err, unix.ENOBUFS) {
			return found
		}
		found = true
	}
}
