package host

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/nftward/nftward/firewall/sshd"
)

// sshPorts returns the ports on which sshd listens for other hosts. Its configuration tells of
// those that systemd listens on for it, and its processes of those that were set otherwise.
func sshPorts(etc string) (ports []uint16) {
	configured, _ := sshd.Ports(etc) // the processes still tell
	var held []string
	for _, l := range listeners() {
		if held == nil && !slices.Contains(configured, l.port) {
			held = sshdSockets()
		}
		if slices.Contains(configured, l.port) || slices.Contains(held, "socket:["+l.inode+"]") {
			ports = append(ports, l.port)
		}
	}
	slices.Sort(ports)
	return slices.Compact(ports)
}

type listener struct {
	port  uint16
	inode string
}

// listeners returns the TCP sockets of this network namespace that listen on more than loopback.
func listeners() (all []listener) {
	const listening = "0A"
	for _, path := range []string{"/proc/net/tcp", "/proc/net/tcp6"} {
		table, _ := os.ReadFile(path) // not every system has it
		for line := range strings.Lines(string(table)) {
			fields := strings.Fields(line)
			if len(fields) < 10 || fields[3] != listening {
				continue
			}
			addr, portText, _ := strings.Cut(fields[1], ":")
			if port, err := strconv.ParseUint(portText, 16, 16); err == nil && !procAddr(addr).Unmap().IsLoopback() {
				all = append(all, listener{uint16(port), fields[9]})
			}
		}
	}
	return all
}

// procAddr reads an address that is written as 32-bit words in the machine's byte order.
func procAddr(text string) netip.Addr {
	b, _ := hex.DecodeString(text)
	for i := 0; i+4 <= len(b); i += 4 {
		binary.NativeEndian.PutUint32(b[i:], binary.BigEndian.Uint32(b[i:]))
	}
	addr, _ := netip.AddrFromSlice(b)
	return addr
}

// sshdSockets returns what the descriptors of sshd lead to. It leaves out the processes of
// sessions, whose title names a user and whose listeners are forwarded ports.
func sshdSockets() []string {
	links := []string{}
	names, _ := filepath.Glob("/proc/[0-9]*/comm")
	for _, path := range names {
		dir := filepath.Dir(path)
		if name, _ := os.ReadFile(path); string(name) != "sshd\n" { // a process may be gone
			continue
		}
		if title, _ := os.ReadFile(dir + "/cmdline"); strings.HasPrefix(string(title), "sshd: ") && !strings.Contains(string(title), "[listener]") {
			continue
		}
		descriptors, _ := filepath.Glob(dir + "/fd/*")
		for _, descriptor := range descriptors {
			link, _ := os.Readlink(descriptor)
			links = append(links, link)
		}
	}
	return links
}
