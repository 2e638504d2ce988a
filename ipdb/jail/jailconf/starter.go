package jailconf

import (
	"fmt"
	"slices"
	"strings"

	"github.com/nftward/nftward/firewall/sshd"
	"github.com/nftward/nftward/internal/shipped"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/stock"
)

// Starter returns a jail.local for the daemons that this host has, and the jails that it enables.
// They use the shipped patterns. The directory etc, normally "/etc", has sshd's configuration.
func Starter(etc string) (text string, enabled []string, _ error) {
	sshPorts, err := sshd.Ports(etc)
	if err != nil {
		return "", nil, err
	}
	var b strings.Builder
	b.WriteString(`[DEFAULT]
# Add the addresses and networks that you log in from.
ignoreip = 127.0.0.0/8 ::1
maxretry = 5
findtime = 10m
bantime = 1h
bantime.increment = true
bantime.maxtime = 1w
`)
	for _, name := range stock.Names() {
		file, _ := stock.Load(name) // it is one of Names
		if !shipped.Present(name) || file.Ports.Kind == patterns.PortsUpdate {
			continue
		}
		info, ports := shipped.Describe(name), file.Ports.String()
		if name == "openssh" {
			name, ports = "sshd", patterns.Ports{Kind: patterns.PortsListed, Numbers: sshPorts}.String()
		}
		fmt.Fprintf(&b, "\n[%s]\n", name)
		for _, comment := range slices.DeleteFunc([]string{info.Summary, info.Note}, func(s string) bool { return s == "" }) {
			fmt.Fprintf(&b, "# %s\n", comment)
		}
		fmt.Fprintf(&b, "enabled = %t\nport = %s\n", !info.OptIn, ports)
		if !info.OptIn {
			enabled = append(enabled, name)
		}
	}
	return b.String(), enabled, nil
}
