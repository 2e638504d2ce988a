package main

import (
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/nstest"
	"github.com/nftward/nftward/internal/testenv"
)

// realTool returns one of fail2ban's programs, of which PATH has ours.
func realTool(t testing.TB, name string) string {
	return filepath.Join(filepath.Dir(testenv.Tool(t, "fail2ban-server")), name)
}

func (l *lab) realClient(dir string, args ...string) (string, error) {
	out, _, err := l.try(append([]string{realTool(l, "fail2ban-client"), "-c", l.path(dir)}, args...)...)
	return strings.TrimSuffix(out, "\n"), err
}

func (l *lab) startFail2ban(dir string) *exec.Cmd {
	testenv.Tool(l, "nft")
	before := strings.Count(l.read("fail2ban.out"), "Server ready")
	cmd := l.launch("fail2ban.out", realTool(l, "fail2ban-server"), "-f", "-x", "-c", l.path(dir), "start")
	l.await("fail2ban to be ready", func() bool { return strings.Count(l.read("fail2ban.out"), "Server ready") > before })
	return cmd
}

// probe says what a new connection meets.
func (l *lab) probe(network, from, port string) string {
	switch err := l.peer.Probe(network, netip.MustParseAddr(from), netip.MustParseAddrPort(l.target(from, port)), 3*nstest.Silence); {
	case err == nil:
		return "open"
	case errors.Is(err, syscall.ECONNREFUSED):
		return "refused"
	}
	return "silent"
}

const raceJails = `
[DEFAULT]
backend = polling
usedns = no
ignoreself = false
banaction = nftables
banaction_allports = nftables[type=allports]
ignoreip = 198.51.100.3 198.51.100.16/30
[sshd]
mode = aggressive
logpath = $DIR/auth.log
maxretry = 4
findtime = 30m
bantime = 1h
[strict]
enabled = true
filter = sshd
logpath = $DIR/auth.log
action = nftables[type=allports, protocol="tcp,udp", blocktype=drop]
maxretry = 7
findtime = 1h
bantime = -1
[postfix]
enabled = true
mode = auth
logpath = $DIR/mail.log
port = smtp,440:450
maxretry = 3
findtime = 20m
bantime = 2h + 90
[growing]
enabled = true
filter = sshd
logpath = $DIR/again.log
port = http
maxretry = 1
bantime = 1h
bantime.increment = true
bantime.multipliers = 1 3 10
bantime.maxtime = 8h
[paced]
enabled = true
filter = sshd
logpath = $DIR/paced.log
port = 53
protocol = udp
maxretry = 5
findtime = 8
bantime = 1h
`

// seededLogs returns an hour of sshd's and postfix's lines, none of them near the edge of a window.
func seededLogs(now time.Time, addrs []string) (auth, mail string) {
	r := rand.New(rand.NewPCG(7, 8))
	sessions := [][]string{
		{"Failed password for root from %s port 22 ssh2", "Connection closed by authenticating user root %s port 22 [preauth]"},
		{"Invalid user bob from %s port 22", "Failed password for invalid user bob from %s port 22 ssh2"},
		{"Connection from %s port 22", "error: kex_exchange_identification: Connection closed by remote host%.0s"},
		{"Disconnecting: Too many authentication failures [preauth]%.0s", "Connection closed by %s port 22"},
		{"Failed publickey for root from %s port 22 ssh2: RSA SHA256:x", "Accepted publickey for root from %s port 22 ssh2"},
	}
	for i, age := 0, 55*time.Minute; age > 0; i, age = i+1, age-time.Duration(1+r.IntN(40))*time.Second {
		if over := age % (10 * time.Minute); over > 7*time.Minute || over < 10*time.Second {
			continue
		}
		stamp, addr := now.Add(-age).Format(time.Stamp), addrs[r.IntN(1+r.IntN(len(addrs)))]
		for _, message := range sessions[r.IntN(len(sessions))] {
			auth += fmt.Sprintf("%s gate sshd[%d]: "+message+"\n", stamp, 100+i, addr)
		}
		mail += fmt.Sprintf("%s gate postfix/smtpd[9]: warning: unknown[%s]: SASL LOGIN authentication failed: x\n", stamp, addrs[r.IntN(len(addrs))])
	}
	return auth, mail
}

var banEnd = regexp.MustCompile(`(?m)^(\S+) \t.* = (.*)$`)

// ends returns each ban's address and end, from "get JAIL banip --with-time".
func ends(listing string) (bans []string) {
	for _, m := range banEnd.FindAllStringSubmatch(listing, -1) {
		bans = append(bans, m[1]+" "+m[2])
	}
	slices.Sort(bans)
	return bans
}

func TestSameBansAsFail2ban(t *testing.T) {
	addrs := []string{"2001:db8:1::7", "10.1.2.3"}
	for i := range 18 {
		addrs = append(addrs, fmt.Sprint("198.51.100.", 1+i))
	}
	now := time.Now()
	auth, mail := seededLogs(now, addrs)
	theirs, ours := newLab(t, addrs...), newLab(t, addrs...)
	both := []*lab{theirs, ours}
	for _, l := range both {
		l.server.Serve(22, 25, 53, 80, 443)
		l.installDebian("etc", raceJails)
		for _, log := range []string{"mail.log", "again.log", "paced.log"} {
			l.write(log, "")
		}
	}

	// Both get the same history of bans: fail2ban in its database, and nftjail from that.
	theirs.stop(theirs.startFail2ban("etc"))
	db, err := sql.Open("sqlite", theirs.path("f2b.sqlite3"))
	require.NoError(t, err)
	for earlier := 1; earlier <= 3; earlier++ {
		_, err := db.Exec(`INSERT INTO bips VALUES (?, 'growing', unixepoch() - 7200, 3600, ?, '{"matches": [], "failures": 1}')`, addrs[10+earlier], earlier)
		require.NoError(t, err)
	}
	_, err = db.Exec(`DELETE FROM logs`)
	require.NoError(t, errors.Join(err, db.Close()))
	ours.run("nftjail", "-c", "etc", "import", "--database", theirs.path("f2b.sqlite3"))
	for _, l := range both {
		l.write("auth.log", auth)
		l.write("mail.log", mail)
	}
	theirs.startFail2ban("etc")
	ours.start("run")
	time.Sleep(2 * time.Second) // fail2ban takes what comes sooner for the backlog

	// Each address fails at its own pace, near that at which the estimate tips.
	r, next, start := rand.New(rand.NewPCG(9, 10)), map[string]int{}, time.Now().Truncate(time.Second)
	for second := 1; second <= 22; second++ {
		at := start.Add(time.Duration(second) * time.Second)
		time.Sleep(time.Until(at))
		var paced string
		for i, addr := range addrs {
			if next[addr] <= second {
				paced, next[addr] = paced+failures(at, addr, 1), second+2+min(r.IntN(1+i%7), 1)
			}
		}
		for _, l := range both {
			if l.append("paced.log", paced); second <= 4 {
				l.append("again.log", failures(at, addrs[9+second], 1))
			}
		}
	}

	for _, jail := range []string{"sshd", "strict", "postfix", "growing", "paced"} {
		var got []string
		assert.EventuallyWithT(t, func(c *assert.CollectT) {
			want, err := theirs.realClient("etc", "get", jail, "banip", "--with-time")
			require.NoError(c, err)
			got = ends(ours.client("get " + jail + " banip --with-time"))
			require.Equal(c, ends(want), got, jail)
		}, 2*nstest.Patience, 200*time.Millisecond)
		require.NotEmpty(t, got, jail)
		require.Less(t, len(got), len(addrs)-4, "%s must spare some that it does not ignore", jail)
	}

	// The kernel sends few ICMP errors a second.
	for _, l := range both {
		require.NoError(t, l.server.Sysctl("net.ipv4.icmp_ratemask", "0"))
	}
	met := map[string]bool{}
	for _, addr := range addrs {
		t.Run(addr, func(t *testing.T) {
			for _, service := range [][2]string{{"tcp", "22"}, {"tcp", "25"}, {"tcp", "80"}, {"tcp", "443"}, {"udp", "53"}, {"udp", "22"}} {
				want := make(chan string)
				go func() { want <- theirs.probe(service[0], addr, service[1]) }()
				got := ours.probe(service[0], addr, service[1])
				met[got] = true
				// Of two jails that block a port, either may answer.
				if want := <-want; (want == "open") != (got == "open") || !strings.Contains(ours.client("banned "+addr), "strict") {
					assert.Equal(t, want, got, service)
				}
			}
		})
	}
	require.Len(t, met, 3)
}

func TestClientAnswersAsFail2bans(t *testing.T) {
	theirs, ours := newLab(t, "198.51.100.1"), newLab(t, "198.51.100.1")
	for _, l := range []*lab{theirs, ours} {
		l.installDebian("etc", `
[DEFAULT]
backend = polling
usedns = no
logpath = $DIR/auth.log
action = dummy[target=$DIR/dummy]
[sshd]
logpath = $DIR/auth.log
ignoreip = 10.0.0.0/8 192.0.2.77
maxretry = 2
[undated]
enabled = true
filter =
failregex = ^<F-NOFAIL>hello</F-NOFAIL> <ADDR>$
            ^bad <ADDR>$
datepattern = {NONE}
maxretry = 1
bantime = -1
`)
		l.write("auth.log", failures(time.Now(), "198.51.100.5", 2)+failures(time.Now(), "198.51.100.6", 1)+"bad 198.51.100.20\n")
	}
	theirs.startFail2ban("etc")
	ours.start("run")
	theirs.awaitText("fail2ban.log", "Ban 198.51.100.5")
	for _, l := range []*lab{theirs, ours} {
		l.append("auth.log", "hello 198.51.100.21\nbad 198.51.100.22\n")
		l.awaitText("fail2ban.log", "Ban 198.51.100.22")
	}
	// fail2ban lists single addresses to ignore in a random order, so there are never two.
	for command := range strings.SplitSeq(`ping; status; status sshd; status undated; status nope; set sshd banip 198.51.100.9; set sshd banip 198.51.100.9
		set undated banip 198.51.100.9; banned; banned 198.51.100.9 198.51.100.1; get sshd banned; get sshd banned 198.51.100.9
		get sshd banned 198.51.100.9 198.51.100.1; get sshd banip; get sshd banip ,; get sshd logpath; get sshd ignoreip; get undated ignoreip
		get sshd ignoreself; get sshd ignoreregex; get sshd bantime; get undated bantime; get sshd findtime; get sshd maxretry; get sshd maxmatches
		get sshd maxlines; get sshd usedns; get sshd actions; get sshd datepattern; get sshd journalmatch; get sshd action dummy actionban
		get sshd action dummy timeout; get sshd nothing; get loglevel; get logtarget; get dbfile; get dbpurgeage; set sshd unbanip 198.51.100.1
		set sshd unbanip --report-absent 198.51.100.1; set sshd delignoreip 192.0.2.77; set sshd addignoreip 192.0.2.78; set sshd bantime 1d12h
		set sshd unbanip 198.51.100.9; unban 198.51.100.0/28; reload; reload sshd; flushlogs; unban --all; nothing; -t; --str2sec 1w2d; stop; ping`, "\n") {
		for command := range strings.SplitSeq(command, ";") {
			args := strings.Fields(command)
			want, wantErr := theirs.realClient("etc", args...)
			got, _, err := ours.try(append([]string{"fail2ban-client"}, args...)...)
			assert.Equal(t, fmt.Sprint(wantErr), fmt.Sprint(err), command)
			assert.Equal(t, strings.ReplaceAll(want, theirs.dir, ours.dir), strings.TrimSuffix(got, "\n"), command)
		}
	}

	line := regexp.MustCompile(`(?m)^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d,\d{3} (.*)\[\d+\](.*\[sshd\] (?:Ban|Unban|Found) \S+)`)
	lines := func(l *lab) (all []string) {
		for _, m := range line.FindAllStringSubmatch(l.read("fail2ban.log"), -1) {
			all = append(all, m[1]+m[2])
		}
		return all
	}
	require.Len(t, lines(ours), 7)
	require.ElementsMatch(t, lines(theirs), lines(ours))
}
