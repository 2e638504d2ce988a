package patterns

import (
	"slices"
	"strconv"
	"strings"

	"github.com/nftward/nftward/internal/diag"
	"github.com/nftward/nftward/internal/textfile"
)

// A PortsKind says what a pattern file's matches lead to.
type PortsKind uint8

// The kinds of a "ports =" setting.
const (
	PortsAll    PortsKind = iota // a ban on all ports; also when the setting is missing
	PortsListed                  // a ban on the ports in Ports.Numbers
	PortsUpdate                  // a higher count for an address already on record, and no new ban
	PortsTest                    // nothing: the file is used only when asked for by name
)

// Ports is the value of a "ports =" setting.
type Ports struct {
	Kind    PortsKind
	Numbers []uint16 // ascending and distinct; empty unless Kind is PortsListed
	// Prolong is "ports = prolong", whose Kind is PortsUpdate: a match makes a ban
	// last longer, but adds nothing to the count, and so never widens the ban.
	Prolong bool
}

const prolongWord = "prolong"

var portsWords = [...]string{PortsAll: "all", PortsUpdate: "update", PortsTest: "test"}

// String returns p as a pattern file has it: "all", "update", "prolong", "test" or "22,80".
func (p Ports) String() string {
	if p.Kind == PortsUpdate && p.Prolong {
		return prolongWord
	}
	if p.Kind != PortsListed && int(p.Kind) < len(portsWords) {
		return portsWords[p.Kind]
	}
	numbers := make([]string, len(p.Numbers))
	for i, n := range p.Numbers {
		numbers[i] = strconv.Itoa(int(n))
	}
	return strings.Join(numbers, ",")
}

func parsePorts(value string) (Ports, *Problem) {
	const remedy = "write numbers from 1 to 65535 with commas between, or just one of all, update, prolong and test"
	items := textfile.Fields(strings.ReplaceAll(strings.ToLower(value), ",", " "))
	if len(items) == 0 {
		return Ports{}, &Problem{Cause: "no port is listed", Remedy: remedy}
	}
	if items[0] == prolongWord && len(items) == 1 {
		return Ports{Kind: PortsUpdate, Prolong: true}, nil
	}
	if kind := slices.Index(portsWords[:], items[0]); kind >= 0 && len(items) == 1 {
		return Ports{Kind: PortsKind(kind)}, nil
	}
	var numbers []uint16
	for _, item := range items {
		n, err := strconv.ParseUint(item, 10, 16)
		if err != nil || n == 0 {
			return Ports{}, &Problem{Cause: diag.Quote(item) + " is not a port number", Remedy: remedy}
		}
		numbers = append(numbers, uint16(n))
	}
	slices.Sort(numbers)
	return Ports{Kind: PortsListed, Numbers: slices.Compact(numbers)}, nil
}
