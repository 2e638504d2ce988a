package fallback_test

import (
	"context"
	"log"
	"net/netip"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/enforce"
	"github.com/nftward/nftward/ipdb/fallback"
)

// Report through a fallback, with a second table for the bans that cannot be stored.
func Example() {
	var ( // as the program has made them
		ctx    = context.Background()
		policy ipdb.Policy
		exempt ipdb.Exempt
		engine *ipdb.Engine
	)
	unsaved, err := enforce.Open(enforce.Options{Table: "shop_unsaved"})
	if err != nil {
		log.Fatal(err)
	}
	reporter, err := fallback.New(ctx, engine, policy, exempt, unsaved, fallback.Options{})
	if err != nil {
		log.Fatal(err)
	}
	go func() { log.Print(reporter.Run(ctx)) }()

	if err := reporter.Report(ctx, []ipdb.Offence{{Addr: netip.MustParseAddr("203.0.113.7")}}); err != nil {
		log.Print(err)
	}
}
