package main

import (
	"fmt"
	"hash/crc32"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/internal/testenv"
)

func TestMain(m *testing.M) {
	testscript.Main(nstest.Isolated(m), map[string]func(){"nftjail": main, "fail2ban-client": main, "fail2ban-regex": main})
}

// shortDir is for sockets, whose paths cannot be long.
func shortDir(t *testing.T) string {
	dir, err := os.MkdirTemp("", "jail") //nolint:usetesting // TempDir may be too long
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, os.RemoveAll(dir)) })
	return dir
}

// environ keeps the default paths inside dir.
func environ(dir string) []string {
	return []string{
		"STATE_DIRECTORY=" + dir + "/state", "RUNTIME_DIRECTORY=" + dir + "/run", "LOGS_DIRECTORY=" + dir + "/log", "CONFIGURATION_DIRECTORY=" + dir + "/etc",
		"NFTWARD_NEVER_BAN=" + dir + "/never-ban.nets", "GORACE=atexit_sleep_ms=0", "PATH=" + os.Getenv("PATH") + ":/usr/sbin:/sbin",
	}
}

// These scripts start no service that bans, since they run in parallel.
func TestScripts(t *testing.T) {
	nstest.Require(t)
	debian := testenv.Unpacked(t, fail2banDir)
	testscript.Run(t, testscript.Params{
		Dir: filepath.Join("testdata", "script"),
		Setup: func(env *testscript.Env) error {
			env.Vars = append(append(env.Vars, environ(env.WorkDir)...), "DEBIAN="+debian, "TZ=UTC")
			return os.WriteFile(env.WorkDir+"/never-ban.nets", nil, 0o600)
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			// status N PROGRAM ARG...
			"status": func(ts *testscript.TestScript, _ bool, args []string) {
				if err := ts.Exec(args[1], args[2:]...); err == nil || err.Error() != "exit status "+args[0] {
					ts.Fatalf("want exit status %s, got %v", args[0], err)
				}
			},
		},
	})
}

const serverAddr = "192.0.2.1"

// A lab is a server with a directory, and a peer that has the addresses given.
type lab struct {
	*testing.T
	dir          string
	server, peer *nstest.Host
	env          []string
}

func newLab(t *testing.T, peerAddrs ...string) *lab {
	l := &lab{T: t, dir: shortDir(t), server: nstest.NewHost(t, serverAddr, "2001:db8::1")}
	l.peer, l.env = l.server.Peer(peerAddrs...), append(os.Environ(), environ(l.dir)...)
	l.write("never-ban.nets", "")
	l.write("auth.log", "")
	return l
}

func (l *lab) path(name string) string { return filepath.Join(l.dir, name) }

// write puts the lab's directory for each $DIR.
func (l *lab) write(name, text string) {
	require.NoError(l, os.MkdirAll(filepath.Dir(l.path(name)), 0o755))
	require.NoError(l, os.WriteFile(l.path(name), []byte(strings.ReplaceAll(text, "$DIR", l.dir)), 0o755))
}

func (l *lab) append(name, text string) {
	f, err := os.OpenFile(l.path(name), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	require.NoError(l, err)
	defer f.Close()
	_, err = f.WriteString(text)
	require.NoError(l, err)
}

func (l *lab) read(name string) string {
	text, _ := os.ReadFile(l.path(name))
	return string(text)
}

// installDebian copies the package's configuration, with all paths inside the lab.
func (l *lab) installDebian(dir, jails string) {
	require.NoError(l, os.CopyFS(l.path(dir), os.DirFS(testenv.Unpacked(l, fail2banDir))))
	l.write(dir+"/fail2ban.local", "[DEFAULT]\nallowipv6 = yes\nlogtarget = $DIR/fail2ban.log\nsocket = $DIR/f2b.sock\npidfile = $DIR/f2b.pid\ndbfile = $DIR/f2b.sqlite3\n")
	l.write(dir+"/jail.local", jails)
}

func (l *lab) command(args ...string) *exec.Cmd {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Env = l.dir, l.env
	return cmd
}

// try runs a program on the server, and returns its standard output, and the rest.
func (l *lab) try(args ...string) (stdout, stderr string, _ error) {
	var out, errOut strings.Builder
	cmd := l.command(args...)
	cmd.Stdout, cmd.Stderr = &out, &errOut
	err := l.server.Do(cmd.Run)
	return out.String(), errOut.String(), err
}

func (l *lab) run(args ...string) string {
	l.Helper()
	out, errOut, err := l.try(args...)
	require.NoError(l, err, "%v: %s%s", args, out, errOut)
	return strings.TrimSuffix(out, "\n")
}

func (l *lab) client(command string) string {
	l.Helper()
	return l.run(append([]string{"nftjail", "client"}, strings.Fields(command)...)...)
}

// launch starts a daemon, whose output goes to a file of the lab.
func (l *lab) launch(output string, args ...string) *exec.Cmd {
	f, err := os.OpenFile(l.path(output), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	require.NoError(l, err)
	defer f.Close()
	cmd := l.command(args...)
	cmd.Stdout, cmd.Stderr = f, f
	l.server.Start(cmd)
	l.Cleanup(func() {
		if l.Failed() {
			l.Log(l.read(output), l.read("fail2ban.log"), l.read("log/fail2ban.log"))
		}
	})
	return cmd
}

// start returns when nftjail is ready.
func (l *lab) start(args ...string) *exec.Cmd {
	before := strings.Count(l.read("nftjail.out"), "msg=ready")
	cmd := l.launch("nftjail.out", append([]string{"nftjail"}, args...)...)
	l.await("nftjail to be ready", func() bool { return strings.Count(l.read("nftjail.out"), "msg=ready") > before })
	return cmd
}

func (l *lab) stop(cmd *exec.Cmd) {
	require.NoError(l, cmd.Process.Signal(syscall.SIGTERM))
	require.NoError(l, cmd.Wait())
}

func (l *lab) await(what string, done func() bool) {
	l.Helper()
	for end := time.Now().Add(4 * nstest.Patience); !done(); time.Sleep(20 * time.Millisecond) {
		require.True(l, time.Now().Before(end), "waited in vain for %s", what)
	}
}

func (l *lab) awaitText(name, expr string) {
	l.Helper()
	want := regexp.MustCompile("(?m)" + expr)
	l.await(expr+" in "+name, func() bool { return want.MatchString(l.read(name)) })
}

// awaitBlocked waits, since the log may have a ban a moment before the kernel.
func (l *lab) awaitBlocked(from, port string) {
	l.Helper()
	l.await("the ban of "+from, func() bool { return l.probe("tcp", from, port) != "open" })
}

func (l *lab) target(from, port string) string {
	if strings.Contains(from, ":") {
		return net.JoinHostPort("2001:db8::1", port)
	}
	return net.JoinHostPort(serverAddr, port)
}

func (l *lab) reaches(from, port string) {
	l.Helper()
	l.peer.Reaches("tcp", from, l.target(from, port))
}

// failures returns sshd's lines for so many wrong passwords at a time.
func failures(at time.Time, addr string, n int) string {
	pid := crc32.ChecksumIEEE([]byte(addr)) % 4_000_000 // one process serves one address
	return strings.Repeat(fmt.Sprintf("%s gate sshd[%d]: Failed password for root from %s port 4711 ssh2\n", at.Format(time.Stamp), pid, addr), n)
}
