package firewall

import (
	"cmp"
	"net/netip"
	"slices"
)

// checkNAT returns the first mistake in the port forwards, redirects and source NAT.
func (rs *Ruleset) checkNAT() error {
	for i := range rs.PortForwards {
		p := &rs.PortForwards[i]
		if err := cmp.Or(rs.arrivalFault(p), rs.forwardFault(p)).in(p.Origin, goValue("PortForwards", i)); err != nil {
			return err
		}
	}
	for i, r := range rs.Redirects {
		f := rs.arrivalFault(new(r.forward()))
		if r.ToPort == 0 {
			f = fault{"there is no ToPort", "give the port that the service listens on"}
		}
		if err := f.in(r.Origin, goValue("Redirects", i)); err != nil {
			return err
		}
	}
	for i, n := range rs.SourceNAT {
		f := cmp.Or(rs.ruleFault(new(n.match()), Forwarding), ipv4Fault(n.Source, n.Destination), hostFault("As", n.As))
		if n.ToZone == "" {
			f = fault{"there is no ToZone", "name the zone that the connections leave by"}
		}
		if err := f.in(n.Origin, goValue("SourceNAT", i)); err != nil {
			return err
		}
	}
	return nil
}

// arrivalFault checks which connections a forward or a redirect takes.
func (rs *Ruleset) arrivalFault(p *PortForward) fault {
	switch {
	case p.Protocol.hasPorts() && p.Ports.IsAll():
		return fault{"there are no Ports, so it would take them all", "give them; PortRange(1, 65535) is all"}
	case !p.Protocol.hasPorts() && p.ToPort != 0:
		return fault{"protocol " + p.Protocol.String() + " has no ports", "leave ToPort out"}
	case len(rs.Zones) > 0 && p.FromZone == "" && p.Interface == "":
		return fault{"there is no FromZone", "name the zone or the Interface where the connections arrive"}
	}
	return cmp.Or(rs.ruleFault(new(p.match()), Incoming), p.DropOver.fault(), ipv4Fault(p.Source, p.Destination))
}

func (rs *Ruleset) forwardFault(p *PortForward) fault {
	if len(rs.Zones) > 0 && p.ToZone == "" {
		return fault{"it forwards to no zone", "set ToZone to the zone that To is in"}
	}
	f := cmp.Or(hostFault("To", p.To), rs.zoneFault("ToZone", p.ToZone))
	for i, zone := range p.Hairpin {
		if zone == "" || zone == p.FromZone || slices.Contains(p.Hairpin[:i], zone) {
			return fault{goValue("Hairpin", i) + " is empty, repeated or the FromZone", "name each inner zone once"}
		}
		f = cmp.Or(f, rs.zoneFault(goValue("Hairpin", i), zone))
	}
	return f
}

const notTranslated = "IPv6 is routed, not translated: let it through with a forwarding rule"

func hostFault(field string, addr netip.Addr) fault {
	switch addr = addr.Unmap(); {
	case !addr.IsValid():
		return fault{field + " has no address", "check the error from parsing it"}
	case addr.Is6():
		return fault{addr.String() + " is not an IPv4 address", notTranslated}
	case addr.IsLoopback():
		return fault{addr.String() + " cannot be reached from other hosts", "for a port of the host itself, use a redirect"}
	case !addr.IsGlobalUnicast() && !addr.IsLinkLocalUnicast():
		return fault{addr.String() + " is no host's address", "correct it"}
	}
	return fault{}
}

func ipv4Fault(all ...Addresses) fault {
	if slices.ContainsFunc(all, func(a Addresses) bool { return a.appliesTo(IPv6) && !a.appliesTo(IPv4) }) {
		return fault{"it is limited to IPv6 addresses", notTranslated}
	}
	return fault{}
}
