// Command logcounter is the README's program with its settings as arguments:
//
//	logcounter DATABASE LIMIT GLOB...
package main

import (
	"context"
	"log"
	"os"
	"strconv"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/enforce"
	"github.com/nftward/nftward/ipdb/logcount"
	"github.com/nftward/nftward/ipdb/neverban"
	"github.com/nftward/nftward/ipdb/sqlite"
	"github.com/nftward/nftward/patterns"
	"github.com/nftward/nftward/patterns/logtail"
	"github.com/nftward/nftward/patterns/stock"
)

func main() {
	if len(os.Args) < 4 {
		log.Fatal("usage: logcounter DATABASE LIMIT GLOB...")
	}
	ctx := context.Background()
	store := must(sqlite.Open(ctx, os.Args[1], sqlite.Options{}))
	policy := ipdb.Threshold{Limit: must(strconv.Atoi(os.Args[2]))}
	exempt := must(neverban.New(neverban.Options{File: os.DevNull}))
	engine := must(ipdb.New(store, policy, exempt, ipdb.Options{Enforcer: must(enforce.Open(enforce.Options{}))}))
	matcher := must(patterns.New([]*patterns.File{must(stock.Load("openssh"))}, patterns.Options{}))
	counter := must(logcount.New(ctx, engine, "auth", logtail.Files{Globs: os.Args[3:]}, matcher, logcount.Options{}))

	go func() { log.Fatal(counter.Run(ctx)) }()
	log.Fatal(engine.Run(ctx))
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
