//go:build linux

package main

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/sys/unix"

	"github.com/nftward/nftward/firewall"
	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/internal/testenv"
)

func TestMain(m *testing.M) {
	programs := map[string]func(){"nftfw": sandboxedMain}
	for name := range linkNames {
		programs[name] = sandboxedMain
	}
	if os.Args[0] == "nftfw" { // the watchdog, or a program that a test started
		sandboxedMain()
	}
	testscript.Main(nstest.Isolated(m), programs)
}

// sandboxedMain is main with the system's directories, syslog and DNS replaced by the test's.
func sandboxedMain() {
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, _, _ string) (net.Conn, error) {
		if server := os.Getenv("DNS"); server != "" {
			return new(net.Dialer).DialContext(ctx, "udp", server)
		}
		return nil, errors.New("this test has no DNS server")
	}}
	a, work := newApp(), os.Getenv("WORK")
	a.source.roots = []string{work + "/root", work + "/root/usr/local"}
	a.log.syslogPath = work + "/syslog.socket"
	os.Exit(a.main(os.Args))
}

// serial runs scripts one at a time, since each changes the kernel.
type serial struct{ *testing.T }

func (serial) Parallel()     {}
func (serial) Verbose() bool { return testing.Verbose() }
func (s serial) Run(name string, f func(testscript.T)) {
	s.T.Run(name, func(t *testing.T) { f(serial{t}) })
}

// TestScripts runs each script on a host of its own. $WORK/etc/config.ini, if
// there is one, is its configuration.
func TestScripts(t *testing.T) {
	testscript.RunT(serial{t}, testscript.Params{
		Dir:  filepath.Join("testdata", "script"),
		Cmds: scriptCommands(),
		Setup: func(env *testscript.Env) error {
			t := env.T().(serial).T
			l := newLab(t)
			env.Values[labKey{}] = l
			env.Vars = append(env.Vars, sandboxEnv(env.WorkDir)...)
			env.Setenv("PATH", env.Getenv("PATH")+":"+filepath.Dir(testenv.Tool(t, "nft")))
			if err := writeSandbox(env.WorkDir); err != nil {
				return err
			}
			// The thread ends with the script's goroutine, and its programs start in the namespace.
			runtime.LockOSThread()
			return unix.Setns(l.host.NetNS(), unix.CLONE_NEWNET)
		},
	})
}

func sandboxEnv(work string) []string {
	return []string{
		"WORK=" + work, "TZ=UTC", "NFTFW_CONFIG=" + work + "/etc/config.ini", "NFTWARD_NEVER_BAN=" + work + "/never-ban.nets",
		"RUNTIME_DIRECTORY=" + work + "/run",
		"GORACE=atexit_sleep_ms=0", // the race detector otherwise sleeps for a second at each exit
	}
}

// writeSandbox supplies the files that a test has not brought.
func writeSandbox(work string) error {
	files := map[string]string{"never-ban.nets": "", "wtmp": ""}
	if exists(work + "/etc") {
		files["etc/nftfw_init.nft"] = string(firewall.Template{}.File().Text)
		files["etc/config.ini"] = "[Whitelist]\nwtmp_file = ../wtmp\n[Locations]\nsysetc = .\nsysvar = ../var\n"
	}
	for name, content := range files {
		if path := filepath.Join(work, name); !exists(path) {
			if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
				return err
			}
		}
	}
	return nil
}
