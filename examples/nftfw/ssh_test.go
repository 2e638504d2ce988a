//go:build linux

package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/netlab"
	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/internal/testenv"
)

// An sshLab is a lab whose host has a real sshd. It is started for each
// connection, as inetd would, so that it needs no privileges.
type sshLab struct {
	*lab
	dir     string
	account *user.User
}

func newSSHLab(t *testing.T) *sshLab {
	account, err := user.Current()
	if os.Getuid() == 0 {
		account, err = user.Lookup("daemon") // sshd finds "nobody" locked
	}
	require.NoError(t, err)
	s := &sshLab{newLab(t), t.TempDir(), account}
	for _, key := range []string{"host", "client"} {
		require.NoError(t, exec.Command(testenv.Tool(t, "ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", s.dir+"/"+key).Run())
	}
	if os.Getuid() == 0 {
		for _, name := range []string{"..", ".", "host", "client.pub"} {
			require.NoError(t, os.Chmod(s.dir+"/"+name, 0o755))
		}
	}
	listener, err := s.host.Listen("tcp", ":22")
	require.NoError(t, err)
	log, err := os.OpenFile(s.dir+"/auth.log", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	require.NoError(t, err)
	var servers sync.WaitGroup
	t.Cleanup(func() { listener.Close(); servers.Wait(); log.Close() })
	sshd := testenv.Tool(t, "sshd")
	servers.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			servers.Go(func() {
				if err := s.serve(sshd, conn.(*net.TCPConn), log); err != nil && t.Context().Err() == nil {
					t.Error(err)
				}
			})
		}
	})
	return s
}

// serve writes sshd's messages to log as syslog would.
func (s *sshLab) serve(sshd string, conn *net.TCPConn, log io.Writer) error {
	defer conn.Close()
	socket, err := conn.File()
	if err != nil {
		return err
	}
	defer socket.Close()
	cmd := exec.CommandContext(s.t.Context(), sshd, "-i", "-e", "-f", os.DevNull, "-h", s.dir+"/host",
		"-o", "AuthorizedKeysFile "+s.dir+"/client.pub", "-o", "StrictModes no", "-o", "KbdInteractiveAuthentication no")
	cmd.Stdin, cmd.Stdout = socket, socket
	// Its children end when the socket does, which a banned client cannot bring about.
	defer context.AfterFunc(s.t.Context(), func() { _ = conn.CloseRead() })()
	if uid, _ := strconv.Atoi(s.account.Uid); uid != os.Getuid() {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(uid)}}
	}
	messages, err := cmd.StderrPipe()
	if err != nil {
		return err
	}
	if err := s.host.Do(cmd.Start); err != nil {
		return err
	}
	for lines := bufio.NewScanner(messages); lines.Scan(); {
		fmt.Fprintf(log, "%s host sshd[%d]: %s\n", time.Now().Format(time.Stamp), cmd.Process.Pid, lines.Text())
	}
	_ = cmd.Wait() // it fails when the login does
	return nil
}

func (s *sshLab) client(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, testenv.Tool(s.t, "ssh"), append([]string{
		"-F", os.DevNull, "-l", s.account.Username, "-o", "IdentitiesOnly yes", "-o", "StrictHostKeyChecking no",
		"-o", "UserKnownHostsFile /dev/null", "-o", "LogLevel ERROR",
	}, args...)...)
	cmd.Env = []string{"SSH_ASKPASS=echo", "SSH_ASKPASS_REQUIRE=force", "PATH=" + os.Getenv("PATH")}
	return cmd
}

// session logs in with the key, and returns a check that the session still works.
// It is forwarded to an echo service, since the account has no shell.
func (s *sshLab) session(from, to string) (echo func(wait time.Duration) error) {
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	require.NoError(s.t, err)
	ours, theirs := os.NewFile(uintptr(fds[0]), "ours"), os.NewFile(uintptr(fds[1]), "theirs")
	defer ours.Close()
	defer theirs.Close()
	conn, err := net.FileConn(ours)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { conn.Close() })
	cmd := s.client(s.t.Context(), "-i", s.dir+"/client", "-W", "127.0.0.1:7", to)
	cmd.Stdin, cmd.Stdout = theirs, theirs
	s.peer(from).Start(cmd)
	return func(wait time.Duration) error { return netlab.RoundTrip(conn, wait) }
}

// guess tries three wrong passwords, and returns what the client says.
func (s *sshLab) guess(from, to string) string {
	ctx, cancel := context.WithTimeout(s.t.Context(), nstest.Patience)
	defer cancel()
	var out strings.Builder
	cmd := s.client(ctx, "-o", "PubkeyAuthentication no", to, "true")
	cmd.Stderr = &out
	require.Error(s.t, s.peer(from).Do(cmd.Run))
	return out.String()
}

func (s *sshLab) nftfw(args ...string) *exec.Cmd {
	cmd := exec.Command("nftfw", args...)
	cmd.Env = append(os.Environ(), sandboxEnv(s.dir)...)
	return cmd
}

func (s *sshLab) output(args ...string) string {
	var out []byte
	err := s.host.Do(func() (err error) {
		out, err = s.nftfw(args...).CombinedOutput()
		return err
	})
	require.NoError(s.t, err, "%s", out)
	return string(out)
}

func TestFailedLoginsCutTheHostOff(t *testing.T) {
	for family, addrs := range map[string]struct{ offender, bystander, host string }{
		"IPv4": {"203.0.113.5", "203.0.113.6", host4},
		"IPv6": {"2001:db8:1::5", "2001:db8:2::6", host6},
	} {
		t.Run(family, func(t *testing.T) {
			s := newSSHLab(t)
			s.host.Serve(7)
			require.NoError(t, writeSandbox(s.dir))

			// What init writes, with the test's log in place of the system's.
			s.output("init", "--ssh-port=22", s.dir+"/etc")
			shipped, err := os.ReadFile(s.dir + "/etc/patterns.d/openssh.patterns")
			require.NoError(t, err)
			require.NoError(t, os.RemoveAll(s.dir+"/etc/patterns.d"))
			writeFiles(t, s.dir, map[string]string{
				"etc/patterns.d/openssh.patterns": strings.Replace(string(shipped), "/var/log/auth.log", s.dir+"/auth.log", 1),
			})
			notify, err := net.ListenPacket("unixgram", s.dir+"/notify")
			require.NoError(t, err)
			defer notify.Close()
			service := s.nftfw("run", "-o", "block_after=6,wtmp_file="+s.dir+"/wtmp")
			service.Env = append(service.Env, "NOTIFY_SOCKET="+s.dir+"/notify")
			s.host.Start(service)
			require.NoError(t, notify.SetDeadline(time.Now().Add(3*nstest.Patience)))
			_, _, err = notify.ReadFrom(make([]byte, 64))
			require.NoError(t, err)

			offender, bystander := s.session(addrs.offender, addrs.host), s.session(addrs.bystander, addrs.host)
			require.Contains(t, s.guess(addrs.offender, addrs.host), "Permission denied")
			require.Contains(t, s.guess(addrs.bystander, addrs.host), "Permission denied")
			require.NoError(t, offender(nstest.Patience), "three failures are not enough")

			s.guess(addrs.offender, addrs.host)
			require.Eventually(t, func() bool { return offender(time.Second) != nil }, nstest.Patience, 10*time.Millisecond)
			require.Contains(t, s.guess(addrs.offender, addrs.host), "Connection refused")
			require.Error(t, offender(nstest.Silence))
			require.NoError(t, bystander(nstest.Patience))
			require.NoError(t, s.session(addrs.bystander, addrs.host)(nstest.Patience))

			explanation := s.output("explain", addrs.offender, "ssh")
			require.Regexp(t, `(?s)is blocked.*Pattern: +openssh.*Matches: +6 .*Failed password for.*nftfwedit -d`, explanation)
		})
	}
}

func writeFiles(t *testing.T, dir string, files map[string]string) {
	for name, content := range files {
		path := filepath.Join(dir, name)
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o755))
		require.NoError(t, os.WriteFile(path, []byte(content), 0o644))
	}
}
