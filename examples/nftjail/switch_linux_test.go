package main

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/testenv"
)

// serveSSH runs a real sshd for each connection to port 22, and writes its log as syslog would.
func (l *lab) serveSSH() {
	sshd := testenv.Tool(l, "sshd")
	l.run(testenv.Tool(l, "ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", "host")
	attrs := new(syscall.SysProcAttr)
	if account, err := user.Lookup("daemon"); err == nil && os.Getuid() == 0 { // root's would need /run/sshd
		uid, _ := strconv.Atoi(account.Uid)
		if os.Chown(l.path("host"), uid, uid) == nil && os.Chmod(l.dir, 0o755) == nil {
			attrs.Credential = &syscall.Credential{Uid: uint32(uid), Gid: uint32(uid)}
		}
	}
	listener, err := l.server.Listen("tcp", serverAddr+":22")
	require.NoError(l, err)
	var serving sync.WaitGroup
	l.Cleanup(serving.Wait)
	l.Cleanup(func() { _ = listener.Close() })
	serve := func(conn *net.TCPConn) {
		defer conn.Close()
		socket, _ := conn.File()
		defer socket.Close()
		cmd := exec.CommandContext(l.Context(), sshd, "-i", "-e", "-f", os.DevNull, "-h", l.path("host"), "-o", "KbdInteractiveAuthentication no")
		cmd.Stdin, cmd.Stdout, cmd.SysProcAttr, cmd.WaitDelay = socket, socket, attrs, time.Second
		log, _ := cmd.StderrPipe()
		// A ban leaves its connection open, and with that a child of sshd.
		defer context.AfterFunc(l.Context(), func() { _ = conn.CloseRead() })()
		if cmd.Start() == nil {
			for lines := bufio.NewScanner(log); lines.Scan(); {
				l.append("auth.log", fmt.Sprintf("%s gate sshd[%d]: %s\n", time.Now().Format(time.Stamp), cmd.Process.Pid, lines.Text()))
			}
			_ = cmd.Wait()
		}
	}
	serving.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			serving.Go(func() { serve(conn.(*net.TCPConn)) })
		}
	})
}

// guess tries so many passwords with the real client, and returns what that printed.
func (l *lab) guess(from string, passwords int) string {
	cmd := exec.CommandContext(l.Context(), testenv.Tool(l, "ssh"), "-F", os.DevNull, "-b", from, "-o", "StrictHostKeyChecking no",
		"-o", "UserKnownHostsFile /dev/null", "-o", "PubkeyAuthentication no", "-o", fmt.Sprint("NumberOfPasswordPrompts ", passwords),
		"-o", "ConnectTimeout 10", "-o", "ServerAliveInterval 1", "daemon@"+serverAddr, "true")
	cmd.Env = []string{"SSH_ASKPASS=echo", "SSH_ASKPASS_REQUIRE=force", "PATH=" + os.Getenv("PATH")}
	var out strings.Builder
	cmd.Stderr = &out
	require.Error(l, l.peer.Do(cmd.Run))
	return out.String()
}

func (l *lab) awaitRefused(from string) {
	l.Helper()
	l.await("ssh to be refused", func() bool { return strings.Contains(l.guess(from, 0), "Connection refused") })
}

// pageCommands returns the shell block under a heading of the guide.
func pageCommands(t *testing.T, heading string) string {
	page, err := os.ReadFile("../../docs/from-fail2ban.md")
	require.NoError(t, err)
	block := regexp.MustCompile("(?s)## " + heading + "\n.*?```sh\n(.*?)```").FindSubmatch(page)
	require.NotNil(t, block, heading)
	return string(block[1])
}

// hostFunctions make the guide's commands act on the lab: they stand for systemd, and for /etc/fail2ban.
const hostFunctions = `set -e
nftjail() { if [ -d etc ]; then command nftjail "$@"; else command nftjail -c f2b "$@"; fi; }
systemctl() { echo "$*" >request; until [ -e served ]; do sleep 0.05; done; rm served; }
`

func TestFollowingTheGuide(t *testing.T) {
	const early, forgiven, late, friend = "198.51.100.7", "198.51.100.8", "198.51.100.9", "198.51.100.200"
	l := newLab(t, early, forgiven, late, friend)
	require.NoError(t, l.server.Sysctl("net.ipv4.icmp_ratemask", "0"))
	l.serveSSH()
	l.installDebian("f2b", `[sshd]
backend = polling
logpath = $DIR/auth.log
maxretry = 3
bantime = 1h
banaction = nftables
action = %(action_)s
         sendmail[dest=admin@example.com, mailcmd="cat >>$DIR/mail"]
`)
	l.write("bin/fail2ban-client", "#!/bin/sh\nexec "+realTool(t, "fail2ban-client")+" -c $DIR/f2b \"$@\"\n")
	l.env = append(l.env, "PATH="+l.path("bin")+":"+os.Getenv("PATH")+":/usr/sbin:/sbin", "TMPDIR="+l.dir)
	fail2ban := l.startFail2ban("f2b")
	follow := func(heading string) string {
		l.write("guide.out", "")
		shell := l.launch("guide.out", "sh", "-c", hostFunctions+pageCommands(t, heading)+"echo followed")
		l.await("the end of "+heading, func() bool {
			request := strings.TrimSpace(l.read("request"))
			switch request {
			case "":
				return strings.HasSuffix(l.read("guide.out"), "followed\n")
			case "disable --now fail2ban":
				l.stop(fail2ban)
			case "enable --now fail2ban":
				fail2ban = l.startFail2ban("f2b")
			case "enable --now nftjail":
				l.start("run")
			default:
				require.Equal(t, "disable nftjail", request)
			}
			l.write("request", "")
			l.write("served", "")
			return false
		})
		require.NoError(t, shell.Wait())
		return l.read("guide.out")
	}

	for _, addr := range []string{early, forgiven} {
		l.guess(addr, 3)
		l.awaitRefused(addr)
	}
	_, err := l.realClient("f2b", "set", "sshd", "unbanip", forgiven)
	require.NoError(t, err)
	before, err := l.realClient("f2b", "get", "sshd", "banip", "--with-time")
	require.NoError(t, err)

	require.Contains(t, follow("Trying it"), "tcp 22: reject")
	dry := l.start("-c", "f2b", "run", "--dry-run")
	l.awaitText("nftjail.out", `\[sshd\] Ban `+early)
	l.stop(dry)
	require.NotContains(t, l.server.Nft("list tables"), tableName)
	_, stderr, err := l.try("nftjail", "-c", "f2b", "run")
	require.Error(t, err)
	require.Contains(t, stderr, "stop it first")

	require.Contains(t, follow("Switching"), "Problems: none")
	database := l.read("f2b.sqlite3")
	require.Equal(t, before, l.client("get sshd banip --with-time"))
	require.NotContains(t, l.server.Nft("list tables"), "f2b-table")
	require.Contains(t, l.guess(early, 1), "Connection refused")
	require.Contains(t, l.guess(forgiven, 0), "Permission denied")
	l.guess(late, 3)
	l.awaitRefused(late)
	l.awaitText("mail", `^The IP `+late+` has just been banned by Fail2Ban after\n3 attempts against sshd`)
	require.Equal(t, 1, strings.Count(l.read("mail"), "The IP "+early), "a restored ban is no news")
	require.Equal(t, database, l.read("f2b.sqlite3"))

	follow("Going back")
	l.awaitRefused(early)
	l.awaitRefused(late)
	require.NotContains(t, l.server.Nft("list tables"), tableName)
	require.Contains(t, l.guess(friend, 1), "Permission denied")
}
