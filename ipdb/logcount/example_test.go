package logcount_test

import (
	"context"
	"log"
	"net/netip"
	"strings"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/logcount"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/logtail"
	"github.com/nftward/nftward/patterns/stock"
)

var engine *ipdb.Engine // see package ipdb

func Example() {
	ctx := context.Background()
	matcher, err := patterns.Compile(`^login failed from __IP__$`)
	if err != nil {
		log.Fatal(err)
	}
	source := logtail.Files{Globs: []string{"/var/log/shop/*.log"}}
	counter, err := logcount.New(ctx, engine, "shop", source, matcher, logcount.Options{})
	if err != nil {
		log.Fatal(err)
	}
	go func() { log.Fatal(engine.Run(ctx)) }()
	log.Fatal(counter.Run(ctx))
}

func ExampleNewForPatterns() {
	ctx := context.Background()
	sshd, err := stock.Load("openssh") // /var/log/auth.log, or the journal if sshd logs only there
	if err != nil {
		log.Fatal(err)
	}
	counter, err := logcount.NewForPatterns(ctx, engine, "auth", []*patterns.File{sshd}, logcount.Options{})
	if err != nil {
		log.Fatal(err)
	}
	go func() { log.Fatal(engine.Run(ctx)) }()
	log.Fatal(counter.Run(ctx))
}

// lastClient reads a log that names the client on one line, and refuses it on a
// later one. The address's own MarshalBinary and UnmarshalBinary save the state.
type lastClient struct{ netip.Addr }

func (c *lastClient) Detect(_ context.Context, chunk logtail.Chunk) (found []ipdb.Offence, _ error) {
	for line := range strings.Lines(string(chunk.Lines)) {
		switch verb, rest, _ := strings.Cut(strings.TrimSpace(line), " "); verb {
		case "connect":
			c.Addr, _ = netip.ParseAddr(rest)
		case "denied":
			found = append(found, ipdb.Offence{Addr: c.Addr, Label: "door"})
		}
	}
	return found, nil
}

func ExampleNewWithDetector() {
	ctx := context.Background()
	source := logtail.Files{Globs: []string{"/var/log/door.log"}}
	counter, err := logcount.NewWithDetector(ctx, engine, "door", source, new(lastClient), logcount.Options{})
	if err != nil {
		log.Fatal(err)
	}
	go func() { log.Fatal(engine.Run(ctx)) }()
	log.Fatal(counter.Run(ctx))
}
