package enforce

import "github.com/nftward/nftward/ipdb"

// Traffic is a part of what a source sends, and how a ban answers it. The zero value
// drops all that the host would receive, or would pass on to a container's published port.
type Traffic struct {
	Protocol ipdb.Protocol // 0 means all; with Ports, TCP and UDP
	// Ports are those that the source asks for, or that DNAT turns them into. None means all.
	Ports []PortRange
	// IPVersion, if 4 or 6, leaves out the other.
	IPVersion int
	// Routed also takes in what the host would route without DNAT.
	Routed bool
	Answer Answer
}

// A PortRange is the ports from Low to High. A High below Low means that port alone.
type PortRange struct{ Low, High uint16 }

// An Answer is what a banned source hears.
type Answer uint8

// The answers. All but Drop and Reset are ICMP errors.
const (
	Drop Answer = iota // nothing
	PortUnreachable
	HostUnreachable
	NoRoute
	Prohibited
	Reset // for TCP; other protocols get PortUnreachable
)

// String returns "drop", "reset", or the name of the ICMP error as nft writes it.
func (a Answer) String() string {
	if a > Reset {
		return "unknown"
	}
	return [...]string{"drop", "port-unreachable", "host-unreachable", "no-route", "admin-prohibited", "reset"}[a]
}
