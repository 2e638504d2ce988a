// Package admin lets people see, explain and lift a service's bans, and learn that it
// has stopped protecting. Use it to give your own program the API that the nftward
// command and its page speak, or to ask a service that has it.
//
// A [Server] is an [http.Handler] over a [Service], with a history and a stream of events:
//
//	server := admin.NewServer(ctx, admin.ForEngine(engine, admin.EngineOptions{}), admin.Options{Name: "shop"})
//	go server.Run(ctx)
//	mux.Handle("/admin/", requireAdmin(http.StripPrefix("/admin", server)))
//
// The handler checks nobody's rights. [Options.Socket] serves it to root alone. A [Client]
// calls it, and GET /v1/openapi.json describes it.
//
// Packages jail, netban, nftfw and botguard/guardadmin have services of their own.
// Package host asks all the services of a machine, page shows them in a browser, collector
// exports a server's figures, and notify passes its events on.
//
// Evidence, notes and names are hostile text. Escape them for where they go.
package admin
