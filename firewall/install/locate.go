//go:build linux

package install

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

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

// ShutsOut returns what in a ruleset would refuse a new connection like c, or send it
// elsewhere, or nil. Before a load, call it with the connection that the owner depends
// on. Its Port is the one that the service listens on, which a redirect may also lead to.
func (in *Installer) ShutsOut(rs *firewall.Ruleset, c firewall.Connection) *firewall.Decision {
	c, _ = in.routed(c) // what stays unknown shows as uncertain
	service := c.Port
	arrives := func(d firewall.Decision) bool {
		return d.Action != firewall.Drop && d.Action != firewall.Reject && !d.NAT.To.IsValid() && cmp.Or(d.NAT.Port, c.Port) == service
	}
	direct := rs.Explain(c)
	if arrives(direct) {
		return nil
	}
	for _, r := range rs.Redirects {
		for c.Port = range r.Ports.Ranges() {
			if r.ToPort == service && arrives(rs.Explain(c)) {
				return nil
			}
		}
	}
	return &direct
}

// RoutingNotes returns what keeps a ruleset's zones and port forwards from working as
// written, with the host's present routes and settings. Explain assumes that there is nothing.
func (in *Installer) RoutingNotes(rs *firewall.Ruleset) (notes Problems, _ error) {
	if len(rs.Zones)+len(rs.PortForwards) == 0 {
		return nil, nil
	}
	err := in.withRoutes(func(routes *netlink.Handle) {
		forwards := !forwardingOff(firewall.IPv4)
		const off, switchOn = "the kernel forwards no IPv4", "set the sysctl net.ipv4.ip_forward to 1"
		if !forwards && len(rs.Zones) > 0 {
			notes = append(notes, Problem{File: "Zones", Cause: off, Remedy: switchOn})
		}
		for i, p := range rs.PortForwards {
			p.Origin.File = cmp.Or(p.Origin.File, fmt.Sprintf("PortForwards[%d]", i))
			zone := slices.IndexFunc(rs.Zones, func(z firewall.Zone) bool { return z.Name == p.ToZone })
			switch out, local := way(routes, p.To); {
			case out != "" && local:
				notes = append(notes, problemAt(p.Origin, p.To.String()+" is this host itself", "redirect to the port alone"))
			case out != "" && zone >= 0 && !rs.Zones[zone].Has(out):
				notes = append(notes, problemAt(p.Origin, fmt.Sprintf("%v is behind %s, which is not in the zone %s", p.To, out, p.ToZone), "correct ToZone"))
			case !forwards && len(rs.Zones) == 0:
				notes = append(notes, problemAt(p.Origin, off, switchOn))
			}
		}
	})
	return notes, err
}

// withRoutes runs use in the installer's network namespace.
func (in *Installer) withRoutes(use func(*netlink.Handle)) error {
	return inNamespace(in.netNS, func() error {
		routes, err := netlink.NewHandle(unix.NETLINK_ROUTE)
		if err == nil {
			defer routes.Close()
			use(routes)
		}
		return err
	})
}

func forwardingOff(f firewall.Family) bool {
	setting := "/proc/sys/net/ipv4/ip_forward"
	if f == firewall.IPv6 {
		setting = "/proc/sys/net/ipv6/conf/all/forwarding"
	}
	value, _ := os.ReadFile(setting) // a kernel may lack IPv6
	return bytes.HasPrefix(value, []byte("0"))
}

func (in *Installer) routed(c firewall.Connection) (firewall.Connection, error) {
	err := in.withRoutes(func(routes *netlink.Handle) {
		back, _ := way(routes, c.From)
		if c.Interface = cmp.Or(c.Interface, back); c.ReturnInterface == "" && back != c.Interface {
			c.ReturnInterface = cmp.Or(back, "(none)")
		}
		if out, local := way(routes, c.To); out != "" && c.ToInterface == "" {
			if c.ToInterface, c.ForOtherHost = out, !local; local {
				c.ToInterface = holder(routes, c.To)
			}
		}
		family := firewall.IPv4
		if c.From.Unmap().Is6() {
			family = firewall.IPv6
		}
		c.ForwardingOff = c.ForwardingOff || forwardingOff(family)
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

// otherTables lists the tables that the installed firewall does not declare, and the
// chains that others have added to those that it does, without the sets' elements.
func (in *Installer) otherTables(ctx context.Context) (string, error) {
	st, err := in.readState()
	if err != nil {
		return "", err
	}
	present, err := in.nft.list(ctx, "tables")
	var listings []byte
	list := func(what ...string) {
		listing, listErr := in.nft.run(ctx, new(text), append([]string{"-t", "list"}, what...)...)
		listings, err = append(listings, listing...), errors.Join(err, listErr)
	}
	for _, table := range declaredTables(present) {
		if !slices.Contains(st.active.tables(), table) {
			list("table", table.Family, table.Name)
			continue
		}
		chains, layoutErr := in.addedChains(ctx, table, st.fingerprint)
		err = errors.Join(err, layoutErr)
		for _, chain := range chains {
			list("chain", table.Family, table.Name, chain)
		}
	}
	return string(listings), err
}

func (in *Installer) addedChains(ctx context.Context, table tableID, loaded *kernelFingerprint) ([]string, error) {
	conn, err := in.kernel()
	if err != nil || loaded == nil || loaded.Objects[table.String()] == nil {
		return nil, err
	}
	layout, err := conn.Layout(ctx, table.kernel())
	return slices.DeleteFunc(layout.Chains, func(name string) bool { return loaded.Objects[table.String()]["chain "+name] != "" }), err
}
