//go:build unix

package control_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/blocklist/control"
)

// With echo as the program, each rule's ID is the call that added it.
func Example() {
	ctx, store := context.Background(), ipdb.NewMemory(ipdb.MemoryOptions{})
	enforcer, err := control.New(ctx, "echo", store, control.Options{})
	if err != nil {
		log.Fatal(err)
	}
	// An engine makes this call, given ipdb.Options{Enforcer: enforcer}.
	key := ipdb.Key{Prefix: netip.MustParsePrefix("203.0.113.7/32"), Scope: ipdb.Scope{Protocol: ipdb.TCP, Port: 22}}
	if err := enforcer.Replace(ctx, []ipdb.Ban{{Key: key}}); err != nil {
		log.Fatal(err)
	}
	ids, err := control.IDs(ctx, store)
	fmt.Println(ids[key], err)
	// Output: add blocklistd tcp 203.0.113.7 32 22 <nil>
}
