package main

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/internal/reporttest"
)

func TestMain(m *testing.M) {
	testscript.Main(nstest.Isolated(m), map[string]func(){"netban": main})
}

// TestScripts covers the commands that leave the kernel alone.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: filepath.Join("testdata", "script"),
		Setup: func(env *testscript.Env) error {
			cloud := &cloud{buckets: bucket(64496, 40, 11) + "," + bucket(64497, 900, 2) + "," + bucket(64498, 30, 12)}
			server := httptest.NewServer(cloud)
			env.Defer(server.Close)
			env.Setenv("SERVER", server.URL)
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			env.Setenv("STATE_DIRECTORY", env.WorkDir+"/state")
			env.Setenv("RUNTIME_DIRECTORY", filepath.Dir(reporttest.SocketPath(t)))
			env.Setenv("NFTWARD_NEVER_BAN", env.WorkDir+"/never-ban.nets")
			return appendTo(env.WorkDir+"/never-ban.nets", "")
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			// "expand FILE" replaces the variables in a file.
			"expand": func(ts *testscript.TestScript, _ bool, args []string) {
				ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(os.Expand(ts.ReadFile(args[0]), ts.Getenv)), 0o600))
			},
		},
	})
}

func appendTo(path, text string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = f.WriteString(text)
	return err
}

// A cloud plays the search cluster and RIPEstat, with their documented replies.
type cloud struct {
	mu           sync.Mutex
	buckets      string
	failedShards int
}

func bucket(as, offences, offenders int) string {
	return fmt.Sprintf(`{"key":%d,"doc_count":%d,"offenders":{"value":%d}}`, as, offences, offenders)
}

func (c *cloud) set(buckets string, failedShards int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.buckets, c.failedShards = buckets, failedShards
}

func (c *cloud) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch r.URL.Path {
	case "/syslog-*/_search":
		fmt.Fprintf(w, `{"timed_out":false,"_shards":{"total":2,"successful":%d,"failed":%d},"aggregations":{"systems":{"buckets":[%s]}}}`,
			2-c.failedShards, c.failedShards, c.buckets)
	case "/data/announced-prefixes/data.json":
		const entry = `{"prefix":%q,"timelines":[{"starttime":"2030-01-01T08:00:00","endtime":"2030-01-%dT08:00:00"}]}`
		as := strings.TrimPrefix(r.FormValue("resource"), "AS")
		entries := fmt.Sprintf(entry, "192.0.2.0/24", 10) // withdrawn
		for _, p := range map[string][]string{"64496": {"203.0.113.0/24", "2001:db8:bad::/48"}, "64498": {"198.51.100.0/24"}}[as] {
			entries += "," + fmt.Sprintf(entry, p, 15)
		}
		fmt.Fprintf(w, `{"status":"ok","data":{"resource":%q,"query_endtime":"2030-01-15T08:00:00","latest_time":"2030-01-15T08:00:00","prefixes":[%s]}}`, as, entries)
	default:
		http.Error(w, `{"error":{"type":"index_not_found_exception","reason":"no such index"}}`, http.StatusNotFound)
	}
}
