package evidence

import (
	"slices"
	"strconv"
	"strings"

	"github.com/nftward/nftward/firewall"
)

// Ports are sorted port numbers, as a tally has them. Port 0 stands for all ports,
// and an empty list for none yet.
type Ports []uint16

// ListPorts returns each port of a set.
func ListPorts(ports firewall.Ports) (l Ports) {
	if ports.IsAll() {
		return Ports{0}
	}
	for first, last := range ports.Ranges() {
		for port := int(first); port <= int(last); port++ {
			l = append(l, uint16(port))
		}
	}
	return l
}

// parsePorts leaves out words that are not ports, such as "update".
func parsePorts(text string) Ports {
	var found []firewall.Ports
	for _, word := range splitList(text) {
		if ports, err := firewall.ParsePorts(word); err == nil {
			found = append(found, ports)
		}
	}
	if len(found) == 0 {
		return nil
	}
	return ListPorts(found[0].Union(found[1:]...))
}

func (l Ports) isAll() bool { return len(l) == 0 || l[0] == 0 }

// With returns the ports of both lists.
func (l Ports) With(more Ports) Ports {
	if slices.Equal(l, more) {
		return l
	}
	all := slices.Concat(l, more)
	slices.Sort(all)
	return slices.Compact(all)
}

// Set returns the ports that a ban covers.
func (l Ports) Set() firewall.Ports {
	if l.isAll() {
		return firewall.Ports{}
	}
	return firewall.Port(l[0], l[1:]...)
}

// String has no ranges, which the original could not read.
func (l Ports) String() string {
	if l.isAll() {
		return "all"
	}
	words := make([]string, len(l))
	for i, port := range l {
		words[i] = strconv.Itoa(int(port))
	}
	return strings.Join(words, ",")
}
