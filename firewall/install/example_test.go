//go:build linux

package install_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/netip"
	"time"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/firewall/install"
)

// Render and load an appliance's firewall from Go values.
func Example() {
	rules := firewall.Ruleset{
		Zones: []firewall.Zone{
			{Name: "wan", Interfaces: []string{"eth0"}, Masquerade: true},
			{Name: "lan", Interfaces: []string{"br0"}, SkipLists: true, Host: firewall.Accept, To: map[string]firewall.Action{"wan": firewall.Accept}},
		},
		Incoming: []firewall.Rule{{Protocol: firewall.TCP, Ports: firewall.Port(443), Action: firewall.Accept}},
	}
	rendered, err := rules.Render()
	if err != nil {
		log.Fatal(err)
	}
	in, err := install.Open("/var/lib/appliance", install.Options{Conf: "/etc/nftables.conf"})
	if err != nil {
		log.Fatal(err)
	}
	result, err := in.Load(context.Background(), rendered, install.LoadOptions{})
	if err := errors.Join(err, in.Close()); err != nil {
		log.Fatal(err)
	}
	fmt.Println("replaced", result.Scope, result.Notes)
}

var (
	ctx   = context.Background()
	in    *install.Installer
	rules firewall.Ruleset
)

func ExampleInstaller_Edit() {
	index, err := rules.Index(firewall.Blacklist) // once, for the rules that are loaded
	if err != nil {
		log.Fatal(err)
	}
	edit, ok := index.Add(firewall.Entry{Prefix: netip.MustParsePrefix("192.0.2.7/32")})
	if !ok || in.Edit(ctx, edit) != nil {
		fmt.Println("render the blacklist, and load it")
	}
}

func ExampleInstaller_ShutsOut() {
	admin := firewall.Connection{From: netip.MustParseAddr("192.168.1.20"), To: netip.MustParseAddr("192.168.1.1"), Port: 443}
	if d := in.ShutsOut(&rules, admin); d != nil {
		fmt.Println("this would lock you out:", d.Origin)
	}
}

func ExampleInstaller_Repair() {
	for range time.Tick(time.Second) {
		if errors.Is(in.Check(ctx), install.ErrDrift) {
			// Take the lock here, if other processes share the directory.
			if _, err := in.Repair(ctx); err != nil {
				log.Print(err)
			}
		}
	}
}
