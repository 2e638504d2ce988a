package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/journaltest"
	"github.com/nftward/nftward/internal/redistest"
)

const offender, second, friend = "198.51.100.7", "198.51.100.8", "198.51.100.200"

func (l *lab) problems() string {
	out, _, _ := l.try("nftjail", "status")
	return out
}

func (l *lab) awaitProblem(text string) {
	l.Helper()
	l.await("the problem "+text, func() bool { return strings.Contains(l.problems(), text) })
}

func TestThreeLinesWithoutFail2ban(t *testing.T) {
	const private, v6, v6Neighbour = "10.1.2.3", "2001:db8:1::7", "2001:db8:1::8"
	l := newLab(t, offender, friend, private, v6, v6Neighbour)
	l.server.Serve(22, 80)
	l.server.Nft("table inet own { chain in { type filter hook input priority 0; tcp dport 22 accept; }; }")
	l.write("never-ban.nets", friend)
	l.write("etc/jail.local", "[sshd]\nenabled = true\nlogpath = $DIR/auth.log\n")
	l.write("auth.log", failures(time.Now().Add(-time.Hour), offender, 9))
	service := l.start("run")
	l.reaches(offender, "22")
	for _, addr := range []string{friend, offender, private, v6} {
		l.append("auth.log", failures(time.Now(), addr, 5))
	}
	check := func() {
		for _, addr := range []string{offender, private, v6} {
			l.awaitBlocked(addr, "22")
			l.reaches(addr, "80")
		}
		l.reaches(friend, "22")
		l.reaches(v6Neighbour, "22")
	}
	check()
	require.Contains(t, l.problems(), "Problems: none")
	l.awaitText("log/fail2ban.log", `Ignore `+friend+` by never-ban list`)
	out, _, err := l.try("nftjail", "client", "set", "sshd", "banip", friend)
	require.ErrorContains(t, err, "255")
	require.Contains(t, out, "never banned")

	l.server.Nft("flush ruleset")
	check()
	require.NoError(t, os.RemoveAll(l.path("run")))
	require.NoError(t, os.RemoveAll(l.path("log")))
	l.await("the socket", func() bool { return answers(l.path("run/nftjail.sock")) })
	l.stop(service)
	check()
	l.server.Nft("flush ruleset")
	l.start("run")
	check()
	l.awaitText("log/fail2ban.log", `NOTICE  \[sshd\] Restore Ban `+offender)

	var status jailStatus
	require.NoError(t, json.Unmarshal([]byte(l.client("status sshd --json")), &status))
	require.ElementsMatch(t, []string{offender, private, v6}, status.Banned)
	require.Contains(t, l.client("stats"), "\n sshd     ║ inotify  ║   0 │   0 ║   3 │   3\n")
	require.True(t, strings.HasSuffix(l.client("status --all short"), "\n      `- Actions\n         |- Currently banned:\t3\n         `- Total banned:\t3"))
	require.Equal(t, "1", l.client("unban "+offender))
	l.reaches(offender, "22")
}

func TestOneBadJailLeavesTheOthers(t *testing.T) {
	l := newLab(t, offender, second)
	l.server.Serve(22, 80)
	jails := func(expr string) {
		l.write("etc/jail.local", `[DEFAULT]
enabled = true
maxretry = 1
logpath = $DIR/auth.log
[sshd]
[web]
port = http
failregex = `+expr+`
[lost]
failregex = <ADDR>
logpath = $DIR/missing.log
`)
	}
	jails("probe from (<ADDR>")
	service := l.start("run")
	require.Contains(t, l.problems(), "jail.local:8: jail web:")
	require.Contains(t, l.problems(), "jail lost: log: there is none")
	_, stderr, err := l.try("nftjail", "client", "status")
	require.NoError(t, err)
	require.Contains(t, stderr, "jail web")
	l.append("auth.log", failures(time.Now(), offender, 1))
	l.awaitBlocked(offender, "22")

	jails("probe from <ADDR>")
	l.write("missing.log", "")
	require.Equal(t, "OK", l.client("reload"))
	l.awaitProblem("Problems: none")
	l.append("auth.log", "probe from "+offender+"\n")
	l.awaitBlocked(offender, "80")

	// A jail that a reload breaks goes on as it was, and one that a start finds broken keeps its bans.
	jails("probe from nobody")
	_, _, err = l.try("nftjail", "client", "reload")
	require.ErrorContains(t, err, "255")
	l.append("auth.log", "probe from "+second+"\n")
	l.awaitBlocked(second, "80")
	l.append("etc/jail.local", "[DEFAULT]\nno value\n")
	require.NoError(t, service.Process.Signal(syscall.SIGHUP))
	l.awaitProblem("the last reload failed")
	l.stop(service)
	jails("probe from nobody")
	l.server.Nft("flush ruleset")
	l.start("run")
	require.Equal(t, "refused", l.probe("tcp", second, "80"))
}

func TestActionsGetLogTextAsText(t *testing.T) {
	l := newLab(t, offender, second)
	l.server.Serve(22)
	l.write("etc/action.d/note.conf", `[Definition]
actionstart = echo start <name> >>$DIR/calls
actionstop = echo stop >>$DIR/calls
actionban = printf '%%s\n' "ban <ip> <failures> <bantime> <restored> <jail.banned> <F-USER>" >>$DIR/calls
            printf '%%s\n' "<matches>" >$DIR/matches
            echo <F-USER> '<F-USER>' $(echo <matches>); sh -c 'echo <F-USER>'
actionunban = printf '%%s\n' "unban <ip> <F-USER>" >>$DIR/calls
`)
	l.write("etc/action.d/stuck.conf", "[Definition]\nactionban = [ <ip> != "+second+" ] || sleep 600\n[Init]\ntimeout = 2\n")
	l.write("etc/jail.local", `[app]
enabled = true
logpath = $DIR/auth.log
failregex = ^from <ADDR> as <F-USER>.*</F-USER>$
maxretry = 4
port = ssh
action = stuck
         %(action_)s
         note
`)
	service := l.start("run")
	user := "';touch pwned;'\";touch pwned;\"$(touch pwned)`touch pwned` <ip> \\"
	lines := strings.Repeat("from "+offender+" as "+user+"\n", 4)
	l.append("auth.log", lines)
	l.awaitText("matches", "pwned")
	require.Equal(t, "OK", l.client("reload"))
	l.stop(service)
	require.Equal(t, lines, l.read("matches"))

	l.start("run")
	l.awaitText("calls", "4 600 1")
	require.Equal(t, fmt.Sprintf("start app\nban %[1]s 4 600 0 1 %[2]s\nunban %[1]s %[2]s\nstop\nstart app\nban %[1]s 4 600 1 1 %[2]s\n", offender, user), l.read("calls"))
	l.append("auth.log", strings.Repeat("from "+second+" as bob\n", 4))
	l.awaitBlocked(second, "22")
	l.awaitProblem("jail app: action stuck: actionban: it did not end within 2s")
	l.awaitText("calls", "^ban "+second)
	require.NoFileExists(t, l.path("pwned"))
}

func TestRecidiveCountsOtherJailsBans(t *testing.T) {
	for _, installed := range []bool{false, true} {
		t.Run(fmt.Sprint("installed=", installed), func(t *testing.T) {
			l := newLab(t, offender, friend)
			l.server.Serve(22, 80)
			jails := "[sshd]\nenabled = true\nlogpath = $DIR/auth.log\nmaxretry = 1\n[recidive]\nenabled = true\nmaxretry = 2\nbackend = systemd\n"
			if installed {
				l.installDebian("etc", jails)
			} else {
				l.write("etc/jail.local", jails)
				l.write("etc/fail2ban.local", "[Definition]\nlogtarget = STDERR\n")
			}
			l.start("run")
			l.append("auth.log", failures(time.Now(), offender, 1))
			l.awaitBlocked(offender, "22")
			l.reaches(offender, "80")
			l.client("set sshd unbanip " + offender)
			l.append("auth.log", failures(time.Now(), offender, 1))
			l.awaitBlocked(offender, "80")
			l.reaches(friend, "80")
		})
	}
}

func TestTheLogHasGrownAndRepealedBans(t *testing.T) {
	l := newLab(t, offender)
	l.server.Serve(22)
	l.write("etc/jail.local", "[sshd]\nenabled = true\nlogpath = $DIR/auth.log\nmaxretry = 1\nbantime = 3\nbantime.increment = true\nbantime.factor = 600\n")
	l.start("run")
	l.client("set sshd banip " + offender)
	l.awaitText("log/fail2ban.log", `\[sshd\] Unban `+offender)
	l.append("auth.log", failures(time.Now(), offender, 1))
	l.awaitText("log/fail2ban.log", `NOTICE  \[sshd\] Increase Ban `+offender+` \(2 # 1h -> `)
	l.awaitBlocked(offender, "22")
	l.client("stop")
	l.awaitText("log/fail2ban.log", `NOTICE  \[sshd\] Repeal Ban `+offender)
	l.reaches(offender, "22")
}

func TestJournalStandsInUntilThereIsALog(t *testing.T) {
	journal := journaltest.New(t)
	journal.UseAsSystem()
	l := newLab(t, offender, second, friend)
	l.server.Serve(22)
	l.installDebian("etc", "[sshd]\nlogpath = $DIR/later.log\nmaxretry = 2\n")
	fail := func(addr string, age time.Duration, uid int) {
		journal.Start, journal.UID = time.Now().Add(-age), uid
		journal.Log("sshd", "Invalid user a from "+addr+" port 22", "Invalid user a from "+addr+" port 22")
	}
	fail(friend, time.Hour, 0)
	fail(friend, 2*time.Minute, 1000) // any user can name a program sshd
	fail(offender, time.Minute, 0)
	l.start("run")
	l.awaitBlocked(offender, "22")
	require.Contains(t, l.client("status sshd"), "Journal matches:\t_SYSTEMD_UNIT=sshd.service + _COMM=sshd")
	l.append("later.log", failures(time.Now(), second, 2))
	l.awaitBlocked(second, "22")
	l.reaches(friend, "22")
}

func TestFleetAndMetrics(t *testing.T) {
	a, b := newLab(t, offender, second), newLab(t, offender, second)
	redis := redistest.Start(t, redistest.Options{Unix: true})
	for l, ignored := range map[*lab]string{a: "", b: second} {
		l.server.Serve(22)
		l.write("etc/jail.local", "[sshd]\nenabled = true\nlogpath = $DIR/auth.log\nmaxretry = 4\nignoreip = "+ignored+"\n")
		l.write("etc/fail2ban.local", "[Definition]\nmetrics = 9191\nfleet = "+redis.URL()+"\n")
		l.start("run")
	}
	a.append("auth.log", failures(time.Now(), second, 4)+failures(time.Now(), offender, 2))
	b.append("auth.log", failures(time.Now(), offender, 2))
	a.awaitBlocked(offender, "22")
	b.awaitBlocked(offender, "22")
	a.awaitBlocked(second, "22")
	b.reaches(second, "22")
	b.client("unban " + offender)
	a.await("the lift", func() bool { return a.probe("tcp", offender, "22") == "open" })

	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		loopback := netip.MustParseAddr("127.0.0.1")
		return a.server.Dial(ctx, "tcp", loopback, netip.AddrPortFrom(loopback, 9191))
	}}}
	a.await("the metrics", func() bool {
		resp, err := client.Get("http://localhost/metrics")
		require.NoError(t, err)
		defer resp.Body.Close()
		text, _ := io.ReadAll(resp.Body)
		for _, want := range []string{`nftjail_jail_banned{jail="sshd"} 1`, `nftjail_jail_failures_total{jail="sshd"} 6`, "nftjail_healthy 1", "nftjail_fleet_joined 1"} {
			if !strings.Contains(string(text), want+"\n") {
				return false
			}
		}
		return true
	})
}
