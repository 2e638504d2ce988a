package faults

import (
	"database/sql"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/reporttest"
	"github.com/nftward/nftward/ipdb"
	"github.com/nftward/nftward/ipdb/sqlite"
)

// A driver is all that the tests know of how to work one program.
type driver interface {
	// configure writes the program's files, and returns the arguments that run it.
	configure(*process) []string
	// offend gives it evidence of an offence by each address.
	offend(*process, []netip.Addr)
	// counts returns what the running program has counted.
	counts(*process) (map[netip.Addr]int, error)
	// reload returns once a SIGHUP has taken effect.
	reload(*process)
}

type service struct {
	driver
	name  string
	id    byte // keeps its offenders and its metrics' port apart from the others'
	limit int  // the offences that ban
	// stops is what its bans are tested with. Only botguard's are tested with TCP,
	// since on a shared server it would meter and ban the others' offenders too.
	stops kind
	// hasLog is set if the evidence is in logFile, where it outlasts the process.
	hasLog bool
}

const logFile = "logs/evidence.log"

var (
	nftfw      = service{nftfwDriver{}, "nftfw", 0, 3, datagram, true}
	botguard   = service{botguardDriver{}, "botguard", 1, 1, syn, true}
	blocklistd = service{blocklistdDriver{}, "blocklistd", 2, 3, datagram, false}
	netban     = service{netbanDriver{}, "netban", 3, 3, datagram, true}
	nftjail    = service{nftjailDriver{}, "nftjail", 4, 3, datagram, true}

	services = []service{nftfw, botguard, blocklistd, netban, nftjail}
)

func (s service) metricsPort() uint16 { return 9100 + uint16(s.id) }

// logLines appends a line for each address, and one that is no offence.
func logLines(p *process, format string, addrs []netip.Addr) {
	var lines strings.Builder
	for _, addr := range addrs {
		fmt.Fprintf(&lines, format+"\n\n", addr)
	}
	p.append(logFile, lines.String())
}

const failedLogin = "Jan  2 03:04:05 host sshd[812]: Failed password for admin from %v port 4711 ssh2"

func storedCounts(p *process, name string) (map[netip.Addr]int, error) {
	store, err := sqlite.Open(p.t.Context(), p.path(name), sqlite.Options{ReadOnly: true})
	if err != nil {
		return nil, err
	}
	defer store.Close()
	counts := map[netip.Addr]int{}
	for r, err := range ipdb.Records(p.t.Context(), store, 0) {
		if err != nil {
			return nil, err
		}
		if r.Key.Rule != banningRule {
			counts[r.Key.Prefix.Addr()] = r.Count(time.Now())
		}
	}
	return counts, nil
}

type nftfwDriver struct{}

func (nftfwDriver) configure(p *process) []string {
	p.write("etc/config.ini", fmt.Sprintf(`[Locations]
sysetc = .
sysvar = ../state
never_ban = ../no-one.nets
[Logging]
logsyslog = False
[Nft]
blacklist_logging =
[Whitelist]
wtmp_file = ../wtmp
[Blacklist]
block_after = %d
`, p.limit))
	p.write("etc/patterns.d/sshd.patterns", "file = "+p.path(logFile)+"\nports = 80\nFailed password for admin from __IP__ port\n")
	for _, name := range []string{"wtmp", "no-one.nets", "etc/incoming.d/10-80"} {
		p.write(name, "")
	}
	for _, friend := range friends { // who thus gets in by the whitelist alone
		p.write("etc/whitelist.d/"+friend.String(), "")
		p.write("etc/blacklist.d/"+friend.String(), "")
	}
	return []string{"-c", p.path("etc/config.ini"), "run", "--metrics", fmt.Sprint(p.metricsPort())}
}

func (nftfwDriver) offend(p *process, addrs []netip.Addr) { logLines(p, failedLogin, addrs) }

func (nftfwDriver) counts(p *process) (map[netip.Addr]int, error) {
	db, err := sql.Open("sqlite", "file:"+p.path("state/firewall.db")+"?mode=ro")
	if err != nil {
		return nil, err
	}
	defer db.Close()
	rows, err := db.Query(`SELECT ip, matchcount FROM blacklist`)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	counts := map[netip.Addr]int{}
	for rows.Next() {
		var prefix string
		var count int
		if err := rows.Scan(&prefix, &count); err != nil {
			return nil, err
		}
		addr, _, _ := strings.Cut(prefix, "/")
		counts[netip.MustParseAddr(addr)] = count
	}
	return counts, rows.Err()
}

// A new rule makes it replace the whole firewall.
func (nftfwDriver) reload(p *process) {
	rules, err := filepath.Glob(p.path("etc/incoming.d/*"))
	require.NoError(p.t, err)
	port := fmt.Sprint(61000 + len(rules))
	p.write("etc/incoming.d/20-"+port, "")
	p.signal(syscall.SIGHUP)
	await(p.t, func() string {
		if strings.Contains(p.network.server.Nft("list chain ip nftfw incoming"), "dport "+port) {
			return ""
		}
		return "the new rule is not loaded"
	})
}

type botguardDriver struct{}

func (botguardDriver) configure(p *process) []string {
	p.write("etc/main.conf", fmt.Sprintf(`HTTP_BOT_FETCH_RANGES=false
HTTP_BOT_RESOLVER=127.0.0.1
HTTP_BOT_BATCH_SIGNAL_FILE=%s
HTTP_BOT_METRICS=%d
`, p.path(logFile), p.metricsPort()))
	return []string{"run"}
}

// Scores add up, so with 1 for each signal they are counts.
func (botguardDriver) offend(p *process, addrs []netip.Addr) {
	logLines(p, `{"ip":"%v","action":"ban","score":1}`, addrs)
}

func (botguardDriver) counts(p *process) (map[netip.Addr]int, error) {
	out, err := p.command("status", "--json", "--sources").Output()
	if err != nil {
		return nil, err
	}
	var status struct {
		Sources []struct {
			Addr  netip.Addr
			Score int
		}
	}
	require.NoError(p.t, json.Unmarshal(out, &status))
	counts := map[netip.Addr]int{}
	for _, s := range status.Sources {
		counts[s.Addr] = s.Score
	}
	return counts, nil
}

func (botguardDriver) reload(p *process) { p.hangUp("msg=reloaded") }

type blocklistdDriver struct{}

func (blocklistdDriver) configure(p *process) []string {
	p.write("etc/rules", fmt.Sprintf("%d * * * * %d 1d\n", serverPort, p.limit))
	return []string{"-c", p.path("etc/rules"), "--metrics", fmt.Sprint(p.metricsPort())}
}

func (blocklistdDriver) offend(p *process, addrs []netip.Addr) {
	daemon, err := net.DialUnix("unixgram", nil, &net.UnixAddr{Name: p.path("run/blocklistd.sock")})
	require.NoError(p.t, err)
	defer daemon.Close()
	socket := reporttest.FD(p.t, daemon)
	require.NoError(p.t, syscall.SetNonblock(socket, false))
	for _, addr := range addrs {
		require.NoError(p.t, reporttest.Sender(socket).Send(reporttest.Message(reporttest.AuthFail, addr.String(), "dns"), p.network.udpServer))
	}
}

func (blocklistdDriver) counts(p *process) (map[netip.Addr]int, error) {
	return storedCounts(p, "state/blocklistd.sqlite")
}

func (blocklistdDriver) reload(p *process) { p.hangUp("rules loaded") }

type netbanDriver struct{}

func (netbanDriver) configure(p *process) []string {
	p.write("etc/netban.ini", fmt.Sprintf("[general]\nmetrics = %d\n[local]\nlimit = %d\nfile = %s\n", p.metricsPort(), p.limit, p.path(logFile)))
	return []string{p.path("etc/netban.ini")}
}

func (netbanDriver) offend(p *process, addrs []netip.Addr) { logLines(p, failedLogin, addrs) }

func (netbanDriver) counts(p *process) (map[netip.Addr]int, error) {
	return storedCounts(p, "state/netban.db")
}

func (netbanDriver) reload(p *process) { p.hangUp("msg=ready") }

type nftjailDriver struct{}

// A ban uses up its jail's count, so a second jail keeps the tally.
const banningRule = "jail:bans"

func (nftjailDriver) configure(p *process) []string {
	p.write("etc/jail.local", fmt.Sprintf(`[DEFAULT]
enabled = true
logpath = %s
failregex = Failed password for admin from <ADDR> port
datepattern = {NONE}
findtime = 1d
bantime = 1d
[bans]
maxretry = %d
action = nftables[type=custom, blocktype=drop]
[tally]
maxretry = 1000000000
action =
`, p.path(logFile), p.limit))
	p.write("etc/fail2ban.local", "[Definition]\nlogtarget = STDERR\nloglevel = WARNING\n")
	p.append(logFile, "")
	return []string{"-c", p.path("etc"), "run", "--metrics", fmt.Sprint(p.metricsPort())}
}

func (nftjailDriver) offend(p *process, addrs []netip.Addr) { logLines(p, failedLogin, addrs) }

func (nftjailDriver) counts(p *process) (map[netip.Addr]int, error) {
	return storedCounts(p, "state/nftjail.db")
}

func (nftjailDriver) reload(p *process) { p.hangUp("msg=reloaded") }
