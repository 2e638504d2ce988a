package httpban_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/httpban"
	"github.com/nftward/nftward/ipdb/neverban"
)

func Example() {
	never, err := neverban.New(neverban.Options{File: os.DevNull})
	if err != nil {
		log.Fatal(err)
	}
	engine, err := ipdb.New(ipdb.NewMemory(ipdb.MemoryOptions{}), ipdb.Threshold{Limit: 3}, never, ipdb.Options{})
	if err != nil {
		log.Fatal(err)
	}
	guard, err := httpban.New(engine, httpban.Options{})
	if err != nil {
		log.Fatal(err)
	}
	site := guard.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.PostFormValue("password") != "open sesame" {
			guard.Report(r, ipdb.Failure)
			http.Error(w, "wrong password", http.StatusUnauthorized)
			return
		}
		guard.Report(r, ipdb.Success)
	}))

	for range 4 {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/login", nil)
		r.RemoteAddr = "203.0.113.9:50000"
		site.ServeHTTP(w, r)
		fmt.Print(w.Code, " ", w.Body)
	}
	// Output:
	// 401 wrong password
	// 401 wrong password
	// 401 wrong password
	// 403 Forbidden
}
