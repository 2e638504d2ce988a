//go:build linux

package install

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/firewall"
)

// Locate fills in what a connection leaves out and the kernel knows, for
// [firewall.Ruleset.Explain]: its interfaces by the routing table, whether it is
// forwarded, and other programs' tables. Those need CAP_NET_ADMIN: after an
// error, the result still has the rest.
func (in *Installer) Locate(ctx context.Context, c firewall.Connection) (firewall.Connection, error) {
	c, routeErr := in.routed(c)
	var tablesErr error
	if c.OtherTables == "" {
		c.OtherTables, tablesErr = in.otherTables(ctx)
	}
	return c, errors.Join(routeErr, tablesErr)
}

// ShutsOut returns what would refuse a new connection like c, or send it elsewhere,
// or nil. Before a load, call it with the connection that the owner depends on,
// and with the Explain method of the ruleset.
func (in *Installer) ShutsOut(c firewall.Connection, explain func(firewall.Connection) firewall.Decision) *firewall.Decision {
	c, _ = in.routed(c) // what stays unknown shows as uncertain
	switch d := explain(c); {
	case d.Action == firewall.Drop, d.Action == firewall.Reject:
		return &d
	case d.NAT.To.IsValid(), d.NAT.Port != 0 && d.NAT.Port != c.Port:
		return &d
	}
	return nil
}

func (in *Installer) routed(c firewall.Connection) (firewall.Connection, error) {
	err := inNamespace(in.netNS, func() error {
		routes, err := netlink.NewHandle(unix.NETLINK_ROUTE)
		if err != nil {
			return err
		}
		defer routes.Close()
		back, _ := way(routes, c.From)
		if c.Interface = cmp.Or(c.Interface, back); c.ReturnInterface == "" && back != c.Interface {
			c.ReturnInterface = cmp.Or(back, "(none)")
		}
		if out, local := way(routes, c.To); out != "" && c.ToInterface == "" {
			if c.ToInterface, c.Forwarded = out, !local; local {
				c.ToInterface = holder(routes, c.To)
			}
		}
		setting := "/proc/sys/net/ipv4/ip_forward"
		if c.From.Unmap().Is6() {
			setting = "/proc/sys/net/ipv6/conf/all/forwarding"
		}
		value, _ := os.ReadFile(setting) // a kernel may lack IPv6
		c.ForwardingOff = c.ForwardingOff || bytes.HasPrefix(value, []byte("0"))
		return nil
	})
	return c, err
}

// way returns the interface that leads to an address, or "", and whether the host itself takes it.
func way(routes *netlink.Handle, addr netip.Addr) (name string, local bool) {
	if !addr.IsValid() || addr.IsLinkLocalUnicast() && addr.Unmap().Is6() {
		return addr.Zone(), true // such an address is on every link, and never forwarded
	}
	found, err := routes.RouteGet(addr.Unmap().AsSlice())
	if err != nil || len(found) == 0 {
		return "", false
	}
	return linkName(routes, found[0].LinkIndex), found[0].Type != unix.RTN_UNICAST
}

// holder returns the interface that has an address, unless several or none do.
func holder(routes *netlink.Handle, addr netip.Addr) string {
	all, _ := routes.AddrList(nil, netlink.FAMILY_ALL)
	all = slices.DeleteFunc(all, func(a netlink.Addr) bool { return !a.IP.Equal(addr.AsSlice()) })
	if len(all) != 1 {
		return ""
	}
	return linkName(routes, all[0].LinkIndex)
}

func linkName(routes *netlink.Handle, index int) string {
	link, err := routes.LinkByIndex(index)
	if err != nil {
		return ""
	}
	return link.Attrs().Name
}

// otherTables lists the tables that the installed firewall does not declare, without their sets' elements.
func (in *Installer) otherTables(ctx context.Context) (string, error) {
	st, err := in.readState()
	if err != nil {
		return "", err
	}
	present, err := in.nft.list(ctx, "tables")
	var listings []byte
	for _, table := range declaredTables(present) {
		if !slices.Contains(st.active.tables(), table) {
			listing, listErr := in.nft.run(ctx, new(text), append([]string{"-t", "list", "table"}, strings.Fields(table.String())...)...)
			listings, err = append(listings, listing...), errors.Join(err, listErr)
		}
	}
	return string(listings), err
}
