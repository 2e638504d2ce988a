package faults

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/nftward/nftward/internal/redistest"
	"github.com/nftward/nftward/internal/testenv"
	"github.com/nftward/nftward/ipdb/admin"
	"github.com/nftward/nftward/ipdb/admin/host"
)

// readers are the services that look for failed logins in a log.
var readers = []service{nftfw, netban, nftjail}

const accessLog = "logs/access.log"

func TestDoctorOnLogs(t *testing.T) {
	m := newMachine(t, nftfw, netban, nftjail, botguard)
	guard := m.processes["botguard"]
	guard.write(accessLog, "")
	guard.append("etc/main.conf", "HTTP_BOT_ACCESS_LOGS="+guard.path(accessLog)+"\n")
	m.start()
	logOf := func(p *process) string {
		if p == guard {
			return accessLog
		}
		return logFile
	}
	for _, s := range readers { // what a healthy host logs
		m.processes[s.name].append(logFile, strings.Repeat(`Jan  2 03:04:05 host CRON[7]: pam_unix(cron:session): session opened for user root
Jan  2 03:04:05 host sshd[8]: Accepted publickey for admin from 198.18.0.1 port 4711 ssh2
Jan  2 03:04:05 host sudo: pam_unix(sudo:auth): authentication failure; logname=admin uid=1000
198.18.0.2 - - [02/Jan/2027:03:04:05 +0000] "GET /login?failed=1 HTTP/1.1" 200 5
`, 25))
		await(t, func() string {
			if status := m.nftward(0, "status"); !regexp.MustCompile(s.name + ` +100 +0`).MatchString(status) {
				return status
			}
			return ""
		})
	}
	require.Empty(t, m.nftward(0, "doctor", "--quiet"))

	for name, p := range m.processes {
		old := time.Now().AddDate(0, 0, -4)
		require.NoError(t, os.Chtimes(p.path(logOf(p)), old, old))
		m.awaitFinding(name, admin.ProblemLogStale, old.Format(time.DateOnly))
	}
	require.Contains(t, m.nftward(1, "doctor"), "Remedy: ")
	m.nftward(0, "doctor", "--ignore", "log-stale")
	m.nftward(2, "doctor", "--ignore", "stale")
	for name, p := range m.processes {
		require.NoError(t, os.Remove(p.path(logOf(p))))
		m.awaitFinding(name, admin.ProblemLogMissing, logOf(p))
		p.write(logOf(p), "")
	}
	m.awaitHealth()

	const line = `{"daemon":"sshd","event":"login failed","user":"admin","client":"198.18.0.3"}`
	for name, p := range m.processes {
		p.append(logOf(p), strings.Repeat(line+"\n", 60))
		m.awaitFinding(name, admin.ProblemLogUnreadable, map[bool]string{false: line, true: "no request"}[p == guard])
	}
	m.nftward(1, "doctor")
	guard.append(accessLog, `198.18.0.2 - - [02/Jan/2027:03:04:05 +0000] "GET / HTTP/1.1" 200 5 "-" "curl"`+"\n")

	for _, s := range readers {
		s.offend(m.processes[s.name], slices.Repeat([]netip.Addr{netip.MustParseAddr("127.0.0.1")}, 20))
		m.awaitFinding(s.name, admin.ProblemProxyOffenders, "127.0.0.1")
		s.offend(m.processes[s.name], []netip.Addr{customer})
	}
	m.awaitHealth()
}

func TestDoctorOnALogFarBehind(t *testing.T) {
	m := newMachine(t, nftjail)
	p := m.processes["nftjail"]
	p.replaceIn("etc/jail.local", "[bans]", "[bans]\nignorecommand = /bin/sleep 50")
	m.start()
	nftjail.offend(p, []netip.Addr{customer})
	await(t, func() string { // by now the jail beside it has read the line, so this one is at it
		if counts, _ := p.counts(p); counts[customer] == 0 {
			return "the line is not read"
		}
		return ""
	})
	p.append(logFile, strings.Repeat(strings.Repeat("-", 1023)+"\n", 65<<10))
	m.awaitFinding("nftjail", admin.ProblemLogBehind, "jail bans")
	p.stop()
}

func TestDoctorOnOffenders(t *testing.T) {
	m := newMachine(t, services...)
	m.start()
	m.ban(customer, services...)
	banned := time.Now()
	m.awaitHealth()

	cloudflare := netip.MustParseAddr("172.64.0.1") // only named in logs: no packet has it
	m.ban(cloudflare, services...)
	for _, s := range services {
		m.awaitFinding(s.name, admin.ProblemProxyOffenders, "Cloudflare")
	}
	m.processes["netban"].stop()
	m.processes["netban"].start()
	m.awaitFinding("netban", admin.ProblemProxyOffenders, "172.64.0.1")
	m.nftward(0, "unban", cloudflare.String())
	m.awaitHealth()

	time.Sleep(time.Until(banned.Add(10 * time.Second))) // sooner, they may be lines from before the ban
	for _, s := range []service{nftfw, netban, nftjail, blocklistd} {
		s.offend(m.processes[s.name], slices.Repeat([]netip.Addr{customer}, 10))
		m.awaitFinding(s.name, admin.ProblemStillOffending, customer.String())
	}
	m.nftward(0, "unban", customer.String())
	m.awaitHealth()
}

func TestDoctorOnRepairs(t *testing.T) {
	m := newMachine(t, services...)
	m.start()
	m.ban(customer, services...)
	for repairs := uint64(1); repairs <= 3; repairs++ {
		m.awaitHealth()
		m.server.Nft("flush ruleset")
		await(t, func() string {
			for _, s := range asJSON[host.Status](m, "status").Services {
				if s.Repairs != repairs {
					return fmt.Sprintf("%s has made %d repairs, not %d", s.Name, s.Repairs, repairs)
				}
			}
			return ""
		})
	}
	for _, s := range services {
		m.awaitFinding(s.name, admin.ProblemRepairs, "")
	}
	m.awaitLog("problem: another program keeps changing its table")
}

func TestDoctorOnAFeedAndAFleet(t *testing.T) {
	m := newMachine(t, nftfw, netban, nftjail, blocklistd)
	redis := redistest.Start(t, redistest.Options{Unix: true})
	for name, p := range m.processes {
		if url := redis.URL() + "?fleet=" + name; name == "netban" {
			p.replaceIn("etc/netban.ini", "[general]", "[general]\nfleet = "+url)
		} else {
			p.args = append(p.args, "--fleet", url)
		}
	}
	m.start()
	m.awaitHealth()
	redis.Stop()
	for name := range m.processes {
		m.awaitFinding(name, admin.ProblemFleet, "out of touch")
	}
	m.processes["nftfw"].write("etc/blacknets.d/gone.feed", "url = http://127.0.0.1:9/list.txt\n")
	m.awaitFinding("nftfw", admin.ProblemFeedStale, "the feed gone has never been fetched")
}

func TestDoctorOnServicesThatDoNotAnswer(t *testing.T) {
	m := newMachine(t, netban)
	require.Contains(t, m.nftward(1, "doctor"), "no service of nftward is running")
	m.start()
	m.awaitHealth()
	p, inbox := m.processes["netban"], filepath.Join(m.root, "inbox")
	require.NoError(t, os.Remove(p.path("run/admin.sock")))
	m.awaitHealth() // it makes the socket again
	p.kill()
	m.write(filepath.Join(m.root, "etc/systemd/system/multi-user.target.wants/nftjail.service"), "")
	m.awaitFinding("netban", admin.ProblemNoAnswer, "connection refused")
	m.awaitFinding("nftjail", admin.ProblemNoAnswer, "it is enabled, but does not answer")
	m.nftward(1, "doctor", "--notify", "/usr/bin/tee "+inbox)
	sent, err := os.ReadFile(inbox)
	require.NoError(t, err)
	require.Contains(t, string(sent), "nftjail: problem: it is enabled")
}

func TestDoctorOnSSHPorts(t *testing.T) {
	m := newMachine(t, nftjail, nftfw)
	jail, fw := m.processes["nftjail"], m.processes["nftfw"]
	jail.replaceIn("etc/jail.local", "[bans]", "[sshd]\nport = 2221\naction = nftables[type=multiport, port=\"%(port)s\"]\n[bans]")
	fw.write("etc/incoming.d/11-2221", "")
	fw.write("etc/incoming.d/12-2222", "")
	m.start()

	key := filepath.Join(m.root, "key")
	require.NoError(t, exec.Command(testenv.Tool(t, "ssh-keygen"), "-q", "-t", "ed25519", "-N", "", "-f", key).Run())
	sshd := exec.Command(testenv.Tool(t, "sshd"), "-D", "-e", "-f", os.DevNull, "-h", key, "-o", "PidFile=none",
		"-o", "ListenAddress=0.0.0.0:2221", "-o", "ListenAddress=0.0.0.0:2222", "-o", "ListenAddress=0.0.0.0:2223", "-o", "ListenAddress=127.0.0.1:2224")
	const nobody = 65534 // root's would need /run/sshd
	if os.Chown(key, nobody, nobody) == nil && os.Chmod(m.root, 0o755) == nil {
		sshd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	m.server.Start(sshd)
	m.awaitFinding("", admin.ProblemSSHUncovered, "port 2222")
	require.Len(t, m.findings(), 1, "2221 is covered, 2223 is closed, and 2224 is on loopback")

	jail.replaceIn("etc/jail.local", "port = 2221", "port = 2221,2222")
	jail.signal(syscall.SIGHUP)
	m.awaitHealth()

	action := `nftables[type=multiport, port="%(port)s"]`
	for _, harmless := range []string{`nftables[type=multiport, protocol=udp, port="%(port)s"]`, ""} {
		jail.replaceIn("etc/jail.local", "action = "+action, "action = "+harmless)
		action = harmless
		jail.stop()
		jail.start()
		m.awaitFinding("", admin.ProblemSSHUncovered, "port 2221")
	}
}
