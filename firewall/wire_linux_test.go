package firewall_test

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/netlab"
	"github.com/nftward/nftward/internal/nstest"
)

// A wire is a router with four links, on which a test puts single packets and
// sees where they come out. Nothing on the links answers, except to neighbours.
type wire struct {
	tb     testing.TB
	router *nstest.Host
	links  [4]unix.SockaddrLinklayer // from outside to the router
	tap    int                       // on all links, outside
	local  map[int]bool              // the router's raw sockets, and whether each is IPv4
}

func bigEndian(n uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n))
}

func socket(tb testing.TB, h *nstest.Host, domain, kind, protocol int) (fd int) {
	require.NoError(tb, h.Do(func() (err error) {
		fd, err = unix.Socket(domain, kind|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, protocol)
		return err
	}))
	tb.Cleanup(func() { unix.Close(fd) })
	return fd
}

func newWire(tb testing.TB) *wire {
	w, outside := &wire{tb: tb, router: nstest.NewHost(tb), local: map[int]bool{}}, nstest.NewHost(tb)
	for name, value := range map[string]string{
		"ipv4.ip_forward": "1", "ipv6.conf.all.forwarding": "1", "ipv4.icmp_ratemask": "0", "ipv6.icmp.ratemask": "\n",
		"ipv4.conf.all.rp_filter": "0", "ipv4.conf.default.rp_filter": "0", "ipv4.conf.all.send_redirects": "0", "ipv4.conf.default.send_redirects": "0",
	} {
		require.NoError(tb, w.router.Sysctl("net."+name, value))
	}
	outside.Nft("table inet mute { chain c { type filter hook prerouting priority 0; policy drop; icmpv6 type { 135, 136 } accept; }; }")
	for i := range w.links {
		var addrs []netip.Addr
		for host := 1; host <= 4; host++ {
			addrs = append(addrs, linkAddr(firewall.IPv4, i, host), linkAddr(firewall.IPv6, i, host))
		}
		require.NoError(tb, netlab.Link(w.router.Host, addrs[:2], outside.Host, addrs[2:]))
		near, err := outside.Netlink.LinkByName(linkName(i))
		require.NoError(tb, err)
		far, err := w.router.Netlink.LinkByName(linkName(i))
		require.NoError(tb, err)
		w.links[i] = unix.SockaddrLinklayer{Ifindex: near.Attrs().Index, Halen: 6}
		copy(w.links[i].Addr[:], far.Attrs().HardwareAddr)
	}
	w.tap = socket(tb, outside, unix.AF_PACKET, unix.SOCK_DGRAM, int(bigEndian(unix.ETH_P_ALL)))
	for _, protocol := range []int{unix.IPPROTO_TCP, unix.IPPROTO_UDP, unix.IPPROTO_ESP, unix.IPPROTO_ICMP, unix.IPPROTO_ICMPV6} {
		w.local[socket(tb, w.router, unix.AF_INET, unix.SOCK_RAW, protocol)] = true
		w.local[socket(tb, w.router, unix.AF_INET6, unix.SOCK_RAW, protocol)] = false
	}
	return w
}

const marker = "probe"

// firstPacket returns the packet that opens a connection, with a number in its payload.
func firstPacket(c firewall.Connection, id uint32) []byte {
	be := binary.BigEndian
	payload := be.AppendUint32([]byte(marker), id)
	ports := be.AppendUint16(be.AppendUint16(nil, c.SourcePort), c.Port)
	protocol, body, sumAt := byte(c.Protocol), make([]byte, 8), -1
	switch c.Protocol {
	case firewall.TCP: // a reset has no payload, so the number is in the sequence too
		body, sumAt = append(be.AppendUint32(ports, id<<8), 0, 0, 0, 0, 5<<4, 2, 0xff, 0xff, 0, 0, 0, 0), 16
	case firewall.UDP:
		body, sumAt = append(be.AppendUint16(ports, uint16(8+len(payload))), 0, 0), 6
	case firewall.ICMP:
		if body, sumAt = append(be.AppendUint16([]byte{8, 0, 0, 0}, uint16(id)), 0, 0), 2; c.From.Is6() {
			protocol, body[0] = unix.IPPROTO_ICMPV6, 128
		}
	}
	body = append(body, payload...)
	addrs := slices.Concat(c.From.AsSlice(), c.To.AsSlice())
	if pseudo := be.AppendUint16(append(addrs, 0, protocol), uint16(len(body))); protocol == unix.IPPROTO_ICMP {
		be.PutUint16(body[sumAt:], checksum(body))
	} else if sumAt >= 0 {
		be.PutUint16(body[sumAt:], checksum(slices.Concat(pseudo, body)))
	}
	if c.From.Is6() {
		return slices.Concat(be.AppendUint16([]byte{6 << 4, 0, 0, 0}, uint16(len(body))), []byte{protocol, 64}, addrs, body)
	}
	header := slices.Concat(be.AppendUint16([]byte{4<<4 | 5, 0}, uint16(20+len(body))), []byte{0, 0, 0, 0, 64, protocol, 0, 0}, addrs)
	be.PutUint16(header[10:], checksum(header))
	return append(header, body...)
}

// checksum is never zero, which UDP takes for none.
func checksum(data []byte) uint16 {
	var sum uint32
	for i, b := range data {
		sum += uint32(b) << (8 * (1 - i%2))
	}
	return ^uint16(sum % 0xffff)
}

func (w *wire) send(link int, packet []byte) {
	to := w.links[link]
	if to.Protocol = bigEndian(unix.ETH_P_IP); packet[0]>>4 == 6 {
		to.Protocol = bigEndian(unix.ETH_P_IPV6)
	}
	require.NoError(w.tb, unix.Sendto(w.tap, packet, 0, &to))
}

// A fate is what became of a packet. The rest is set only if it was accepted, and
// the addresses only if it was forwarded.
type fate struct {
	Action   firewall.Action
	Out      string // the link, or "" for the router itself
	From, To netip.Addr
	Port     uint16
}

// collect adds what has come out since the last call, by the packets' numbers.
func (w *wire) collect(fates map[uint32]fate) {
	buffer := make([]byte, 2048)
	for fd, isIPv4 := range w.local {
		for n, err := unix.Read(fd, buffer); err == nil; n, err = unix.Read(fd, buffer) {
			body := buffer[:n]
			if isIPv4 {
				body = body[20:]
			}
			if id, ok := numberIn(body); ok {
				fates[id] = fate{Action: firewall.Accept, Port: binary.BigEndian.Uint16(body[2:])}
			}
		}
	}
	for n, from, err := unix.Recvfrom(w.tap, buffer, 0); err == nil; n, from, err = unix.Recvfrom(w.tap, buffer, 0) {
		at := from.(*unix.SockaddrLinklayer)
		link := slices.IndexFunc(w.links[:], func(l unix.SockaddrLinklayer) bool { return l.Ifindex == at.Ifindex })
		if at.Pkttype == unix.PACKET_HOST && at.Protocol != bigEndian(unix.ETH_P_ARP) {
			collectSent(fates, linkName(link), buffer[:n])
		}
	}
}

// collectSent takes a packet that the router has sent.
func collectSent(fates map[uint32]fate, link string, packet []byte) {
	protocol, addrs, body := packet[9], packet[12:20], packet[20:]
	if packet[0]>>4 == 6 {
		protocol, addrs, body = packet[6], packet[8:40], packet[40:]
	}
	id, marked := numberIn(body)
	kind := [2]byte{protocol, body[0]}
	refusal := kind == [2]byte{unix.IPPROTO_ICMP, 3} || kind == [2]byte{unix.IPPROTO_ICMPV6, 1}
	if protocol == unix.IPPROTO_TCP && body[13]&4 != 0 {
		id, marked, refusal = binary.BigEndian.Uint32(body[8:])>>8, true, true
	}
	isICMP := protocol == unix.IPPROTO_ICMP || protocol == unix.IPPROTO_ICMPV6
	switch {
	case !marked:
	case refusal && fates[id].Action != firewall.Accept: // a closed port of the router refuses too
		fates[id] = fate{Action: firewall.Reject}
	case !refusal && (!isICMP || body[0] == 8 || body[0] == 128):
		from, _ := netip.AddrFromSlice(addrs[:len(addrs)/2])
		to, _ := netip.AddrFromSlice(addrs[len(addrs)/2:])
		fates[id] = fate{firewall.Accept, link, from, to, binary.BigEndian.Uint16(body[2:])}
	}
}

func numberIn(data []byte) (uint32, bool) {
	if _, rest, found := bytes.Cut(data, []byte(marker)); found && len(rest) >= 4 {
		return binary.BigEndian.Uint32(rest), true
	}
	return 0, false
}
