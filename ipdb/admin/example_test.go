package admin_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"time"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/neverban"
)

func Example() {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	exempt := must(neverban.New(neverban.Options{File: os.DevNull}))
	engine := must(ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), ipdb.Threshold{}, exempt, ipdb.Options{}))
	go engine.Run(ctx) //nolint:errcheck // without an enforcer it cannot fail
	mux := http.NewServeMux()

	server := admin.NewServer(ctx, admin.ForEngine(engine, admin.EngineOptions{}), admin.Options{Name: "shop"})
	go server.Run(ctx)                                        //nolint:errcheck // it returns nil
	mux.Handle("/admin/", http.StripPrefix("/admin", server)) // put your own check of rights around it

	site := httptest.NewServer(mux)
	defer site.Close()
	client := admin.NewClient(site.URL+"/admin", nil)
	fmt.Println(client.Ban(ctx, admin.BanRequest{Prefix: netip.MustParsePrefix("198.51.100.0/24"), For: time.Hour, Note: "card testing"}))
	for _, reason := range must(client.Why(ctx, netip.MustParsePrefix("198.51.100.7/32"), 443)).Reasons {
		fmt.Println(reason.Kind, reason.Ban.Prefix, reason.Ban.Note)
	}
	// Output:
	// <nil>
	// ban 198.51.100.0/24 card testing
}
