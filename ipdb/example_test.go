package ipdb_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"time"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/neverban"
)

// Ban from your own events. With Options.Enforcer and a goroutine for
// Engine.Run, the bans would reach the kernel.
func Example() {
	ctx := context.Background()
	never, err := neverban.New(neverban.Options{})
	if err != nil {
		log.Fatal(err)
	}
	store := ipdb.NewMemory(ipdb.MemoryOptions{})
	engine, err := ipdb.New(store, ipdb.Threshold{Limit: 2, Ban: time.Hour}, never, ipdb.Options{})
	if err != nil {
		log.Fatal(err)
	}

	for _, addr := range []string{"2001:db8::1", "2001:db8::2", "203.0.113.9", "127.0.0.1", "127.0.0.1"} {
		if err := engine.Report(ctx, []ipdb.Offence{{Addr: netip.MustParseAddr(addr)}}); err != nil {
			log.Fatal(err)
		}
	}

	for r, err := range ipdb.Records(ctx, store, 0) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(r.Key, r.Count(time.Now()), r.Banned(time.Now()))
	}
	// Output:
	// 2001:db8::/64 2 true
	// 203.0.113.9/32 1 false
}

func newEngine() *ipdb.Engine {
	never, err := neverban.New(neverban.Options{})
	if err != nil {
		log.Fatal(err)
	}
	engine, err := ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), ipdb.Threshold{Limit: 3}, never, ipdb.Options{})
	if err != nil {
		log.Fatal(err)
	}
	return engine
}

// A login form that refuses a client after three wrong passwords.
func ExampleEngine_Banned() {
	ctx, engine := context.Background(), newEngine()
	client := netip.MustParseAddr("203.0.113.9")
	for range 4 {
		if engine.Banned(client) {
			fmt.Println("refused")
			continue
		}
		fmt.Println("wrong password")
		if err := engine.Report(ctx, []ipdb.Offence{{Addr: client}}); err != nil {
			log.Fatal(err)
		}
	}
	// Output:
	// wrong password
	// wrong password
	// wrong password
	// refused
}

func ExampleEngine_Ban() {
	ctx, engine := context.Background(), newEngine()
	if err := engine.Ban(ctx, netip.MustParsePrefix("203.0.113.0/24"), 24*time.Hour, "comment spam"); err != nil {
		log.Fatal(err)
	}
	bans, err := engine.Bans(ctx)
	if err != nil {
		log.Fatal(err)
	}
	for _, ban := range bans {
		fmt.Println(ban.Prefix, time.Until(ban.Until).Round(time.Hour), ban.Note)
	}
	// Output: 203.0.113.0/24 24h0m0s comment spam
}

func ExampleEngine_Events() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	engine, client := newEngine(), netip.MustParseAddr("203.0.113.9")
	events := engine.Events(ctx)
	for _, kind := range []ipdb.Kind{ipdb.Abuse, ipdb.Success} {
		if err := engine.Report(ctx, []ipdb.Offence{{Addr: client, Kind: kind}}); err != nil {
			log.Print(err)
			return
		}
	}
	for range 2 {
		event := <-events
		fmt.Println(event.Kind, event.Prefix, event.Count)
	}
	// Output:
	// began 203.0.113.9/32 1
	// lifted 203.0.113.9/32 1
}
