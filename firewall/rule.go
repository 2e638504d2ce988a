package firewall

import (
	"net/netip"
	"strconv"
	"time"
)

// A Rule applies its Action to the packets that match all its other fields.
// A field that is left zero matches everything.
type Rule struct {
	Family   Family
	Protocol Protocol
	// Ports are destination ports. Without a Protocol they mean TCP and UDP.
	Ports Ports
	// SourcePorts are like Ports. A sender chooses them, so they prove nothing.
	SourcePorts Ports `json:",omitzero"`
	// ICMPTypes are type numbers. They need Protocol ICMP, and a Family.
	ICMPTypes []uint8

	// Source and Destination limit the addresses.
	Source      Addresses `json:",omitzero"`
	Destination Addresses `json:",omitzero"`
	// From and To stand for [InPrefixes] in those, except that nil means any address,
	// and that a slice that is empty but not nil is refused. Use them only for
	// fixed lists, since one that is computed may turn out nil.
	From, To []netip.Prefix
	// FromSet names one of a list's sets. See [List.Matches].
	FromSet string
	// Interface is where the packet arrives, or in [Outgoing] where it leaves.
	// A final * matches any ending.
	Interface string
	// FromZone and ToZone name the [Zone] where the packet arrives and leaves.
	FromZone string `json:",omitzero"`
	ToZone   string `json:",omitzero"`
	// User is the name or number of the socket's owner, in [Outgoing].
	User  string
	State State
	// Over matches the new connections that exceed a rate, for each IPv4 source
	// address and each IPv6 /64.
	Over Rate
	// OverConnections matches a new connection from such a source that has so many open
	// already. Only those that got as far as this rule count.
	OverConnections uint32 `json:",omitzero"`
	// RawMatch is one more nft expression to match, written unchecked: never put
	// outside text in it.
	RawMatch string

	// Unconditional says that an Accept is meant to have no condition, which would
	// otherwise draw a note.
	Unconditional bool `json:",omitzero"`

	Action Action
	// Counter counts the matches. Package install reads them back, except in a list.
	Counter bool
	Log     string // the kernel logs each match after this prefix and a space
	// LogRate limits the lines that are logged in each family, not the Action. Rules
	// of one section that agree in Log, LogRate and Action share the limit.
	LogRate Rate `json:",omitzero"`
	Comment string

	// Raw is whole nft statements, written unchecked in place of the rule: never
	// put outside text in it. The other fields then only tell [Ruleset.Explain]
	// what the text does, and Action may be left zero for "unknown".
	Raw string

	Origin Origin
}

func (r *Rule) namesPorts() bool { return !r.Ports.IsAll() || !r.SourcePorts.IsAll() }

// A Family is IPv4 or IPv6. In a [Rule], zero means both.
type Family uint8

// The families.
const (
	IPv4 Family = iota + 1
	IPv6
)

// String returns nft's name for the family: "ip" or "ip6".
func (f Family) String() string { return nameOf(f, "", "ip", "ip6") }

// MarshalText returns [Family.String].
func (f Family) MarshalText() ([]byte, error) { return []byte(f.String()), nil }

// Contains reports whether addr is of this family.
func (f Family) Contains(addr netip.Addr) bool { return addr.IsValid() && familyOf(addr) == f }

func (f Family) addrType() string { return nameOf(f, "", "ipv4_addr", "ipv6_addr") }

func families() []Family { return []Family{IPv4, IPv6} }

func familyOf(addr netip.Addr) Family {
	if addr.Is4() {
		return IPv4
	}
	return IPv6
}

// A Protocol is what an IP packet carries. It may be any IP protocol number.
type Protocol uint8

// Some protocols. In the IPv6 table, ICMP means ICMPv6.
const (
	ICMP Protocol = 1
	TCP  Protocol = 6
	UDP  Protocol = 17
	GRE  Protocol = 47
	ESP  Protocol = 50
	AH   Protocol = 51
	SCTP Protocol = 132

	dccp    Protocol = 33
	icmpv6  Protocol = 58
	udpLite Protocol = 136
)

// String returns "tcp", "udp", "icmp" or the number.
func (p Protocol) String() string {
	switch p {
	case 0:
		return ""
	case ICMP:
		return "icmp"
	case TCP:
		return "tcp"
	case UDP:
		return "udp"
	}
	return strconv.Itoa(int(p))
}

// hasPorts is true of zero too, which beside ports means TCP and UDP.
func (p Protocol) hasPorts() bool {
	return p == 0 || p == TCP || p == UDP || p == SCTP || p == dccp || p == udpLite
}

// in returns the number that the protocol has in a family.
func (p Protocol) in(f Family) Protocol {
	if p == ICMP && f == IPv6 {
		return icmpv6
	}
	return p
}

// A State is a set of connection tracking states, joined with |.
type State uint8

// The states.
const (
	StateNew State = 1 << iota
	StateEstablished
	StateRelated
	StateInvalid
)

// An Action is what a rule does with a packet.
type Action uint8

// The actions. Drop and Reject jump to the template's chains dropcounter and
// rejectcounter.
const (
	Accept   Action = iota + 1
	Drop            // discard silently
	Reject          // discard, and tell the sender
	Continue        // count or log, and go on to the next rule
)

// String returns "accept", "drop", "reject" or "continue".
func (a Action) String() string { return nameOf(a, "", "accept", "drop", "reject", "continue") }

// MarshalText returns [Action.String].
func (a Action) MarshalText() ([]byte, error) { return []byte(a.String()), nil }

// A Rate is Count new connections, or log lines, in each period, after a first Burst.
type Rate struct {
	Count uint32
	Per   time.Duration // a second, a minute, an hour or 24 hours
	Burst uint32        // 0 means 5
}

func (r Rate) unit() string {
	switch r.Per {
	case time.Second:
		return "second"
	case time.Minute:
		return "minute"
	case time.Hour:
		return "hour"
	case 24 * time.Hour:
		return "day"
	}
	return ""
}
