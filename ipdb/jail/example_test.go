package jail_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/jail"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/stock"
)

// Two jails on the daemons' usual logs. It needs CAP_NET_ADMIN.
func Example() {
	ctx := context.Background()
	ssh, _ := stock.Load("openssh")
	web, _ := stock.Load("web-probes")
	group, err := jail.Open(ctx, ipdb.NewMemory(ipdb.MemoryOptions{}), []jail.Jail{
		{Name: "ssh", Patterns: []*patterns.File{ssh}, Limit: 5, Ban: time.Hour, Growth: &jail.Growth{}, Block: jail.TCP(22)},
		{Name: "web", Patterns: []*patterns.File{web}, Limit: 20, Window: time.Minute, Ban: 10 * time.Minute, Block: jail.TCP(80, 443)},
	}, jail.Options{})
	if err != nil {
		log.Fatal(err)
	}
	log.Print(group.Run(ctx), group.Close())
}

func ExampleAction() {
	ctx, stop := context.WithCancel(context.Background())
	notify := jail.Action{Name: "notify", Ban: func(_ context.Context, b jail.Ban) error {
		fmt.Println(b.Offender, "is banned for", b.Length)
		stop()
		return nil
	}}
	group, err := jail.Open(ctx, ipdb.NewMemory(ipdb.MemoryOptions{}),
		[]jail.Jail{{Name: "api", Limit: 2, Actions: []jail.Action{notify}}}, jail.Options{NoTable: true})
	if err != nil {
		log.Fatal(err)
	}
	defer group.Close()
	for range 2 {
		_ = group.Report(ctx, "api", jail.Failure{Offender: jail.ParseOffender("192.0.2.7")})
	}
	_ = group.Run(ctx)
	// Output: 192.0.2.7 is banned for 1h0m0s
}
