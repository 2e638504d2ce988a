//go:build linux

package main

import (
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/internal/testenv"
)

// scriptCommands are what scripts can use beyond testscript's own.
func scriptCommands() map[string]func(*testscript.TestScript, bool, []string) {
	commands := map[string]func(*testscript.TestScript, bool, []string){"reaches": reaches}
	for name, run := range map[string]func(*testscript.TestScript, []string){
		"status": execWithStatus, "eventually": eventually, "need": need, "json": checkJSON, "sql": runSQL,
		"write": writeFile(os.O_TRUNC), "append": writeFile(os.O_APPEND), "age": age, "expand": expand,
		"dns": serveDNS, "http": serveHTTP, "get": httpGet, "listen": listenUnixgram, "geoip": writeGeoIP, "login": writeLogin,
		"redis": startRedis, "inside": serveInside,
	} {
		commands[name] = func(ts *testscript.TestScript, negated bool, args []string) {
			if negated {
				ts.Fatalf("%s cannot be negated", name)
			}
			run(ts, args)
		}
	}
	return commands
}

func labOf(ts *testscript.TestScript) *lab { return ts.Value(labKey{}).(*lab) }

// reaches is "[!] reaches [-udp] [-soon] FROM PORT...": whether new connections
// from a peer get an echo. With -soon a block may take a while to appear.
func reaches(ts *testscript.TestScript, negated bool, args []string) {
	network, deadline := "tcp", time.Now()
	for ; args[0][0] == '-'; args = args[1:] {
		if args[0] == "-udp" {
			network = "udp"
		} else {
			deadline = deadline.Add(nstest.Patience)
		}
	}
	l, from, wait := labOf(ts), netip.MustParseAddr(args[0]), nstest.Patience
	if negated {
		wait = nstest.Silence
	}
	for _, text := range args[1:] {
		port, err := strconv.ParseUint(text, 10, 16)
		ts.Check(err)
		for {
			err = l.peer(args[0]).Probe(network, from, l.service(from, uint16(port)), wait)
			if errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.ENETUNREACH) {
				ts.Fatalf("the test's own network is wrong: %v", err)
			}
			if negated == (err != nil) {
				break
			}
			if time.Now().After(deadline) {
				ts.Fatalf("%s from %s to port %d: error is %v", network, from, port, err)
			}
			time.Sleep(20 * time.Millisecond)
		}
	}
}

// serveInside is "inside ADDRESS PORT": an echo service on a host behind this one.
func serveInside(ts *testscript.TestScript, args []string) {
	port, err := strconv.ParseUint(args[1], 10, 16)
	ts.Check(err)
	peer := labOf(ts).peer(args[0])
	peer.Route("0.0.0.0/0", host4)
	peer.Serve(uint16(port))
}

// execWithStatus is "status N PROGRAM ARG...".
func execWithStatus(ts *testscript.TestScript, args []string) {
	if err := ts.Exec(args[1], args[2:]...); err == nil || err.Error() != "exit status "+args[0] {
		ts.Fatalf("want exit status %s, got %v", args[0], err)
	}
}

// eventually is "eventually REGEXP PROGRAM ARG...": it repeats until the output matches.
func eventually(ts *testscript.TestScript, args []string) {
	want := regexp.MustCompile("(?m)" + args[0])
	for deadline := time.Now().Add(2 * nstest.Patience); ; time.Sleep(50 * time.Millisecond) {
		if _ = ts.Exec(args[1], args[2:]...); want.MatchString(ts.ReadFile("stdout")) {
			return
		} else if time.Now().After(deadline) {
			ts.Fatalf("%s never printed %s", args[1], args[0])
		}
	}
}

// need is "need TOOL...".
func need(ts *testscript.TestScript, args []string) {
	for _, tool := range args {
		ts.Setenv("PATH", ts.Getenv("PATH")+":"+filepath.Dir(testenv.Tool(labOf(ts).t, tool)))
	}
}

// checkJSON is "json PATH VALUE", such as "json 0.ports '"22"'", on the last output.
func checkJSON(ts *testscript.TestScript, args []string) {
	value := json.RawMessage(ts.ReadFile("stdout"))
	for step := range strings.SplitSeq(args[0], ".") {
		if i, err := strconv.Atoi(step); err == nil {
			var list []json.RawMessage
			if ts.Check(json.Unmarshal(value, &list)); i >= len(list) {
				ts.Fatalf("the list has no item %d", i)
			}
			value = list[i]
			continue
		}
		var object map[string]json.RawMessage
		ts.Check(json.Unmarshal(value, &object))
		value = object[step]
	}
	if got, _ := json.Marshal(value); string(got) != args[1] {
		ts.Fatalf("%s is %s, not %s", args[0], got, args[1])
	}
}

// runSQL is "sql DATABASE STATEMENTS|FILE". A query prints its one column.
func runSQL(ts *testscript.TestScript, args []string) {
	db, err := sql.Open("sqlite", ts.MkAbs(args[0])+"?_pragma=busy_timeout(10000)")
	ts.Check(err)
	defer db.Close()
	if strings.HasSuffix(args[1], ".sql") {
		_, err := db.Exec(ts.ReadFile(args[1]))
		ts.Check(err)
		return
	}
	out := ts.Stdout()
	rows, err := db.Query(args[1])
	ts.Check(err)
	defer rows.Close()
	for rows.Next() {
		var text string
		ts.Check(rows.Scan(&text))
		fmt.Fprintln(out, text)
	}
	ts.Check(rows.Err())
}

// writeFile makes "write FILE [TEXT [TIMES]]" and "append ...". TEXT has Go's escapes.
func writeFile(mode int) func(*testscript.TestScript, []string) {
	return func(ts *testscript.TestScript, args []string) {
		args = append(args, []string{"", "1"}[len(args)-1:]...)
		text, err := strconv.Unquote(`"` + strings.ReplaceAll(args[1], `"`, `\"`) + `"`)
		ts.Check(err)
		times, err := strconv.Atoi(args[2])
		ts.Check(err)
		ts.Check(os.MkdirAll(filepath.Dir(ts.MkAbs(args[0])), 0o755))
		f, err := os.OpenFile(ts.MkAbs(args[0]), os.O_WRONLY|os.O_CREATE|mode, 0o644)
		ts.Check(err)
		_, err = f.WriteString(strings.Repeat(text, times))
		ts.Check(errors.Join(err, f.Close()))
	}
}

// age is "age FILE DAYS".
func age(ts *testscript.TestScript, args []string) {
	n, err := strconv.Atoi(args[1])
	ts.Check(err)
	then := time.Now().Add(-time.Duration(n) * day)
	ts.Check(os.Chtimes(ts.MkAbs(args[0]), then, then))
}

// expand is "expand FILE...": it replaces $WORK in the files.
func expand(ts *testscript.TestScript, args []string) {
	for _, name := range args {
		ts.Check(os.WriteFile(ts.MkAbs(name), []byte(strings.ReplaceAll(ts.ReadFile(name), "$WORK", ts.Getenv("WORK"))), 0o644))
	}
}
